"""Checking what users pass to the estimator, and standardising it."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import column_or_1d, validate_data
from torch import Tensor

from sparsegp._data.shards import moments, total

MIN_ROWS = 5


def checked_device(device: str | torch.device | None, data: object = None) -> torch.device:
    """``device``, or without one the data's own."""
    if device is None:
        return data.device if isinstance(data, Tensor) else torch.device("cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {device!r}") from error
    if chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={str(device)!r} was asked for, but CUDA is not available for it here "
            f"(PyTorch sees {torch.cuda.device_count()} CUDA devices); use device='cpu'"
        )
    return chosen


def checked_inputs(estimator: BaseEstimator, X: Any, *, reset: bool) -> np.ndarray:
    """X as a finite float64 matrix. Sets or checks the estimator's feature names and count."""
    X = _from_tensor(X)
    if hasattr(X, "columns") and not issparse(X):
        _check_numeric_columns(X)
    values: np.ndarray = validate_data(estimator, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        names = getattr(estimator, "feature_names_in_", None)
        label = int(column) if names is None else repr(names[column])
        raise ValueError(f"X contains {_kind(values[row, column])} in column {label}, first at row {row}")
    return values


def checked_target(y: Any, n_rows: int) -> np.ndarray:
    if y is None:
        raise ValueError("SparseProjectionRegressor requires y to be passed, but the target y is None")
    values = column_or_1d(_from_tensor(y), warn=True)
    try:
        values = np.asarray(
            pd.Series(values).replace({pd.NA: np.nan}) if values.dtype == object else values, float
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be numeric: {error}") from error
    if len(values) != n_rows:
        raise ValueError(f"mismatched lengths: X has {n_rows} rows and y has {len(values)}")
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise ValueError(f"y contains {_kind(values[row])}, first at row {row}")
    if n_rows < MIN_ROWS:
        raise ValueError(f"too few rows: got n_samples={n_rows}, and a fit needs at least {MIN_ROWS}")
    return np.asarray(values)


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
    data = torch.from_numpy(np.array(values, order="C")).to(device)
    # Dividing by the size first keeps squares from overflowing or vanishing.
    size = total(torch.maximum(data.amax(dim=0), -data.amin(dim=0)), distributed).clamp_min(1e-300)
    _, mean, spread = moments(data.div_(size), distributed)
    _, correction, spread = moments(data.sub_(mean), distributed)
    varies = spread > 4 * torch.finfo(data.dtype).eps
    data.sub_(correction).mul_(torch.where(varies, 1 / spread, 0.0))
    return (
        data,
        ((mean + correction) * size).cpu().numpy(),
        torch.where(varies, spread * size, 1.0).cpu().numpy(),
    )


def _from_tensor(values: Any) -> Any:
    return values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values


def _kind(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity"


def _check_numeric_columns(frame: Any) -> None:
    for position, name in enumerate(frame.columns):
        column = frame.iloc[:, position] if isinstance(frame, pd.DataFrame) else frame[name]
        values = pd.Series(np.asarray(column)) if not isinstance(column, pd.Series) else column
        if pd.api.types.is_numeric_dtype(values):
            continue
        if (
            values.dtype.kind in "mM"
            or pd.to_numeric(values.dropna().astype(object), errors="coerce").isna().any()
        ):
            raise ValueError(f"column {name!r} of X is not numeric ({values.dtype}): encode it or drop it")
