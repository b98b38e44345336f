"""What is known of each row beside its inputs: its weight, its group and its place in time."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from sparsegp._checks.vectors import finite_vector, label_ranks

N_KEYS = 4
REPLICATE, GROUP, TIME, WEIGHT = range(N_KEYS)
"""The columns of a table of *keys*, which has a row for each row of the data."""

_ROWS_AT_ONCE = 2**15
FEW_SETTINGS = 20
"""Where the inputs have fewer settings than this, repeats are what shows an effect at all."""


def plain_keys(like: Tensor) -> Tensor:
    """The keys of rows of weight 1 of which nothing else is known, one for each row of ``like``."""
    return like.new_ones(1, N_KEYS).expand(len(like), -1)


@dataclass(frozen=True)
class RowFacts:
    """Each is None if it was not given. Groups and times are ranks."""

    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    times: np.ndarray | None = None
    replicates: np.ndarray | None = None
    """From `replicates`, once the fit has looked for them."""
    censored: np.ndarray | None = None
    """Marks the rows whose y is only known to be above its value."""

    @classmethod
    def checked(cls, n_rows: int, sample_weight: Any, groups: Any, order: Any) -> Self:
        return cls(
            None if sample_weight is None else _checked_weights(sample_weight, n_rows),
            None if groups is None else _checked_labels(groups, n_rows, "groups"),
            None if order is None else _checked_labels(order, n_rows, "order"),
        )

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(None if values is None else values[rows] for values in vars(self).values()))

    def rows_to_fit(self, y: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~np.isnan(y) & (True if self.weights is None else self.weights > 0))

    def outcomes(self, y: np.ndarray) -> np.ndarray:
        """Numbers that are equal only for rows that agree in y and in whether it is censored."""
        return y if self.censored is None else y + self.censored * (1 + np.ptp(y))

    def arguments_for(self, estimator: Any) -> dict[str, np.ndarray]:
        """For its `fit`. One that takes no groups or order goes without, but weights must not be lost."""
        if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
            step, last = estimator.steps[-1]
            return {f"{step}__{name}": values for name, values in self.arguments_for(last).items()}
        named = {"sample_weight": self.weights, "groups": self.groups, "order": self.times}
        given = {name: values for name, values in named.items() if values is not None}
        # Some of the rows may have one group or time alone, which says nothing.
        return {
            name: values
            for name, values in given.items()
            if name == "sample_weight" or (np.ptp(values) and has_fit_parameter(estimator, name))
        }


def _checked_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    try:
        is_scalar = np.ndim(sample_weight) == 0
    except (TypeError, ValueError, RuntimeError):  # A tensor that NumPy cannot read, or a ragged list.
        is_scalar = False
    weights = finite_vector(np.full(n_rows, sample_weight) if is_scalar else sample_weight, "sample_weight")
    if len(weights) != n_rows:
        raise ValueError(f"sample_weight needs one value for each of the {n_rows} rows, got {len(weights)}")
    if (weights < 0).any():
        raise ValueError(f"sample_weight is negative in row {np.argmax(weights < 0)}")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row, so there is nothing to fit")
    return weights


def _checked_labels(labels: Any, n_rows: int, name: str) -> np.ndarray:
    ranks = label_ranks(labels, n_rows, name)
    if not ranks.any():
        raise ValueError(f"{name} has the same value in every row, so it tells no rows apart")
    return ranks


def row_hashes(X: np.ndarray, columns: list[int] | slice) -> np.ndarray:
    """Equal for rows that are equal in these columns."""
    parts = (X[start : start + _ROWS_AT_ONCE, columns] + 0.0 for start in range(0, len(X), _ROWS_AT_ONCE))
    return np.concatenate([pd.util.hash_pandas_object(pd.DataFrame(part), index=False) for part in parts])


def replicates(
    X: np.ndarray, columns: list[int], fills: dict[int, float], are_categories: bool
) -> np.ndarray | None:
    """A number for each set of rows with identical inputs, which may be readings of one specimen.

    None if there are no such sets, or if they are the cells of a designed experiment: either few, or all of
    categories. An error that the rows of a cell share could not be told from its effect.
    """
    if not columns or pd.Index(X[:, columns[0]]).is_unique:
        return None
    hashes = row_hashes(X, columns)
    for column in set(fills) & set(columns):  # Two gaps may hide different values.
        gaps = np.flatnonzero(X[:, column] == fills[column])
        hashes[gaps] = gaps
    numbers, distinct = pd.factorize(hashes)
    if len(distinct) == len(X):
        return None
    if are_categories or len(distinct) < max(FEW_SETTINGS, len(columns) + 2):
        settings = X[np.unique(numbers, return_index=True)[1]][:, columns]
        if 4 * len(settings) >= _count_cells(settings):
            return None
    return np.asarray(numbers)


def _count_cells(settings: np.ndarray) -> int:
    """How many settings a design of this kind could have.

    That is far less than its grid if few inputs leave their usual values at once, as indicators do.
    """
    columns = [np.unique(x, return_counts=True) for x in settings.T]
    usual, sizes = [values[counts.argmax()] for values, counts in columns], [len(own) for own, _ in columns]
    at_once = int((settings != usual).sum(axis=1).max())
    return min(math.prod(sizes), math.comb(sum(sizes) - len(sizes) + at_once, at_once))
