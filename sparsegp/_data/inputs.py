"""Checking what users pass to the estimator, and standardising it."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_array, column_or_1d, validate_data
from torch import Tensor

from sparsegp._checks.vectors import as_floats
from sparsegp._data.categories import Levels, as_numbers, is_frame, learn_kinds
from sparsegp._data.dates import Dates
from sparsegp._data.shards import moments, total

MIN_ROWS = 5


class Inputs(NamedTuple):
    values: np.ndarray
    """In float64, with NaN for a gap."""
    levels: Levels
    notes: list[str]
    free_text: list[int]
    dates: Dates


def training_inputs(estimator: BaseEstimator, X: Any, exclude: Any) -> Inputs:
    """Also sets the estimator's feature names and count."""
    if not is_frame(X):
        return Inputs(_checked(estimator, from_tensor(X), reset=True), {}, [], [], {})
    _check_names(estimator, X, reset=True)
    unread = column_numbers("exclude", exclude, input_names(estimator))
    levels, free_text, dates, notes = learn_kinds(X, unread)
    values = as_numbers(X, levels, dates)[0]
    values[:, unread] = np.where(np.isinf(values[:, unread]), np.nan, values[:, unread])
    values = _without_infinities(estimator, check_array(values, ensure_all_finite=False))
    return Inputs(values, levels, notes, free_text, dates)


def query_inputs(
    estimator: BaseEstimator, X: Any, levels: Levels, dates: Dates
) -> tuple[np.ndarray, dict[int, str]]:
    """As numbers, with a note for each column that has new levels. Those become gaps."""
    X = from_tensor(X)
    if not (is_frame(X) or levels or dates):
        return _checked(estimator, X, reset=False), {}
    if not is_frame(X):
        X = check_array(np.asarray(X, dtype=object), dtype=None, ensure_all_finite=False)
    _check_names(estimator, X, reset=False)
    values, unseen = as_numbers(X if is_frame(X) else pd.DataFrame(X), levels, dates)
    return _without_infinities(estimator, check_array(values, ensure_all_finite=False)), unseen


def _check_names(estimator: BaseEstimator, X: Any, *, reset: bool) -> None:
    """Before 1.9, scikit-learn does not see the names of a new Polars frame."""
    if is_frame(X) and not isinstance(X, pd.DataFrame):
        X = pd.DataFrame(columns=X.columns)
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def select_columns(selector: SelectorMixin, transform: Callable[[Any], Any], X: Any) -> Any:
    """scikit-learn's ``transform``, also for a frame whose columns have no common type, as beside a date."""
    if is_frame(X) and not isinstance(X, pd.DataFrame):
        X = X.to_pandas()
    try:
        return transform(from_tensor(X))
    except TypeError:
        if not is_frame(X):
            raise
        return X.iloc[:, selector.get_support()].to_numpy()


def input_names(estimator: Any) -> list[str]:
    return list(getattr(estimator, "feature_names_in_", [f"x{j}" for j in range(estimator.n_features_in_)]))


def _checked(estimator: BaseEstimator, X: Any, *, reset: bool) -> np.ndarray:
    return _without_infinities(
        estimator, validate_data(estimator, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
    )


def _without_infinities(estimator: BaseEstimator, values: np.ndarray) -> np.ndarray:
    if (infinite := np.isinf(values)).any():
        row, column = np.argwhere(infinite)[0]
        names = getattr(estimator, "feature_names_in_", None)
        label = int(column) if names is None else repr(names[column])
        raise ValueError(f"X contains infinity in column {label}, first at row {row}")
    return values


def checked_target(y: Any, n_rows: int) -> np.ndarray:
    """With NaN where a row has no target."""
    if y is None:
        raise ValueError("SparseProjectionRegressor requires y to be passed, but the target y is None")
    values = one_column(from_tensor(y))
    try:
        values = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be numeric: {error}") from error
    if len(values) != n_rows:
        raise ValueError(f"mismatched lengths: X has {n_rows} rows and y has {len(values)}")
    if np.isinf(values).any():
        raise ValueError(f"y contains infinity, first at row {np.argmax(np.isinf(values))}")
    if n_rows < MIN_ROWS:
        raise ValueError(f"too few rows: got n_samples={n_rows}, and a fit needs at least {MIN_ROWS}")
    if (known := np.count_nonzero(~np.isnan(values))) < MIN_ROWS:
        raise ValueError(f"y contains NaN in all but {known} rows, and a fit needs at least {MIN_ROWS}")
    return np.asarray(values)


def one_column(y: Any) -> np.ndarray:
    try:
        return np.asarray(column_or_1d(y, warn=True))
    except ValueError:
        if len(shape := np.asarray(y, dtype=object).shape) != 2 or shape[1] < 2:
            raise
    raise ValueError(
        f"y should be a 1d array, but it has {shape[1]} columns: only the regressor takes several outputs. "
        "sklearn.multioutput.MultiOutputClassifier repeats a classifier for each"
    )


def column_numbers(argument: str, columns: Any, names: list[str]) -> list[int]:
    """Column names or positions, as sorted positions."""
    if columns is None:
        return []
    numbers = set()
    for column in columns if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]:
        if isinstance(column, str) and column in names:
            numbers.add(names.index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < len(names):
            numbers.add(int(column))
        else:
            raise ValueError(
                f"{argument} holds {column!r}, which is neither the name nor the position of a column"
            )
    return sorted(numbers)


def standardised(
    values: np.ndarray, device: torch.device, distributed: bool
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """A copy with zero mean and unit spread in each column, and the means and scales.

    A constant column becomes exactly zero, with scale 1.
    """
    flat = np.require(values.ravel(), requirements="W")
    data = torch.from_numpy(flat).to(device, copy=np.may_share_memory(flat, values)).view(values.shape)
    # Dividing by the size first keeps squares from overflowing or vanishing.
    size = total(torch.maximum(data.amax(dim=0), -data.amin(dim=0)), distributed).clamp_min(1e-300)
    _, mean, spread = moments(data.div_(size), distributed)
    _, correction, spread = moments(data.sub_(mean), distributed)
    varies = spread > 4 * torch.finfo(data.dtype).eps
    data.sub_(correction).mul_(torch.where(varies, 1 / spread, 0.0))
    means, scales = torch.stack([(mean + correction) * size, torch.where(varies, spread * size, 1.0)]).cpu()
    return data, means.numpy(), scales.numpy()


def from_tensor(values: Any) -> Any:
    """A tensor as an array, from any device or graph. Anything else is left as it is."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    numpy_lacks_it = values.is_floating_point() and values.dtype not in (torch.float32, torch.float64)
    return (values.float() if numpy_lacks_it else values).numpy()
