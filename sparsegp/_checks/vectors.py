"""Small helpers for the vectors, labels and tables that users pass."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Z_95 = NormalDist().inv_cdf(0.975)


def label_ranks(labels: Any, n_rows: int, name: str) -> NDArray[np.intp]:
    if hasattr(labels, "columns") and labels.shape[1] == 1:
        labels = labels[labels.columns[0]]
    if str(getattr(labels, "dtype", "")).startswith("Enum"):  # Polars' category with an order of its own.
        labels = labels.to_physical()
    ordered = getattr(labels, "cat", labels)
    if getattr(ordered, "ordered", False) is True:  # A pandas category that has an order of its own.
        labels = np.where(np.asarray(ordered.codes) < 0, np.nan, ordered.codes)
    # NumPy would turn a NaN among words into the word "nan".
    labels = pd.Series(labels).to_numpy() if isinstance(labels, list | tuple) else _to_numpy(labels)
    if labels.shape == (n_rows, 1):
        labels = labels[:, 0]
    if labels.shape != (n_rows,):
        raise ValueError(f"{name} needs one value for each of the {n_rows} rows, got shape {labels.shape}")
    try:
        ranks = pd.factorize(labels, sort=True)[0]
    except TypeError as error:
        raise ValueError(f"{name} needs one plain value for each row, all of one kind: {error}") from error
    if (ranks < 0).any():
        raise ValueError(f"{name} is missing in row {np.argmin(ranks)}")
    return ranks


def take_rows(X: Any, rows: NDArray[np.intp]) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def _to_numpy(values: Any) -> NDArray[Any]:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def as_floats(values: NDArray[Any]) -> NDArray[np.float64]:
    """With NaN for any kind of gap. A plain cast makes a missing time −2⁶³, and a complex number real."""
    if values.dtype.kind == "c" or (values.dtype == object and any(map(np.iscomplexobj, values.flat))):
        raise ValueError("Complex data not supported")
    floats, known = np.full(values.shape, np.nan), ~pd.isna(values)
    floats[known] = values[known].astype(np.float64)
    return floats


def finite_vector(values: Any, name: str, gaps: bool = False) -> NDArray[np.float64]:
    """With ``gaps``, NaN is let through."""
    try:
        vector = as_floats(_to_numpy(values))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric: {error}") from error
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must have one dimension, got shape {vector.shape}")
    if (is_bad := np.isinf(vector) if gaps else ~np.isfinite(vector)).any():
        raise ValueError(f"{name} holds NaN or infinity in row {np.argmax(is_bad)}")
    return vector
