"""Scoring a model on rows it has not seen: chosen at random, by time or by group."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.stats import binom
from sklearn.base import clone
from sklearn.utils import check_random_state
from torch import Tensor

from sparsegp._checks.vectors import Z_95, finite_vector, label_ranks, take_rows
from sparsegp._checks.warnings import FarWarning, NewLevelWarning
from sparsegp._class_scores import ClassScore, score_classes
from sparsegp._data.events import read_events
from sparsegp._data.inputs import from_tensor
from sparsegp._data.labels import check_labels, decode_labels, encode_labels
from sparsegp._data.outputs import checked_outputs, mix_outputs, split_outputs
from sparsegp._data.rows import RowFacts
from sparsegp._likelihoods import Gaussian
from sparsegp._likelihoods.offers import UNEVEN
from sparsegp._solution.summary import noise_caution
from sparsegp._survival_scores import SurvivalScore, score_risks

__all__ = [
    "ClassScore",
    "HoldoutScore",
    "OutputScores",
    "PredictiveScores",
    "SurvivalScore",
    "holdout_score",
    "predictive_scores",
]

# Coverage is called low if it is below the first, and sound intervals give it less often than the second.
_LOW_COVERAGE, _CHANCE = 0.9, 0.02
# An error above this share of the training mean's is no forecast.
_NO_BETTER = 0.99


class PredictiveScores(NamedTuple):
    """How well normal predictions matched what was observed.

    Attributes
    ----------
    mse : float
        The mean squared error.
    nlpd : float
        The mean negative log predictive density, which is lower for a better mean and spread.
    coverage : float
        The share of the rows inside their 95% intervals.
    """

    mse: float
    nlpd: float
    coverage: float


@dataclass(frozen=True, eq=False)
class HoldoutScore:
    """How a model fitted on some rows predicted the others.

    Attributes
    ----------
    mse, nlpd, coverage : float
        As in `predictive_scores`. The coverage is that of ``predict_interval``, if the estimator has it.
    estimator
        The clone that was fitted on the other rows.
    test_rows : ndarray of shape (n_test,)
        Positions of the held-out rows, ascending.
    observed, mean, std : ndarray of shape (n_test,)
        Their responses, and the predictive mean and standard deviation.
    cautions : tuple of str
        What these rows show to be wrong with the model, in words.
    interval : pair of ndarray
        The lower and upper ends that the coverage counts.
    baseline_mse : float
        The error of predicting the mean of the training rows, without any that the fit set aside.
    """

    mse: float
    nlpd: float
    coverage: float
    estimator: Any = field(repr=False)
    test_rows: NDArray[np.intp] = field(repr=False)
    observed: NDArray[np.float64] = field(repr=False)
    mean: NDArray[np.float64] = field(repr=False)
    std: NDArray[np.float64] = field(repr=False)
    cautions: tuple[str, ...] = ()
    interval: tuple[NDArray[np.float64], NDArray[np.float64]] | None = field(default=None, repr=False)
    baseline_mse: float = math.nan


@dataclass(frozen=True, eq=False)
class OutputScores:
    """How a model of several outputs, fitted on some rows, predicted the others.

    Attributes
    ----------
    scores : dict
        The `HoldoutScore` of each output, by its name. One that no held-out row has is absent.
    estimator
        The clone that was fitted on the other rows.
    test_rows : ndarray of shape (n_test,)
        Positions of the held-out rows, ascending.
    """

    scores: dict[str, HoldoutScore]
    estimator: Any = field(repr=False)
    test_rows: NDArray[np.intp] = field(repr=False)


AnyScore = HoldoutScore | ClassScore | SurvivalScore
"""Of one output."""


def predictive_scores(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> PredictiveScores:
    """Score Gaussian predictions against what was observed.

    Parameters
    ----------
    y, mean, std : array-like of shape (n,)
        The responses, and the predictive mean and standard deviation, noise included.

    Returns
    -------
    PredictiveScores
        ``mse`` and ``nlpd`` (lower is better), and ``coverage`` (0.95 when the intervals are right).
    """
    y, mean, std = finite_vector(y, "y"), finite_vector(mean, "mean"), finite_vector(std, "std")
    if not len(y) == len(mean) == len(std) > 0:
        raise ValueError(f"y, mean and std need one length above 0, got {len(y)}, {len(mean)} and {len(std)}")
    if (std <= 0).any():
        raise ValueError("std must be above 0")
    z = (y - mean) / std
    return PredictiveScores(
        mse=float(np.mean((y - mean) ** 2)),
        nlpd=float(np.mean(0.5 * z**2 + np.log(std)) + 0.5 * math.log(2 * math.pi)),
        coverage=float(np.mean(np.abs(z) <= Z_95)),
    )


def holdout_score(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    *,
    test_size: float = 0.2,
    order: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> Any:
    """Fit a clone of ``estimator`` on some rows and score it on the others.

    A random split flatters a model when neighbouring rows are alike, as a sensor's are.
    Pass ``order`` or ``groups`` then. They go to the fit too, if it takes them.

    Parameters
    ----------
    estimator
        A regressor with ``predict(X, return_std=True)``, a classifier with ``predict_proba``, or a survival
        model. It is left as it is. If it has a ``checkpoint`` file, the clone uses that name with
        ``.holdout`` appended.
    X : array, tensor or data frame of shape (n, p)
        The inputs of all the rows.
    y : array-like of shape (n,) or (n, outputs)
        Their targets. A row without a value is neither fitted nor scored.
    test_size : float
        The share of rows to hold out. It is met as nearly as ties and groups allow.
    order : array-like of shape (n,), optional
        Each row's time. The latest rows are held out, and equal times stay together.
    groups : array-like of shape (n,), optional
        Each row's group. Whole groups are held out, at random.
    sample_weight : array-like of shape (n,), optional
        Goes to the fit. A held-out row is scored by the noise that its weight implies, and not at all at 0.
        For a classifier, it counts in the scores by its weight.
    random_state : int or RandomState, optional
        Seeds the split. A classifier's split takes about the same share of each class.

    Returns
    -------
    HoldoutScore, or else a ClassScore, a SurvivalScore or OutputScores
    """
    targets = Targets.of(estimator, y)
    if not hasattr(X, "shape"):
        X = np.asarray(X)
    elif isinstance(X, Tensor):
        X = X.detach()  # It stays on its device, which is where the fit runs.
    if X.shape[0] != (n_rows := len(targets.numbers)):
        raise ValueError(f"X has {X.shape[0]} rows but y has {n_rows}")
    held_out = held_out_rows(n_rows, test_size, order, groups, random_state, targets.strata)
    facts = RowFacts.checked(n_rows, from_tensor(sample_weight), groups, order)
    return score_on(held_out, estimator, X, targets, facts, is_forecast=order is not None)


class Targets(NamedTuple):
    """A y of any kind, as a split of its rows needs it. Not part of the public interface."""

    given: Any
    """As ``fit`` takes it, with rows that can be indexed."""
    numbers: np.ndarray
    """NaN for a row that has no target."""
    strata: np.ndarray | None = None
    """The kinds of row of which each side should get its share."""

    @classmethod
    def of(cls, estimator: Any, y: Any) -> Self:
        if _is_of_classes(estimator):
            classes, codes = encode_labels(y, len(check_labels(y)))
            return cls(decode_labels(classes, codes, like=y), codes, strata=codes)
        if _is_of_survival(estimator):
            return cls(y := read_events(y), y["time"], strata=y["event"])
        if (frame := split_outputs(y)) is not None:
            Y = checked_outputs(frame, len(frame))
            return cls(pd.DataFrame(Y, columns=frame.columns), mix_outputs(Y))
        return cls(y := finite_vector(y, "y", gaps=True), y)


def score_on(
    held_out: NDArray[np.bool_], estimator: Any, X: Any, targets: Targets, facts: RowFacts, is_forecast: bool
) -> AnyScore | OutputScores:
    """`holdout_score` for a given split. Not part of the public interface."""
    given, y, _ = targets
    counts = np.isin(np.arange(len(y)), facts.rows_to_fit(y))
    train_rows, test_rows = np.flatnonzero(~held_out & ~np.isnan(y)), np.flatnonzero(held_out & counts)
    fitted = clone(estimator)
    for name, value in fitted.get_params().items():
        if name.rpartition("__")[2] == "checkpoint" and value is not None:
            # A fit on other rows must neither resume nor overwrite the estimator's own.
            fitted.set_params(**{name: f"{value}.holdout"})
    fitted.fit(
        take_rows(X, train_rows), take_rows(given, train_rows), **facts[train_rows].arguments_for(fitted)
    )

    queries = take_rows(X, test_rows)
    with warnings.catch_warnings():
        for category in (FarWarning, NewLevelWarning):  # The scores show what came of them.
            warnings.simplefilter("ignore", category)
        if _is_of_survival(estimator):
            return score_risks(fitted, fitted.predict(queries), given, test_rows)
        if _is_of_classes(estimator):
            weights = np.ones(len(y)) if facts.weights is None else facts.weights
            return score_classes(
                fitted, fitted.predict_proba(queries), np.asarray(given), weights, train_rows, test_rows
            )
        if not isinstance(given, pd.DataFrame):
            return _score_numbers(fitted, X, y, train_rows, facts, is_forecast)
        scores = {
            name: _score_numbers(own, X, given[name].to_numpy(), train_rows, facts, is_forecast)
            for name, own in zip(given, fitted.estimators_, strict=True)
            if given[name].iloc[test_rows].notna().any()
        }
    return OutputScores(scores, fitted, test_rows)


def _score_numbers(
    fitted: Any, X: Any, y: np.ndarray, train_rows: np.ndarray, facts: RowFacts, is_forecast: bool
) -> HoldoutScore:
    counts = np.isin(np.arange(len(y)), facts.rows_to_fit(y))
    held_out = ~np.isin(np.arange(len(y)), train_rows)
    test_rows = np.flatnonzero(held_out & counts)
    observed, queries = y[test_rows], take_rows(X, test_rows)
    mean, std = fitted.predict(queries, return_std=True)
    bounds = fitted.predict_interval(queries) if hasattr(fitted, "predict_interval") else None
    mean, std, noise = (
        finite_vector(mean, "mean"),
        finite_vector(std, "std"),
        getattr(fitted, "noise_std_", None),
    )
    is_normal = getattr(fitted, "likelihood_", Gaussian.name) in (Gaussian.name, UNEVEN)
    if facts.weights is not None and noise is not None and is_normal:
        excess = np.median(facts.weights[~held_out & counts]) / facts.weights[test_rows]
        std, bounds = np.sqrt(np.maximum(std**2 - noise**2, 0) + noise**2 * excess), None
    mse, nlpd, _ = predictive_scores(observed, mean, std)
    bounds = bounds or (mean - Z_95 * std, mean + Z_95 * std)
    coverage = float(np.mean((bounds[0] <= observed) & (observed <= bounds[1])))

    sound_rows = np.delete(train_rows, fitted._fitted.gross_errors if hasattr(fitted, "_fitted") else [])
    baseline = float(np.mean((observed - y[sound_rows[counts[sound_rows]]].mean()) ** 2))
    cautions = _cautions(mse, baseline, coverage, len(observed), is_forecast)
    if (
        noise is not None
        and facts.weights is None
        and is_normal
        and not len(getattr(fitted, "outliers_", ()))
    ):
        cautions += noise_caution(noise, math.sqrt(mse), math.sqrt(baseline), "held-out")
    return HoldoutScore(
        mse, nlpd, coverage, fitted, test_rows, observed, mean, std, tuple(cautions), bounds, baseline
    )


def _cautions(mse: float, baseline: float, coverage: float, n_rows: int, is_forecast: bool) -> list[str]:
    found = []
    if mse > _NO_BETTER**2 * baseline:
        verb, rows = ("forecast", "the latest") if is_forecast else ("predict", "held-out")
        found.append(f"The inputs do not {verb} the target: on {rows} rows they do no better than its mean.")
    if coverage < _LOW_COVERAGE and binom.cdf(round(coverage * n_rows), n_rows, 0.95) < _CHANCE:
        found.append(
            f"The coverage is low: only {coverage:.0%} of held-out rows lie inside their 95% intervals."
        )
    return found


def held_out_rows(
    n_rows: int,
    test_size: float,
    order: ArrayLike | None,
    groups: ArrayLike | None,
    random_state: Any,
    labels: np.ndarray | None = None,
) -> NDArray[np.bool_]:
    """Line up units (rows, times or groups) and cut between two of them, nearest to the share wanted.

    Given the ``labels`` of classes, a random line-up spreads each class evenly, from its start.
    """
    if not 0 < test_size < 1:
        raise ValueError(f"test_size must be between 0 and 1, got {test_size}")
    if order is not None and groups is not None:
        raise ValueError("hold out by order or by groups, not both")
    if order is not None:
        units, noun = label_ranks(order, n_rows, "order"), "times"
    else:
        units = np.arange(n_rows) if groups is None else label_ranks(groups, n_rows, "groups")
        noun = "rows" if groups is None else "groups"
        units = check_random_state(random_state).permutation(units.max(initial=-1) + 1)[units]
        if labels is not None:
            classes = pd.Series(pd.factorize(labels)[0]).groupby(units).first()
            places = classes.groupby(classes).cumcount() / classes.groupby(classes).transform("size")
            units = places.to_numpy().argsort(kind="stable").argsort()[units]
    rows_after = n_rows - np.cumsum(np.bincount(units))[:-1]
    if len(rows_after) == 0:
        raise ValueError(f"holding rows out needs at least 2 different {noun}")
    return units > np.argmin(np.abs(rows_after - test_size * n_rows))


def _is_of_classes(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba")


def _is_of_survival(estimator: Any) -> bool:
    return hasattr(estimator, "predict_survival_function")
