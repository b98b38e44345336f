"""Stability selection: how often each input is selected when the rows change."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import check_random_state

from sparsegp._checks.arguments import check_integer
from sparsegp._checks.vectors import take_rows
from sparsegp._checks.warnings import RareClassWarning
from sparsegp._data.categories import is_frame
from sparsegp._data.devices import checked_device
from sparsegp._data.inputs import checked_target, from_tensor, training_inputs
from sparsegp._data.rows import RowFacts
from sparsegp.validation import Targets, held_out_rows

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator

__all__ = ["stability_selection"]


def stability_selection(
    estimator: SparseProjectionEstimator,
    X: Any,
    y: ArrayLike,
    *,
    n_resamples: int = 50,
    fraction: float = 0.5,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    order: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> pd.Series:
    """Refit on random subsamples, and return the share of fits that selected each input.

    A frequency is not a probability of relevance. A weak input needs more rows than a subsample has,
    and near-duplicates split their frequency between them.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        Gives the settings, and is left as it is. Its clones run without a checkpoint or a progress bar.
    X : array, tensor or data frame of shape (n, p)
        The rows to draw from.
    y : array-like of shape (n,) or (n, outputs)
        Their targets. An input counts as selected if any output has it.
    n_resamples : int
        The number of fits.
    fraction : float
        The share of rows, or of groups, in each subsample. They are drawn without replacement, and for a
        classifier evenly from its classes.
    sample_weight, groups, order : array-like of shape (n,), optional
        As in the estimator's ``fit``, which is given them. Whole groups are drawn.
    n_jobs : int, optional
        Fits to run at once, through joblib. The subsamples and their seeds do not depend on it.
    random_state : int or RandomState, optional
        Seeds the subsamples and their fits.

    Returns
    -------
    Series
        Frequencies between 0 and 1, by name, in the order of X's columns.
    """
    check_integer("n_resamples", n_resamples, minimum=1)
    if not 0 < fraction < 1:
        raise ValueError(f"fraction must be between 0 and 1, got {fraction!r}")
    if estimator.distributed:
        raise ValueError(
            "stability selection needs all rows in one process: use n_jobs, not distributed=True"
        )
    # The whole table is checked first, since a subsample might miss a bad cell or misreport its row.
    values = training_inputs(clone(estimator), X, estimator.exclude).values
    device = checked_device(estimator.device, X)  # The subsamples are arrays, which name no device.
    X, targets = X if is_frame(X) else values, Targets.of(estimator, y)
    y = checked_target(targets.numbers, len(values))
    facts = RowFacts.checked(len(y), from_tensor(sample_weight), groups, order)
    units = np.arange(len(y)) if facts.groups is None else facts.groups
    n_units = int(units.max(initial=-1)) + 1
    n_drawn = round(fraction * n_units)
    if not 0 < n_drawn < n_units:
        noun = "rows" if groups is None else "groups"
        raise ValueError(f"fraction={fraction} of {n_units} {noun} would draw none or all of them")

    template = clone(estimator).set_params(device=device, checkpoint=None, verbose=False, n_jobs=None)
    seeds = check_random_state(random_state).randint(2**31 - 1, size=n_resamples).tolist()
    supports = Parallel(n_jobs=n_jobs)(
        delayed(_support_of_subsample)(template, X, targets, facts, units, n_drawn, seed) for seed in seeds
    )
    return pd.Series(np.mean(supports, axis=0), index=supports[0].index, name="frequency")


def _support_of_subsample(
    template: SparseProjectionEstimator,
    X: Any,
    targets: Targets,
    facts: RowFacts,
    units: np.ndarray,
    n_drawn: int,
    seed: int,
) -> pd.Series:
    given, y, strata = targets
    if strata is not None:  # By chance, a subsample could miss a rare class.
        is_drawn = ~held_out_rows(len(y), 1 - n_drawn / (units.max() + 1), None, units, seed, strata)
    else:
        is_drawn = np.isin(units, np.random.default_rng(seed).choice(units.max() + 1, n_drawn, replace=False))
    rows = np.flatnonzero(is_drawn & ~np.isnan(y))
    try:
        fitted = clone(template).set_params(random_state=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RareClassWarning)  # It would be of the subsample.
            fitted.fit(take_rows(X, rows), take_rows(given, rows), **facts[rows].arguments_for(fitted))
    except ValueError as error:
        raise ValueError(f"in a subsample of {len(rows)} of the {len(y)} rows: {error}") from error
    if fitted.interrupted_:  # The fit absorbed Ctrl-C. A half-finished search must not be counted.
        raise KeyboardInterrupt
    return pd.Series(fitted.get_support(), index=fitted.variable_names())
