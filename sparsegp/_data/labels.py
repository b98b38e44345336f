"""A y of classes, as the number of each row's class."""

from typing import Any

import numpy as np
import pandas as pd

from sparsegp._checks.warnings import RareClassWarning, warn
from sparsegp._checks.words import MAX_CLASSES, listed
from sparsegp._data.categories import is_frame
from sparsegp._data.inputs import checked_target, from_tensor, one_column

# With more different fractions than this, they are measurements and not the names of classes.
_MAX_FRACTIONS = 5


def encode_labels(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The classes in their declared order or else sorted, and the position of each row's, or NaN."""
    if y is None:
        raise ValueError("SparseProjectionClassifier requires y to be passed, but the target y is None")
    labels = check_labels(y)
    try:
        codes, classes = pd.factorize(labels, sort=True)
        classes = np.unique(classes)
    except TypeError as error:
        raise ValueError(f"the labels in y must all be of one kind, such as text: {error}") from error
    if classes.dtype == object and pd.api.types.infer_dtype(classes) in ("boolean", "integer", "floating"):
        classes = np.array(classes.tolist())
    if classes.dtype.kind == "c" or (
        classes.dtype == object and pd.api.types.infer_dtype(classes) != "string"
    ):
        raise ValueError(
            f"Unknown label type: labels must be text, numbers or Booleans, got {listed(classes, 2)}"
        )
    if classes.dtype.kind == "f":
        checked_target(labels, n_rows)
        if len(classes) > _MAX_FRACTIONS and (classes != classes.round()).any():
            raise ValueError(
                f"Unknown label type: y is continuous, with {len(classes):,} different values such as "
                f"{listed(classes[:3])}. Use SparseProjectionRegressor, or cut y into classes"
            )
    if (declared := declared_order(y)) is not None:
        order = pd.Index(declared).get_indexer(classes).argsort()
        classes, codes = classes[order], np.where(codes < 0, -1, order.argsort()[codes])
    return classes, checked_target(np.where(codes < 0, np.nan, codes), n_rows)


def declared_order(y: Any) -> list[Any] | None:
    """The categories of an ordered pandas Categorical or of a Polars Enum."""
    dtype = next(iter(y.dtypes), None) if is_frame(y) else getattr(y, "dtype", None)
    is_ordered = getattr(dtype, "ordered", False) is True or str(dtype).startswith("Enum")
    return list(dtype.categories) if is_ordered else None  # type: ignore[union-attr]


def decode_labels(classes: np.ndarray, codes: np.ndarray, like: Any) -> Any:
    """The labels of `encode_labels`, in order if those of ``like`` were. A row without one gets the first."""
    positions = np.nan_to_num(codes).astype(int)
    if declared_order(like) is None:
        return classes[positions]
    return pd.Categorical.from_codes(positions, classes, ordered=True)


def check_labels(y: Any) -> np.ndarray:
    """One label for each row. NumPy alone would turn a gap among words into the word "nan"."""
    y = from_tensor(y)
    if isinstance(y, list | tuple) and pd.isna(np.array(y, dtype=object)).any():
        y = np.array(y, dtype=object)
    elif isinstance(getattr(y, "dtype", None), pd.api.extensions.ExtensionDtype):
        y = np.asarray(y.astype(object))
    return one_column(y)


def keep_fitted(classes: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the classes that ``rows`` have, and the codes among those. Refuses too few or many."""
    present, counts = np.unique(codes[rows].astype(int), return_counts=True)
    if len(present) == 1:
        raise ValueError(
            f"y has only one class, {listed(classes[present].tolist())}, in the rows that can be fitted: "
            "a classifier needs at least two"
        )
    if len(present) > MAX_CLASSES:
        raise ValueError(
            f"y has {len(present):,} classes, and at most {MAX_CLASSES} can be fitted. Merge the rare ones, "
            "or if y is a quantity, use SparseProjectionRegressor"
        )
    if len(lone := classes[present[counts == 1]].tolist()):
        warn(
            f"y has only one row of the class{'es' * (len(lone) > 1)} {listed(lone)}, which is too few to "
            "learn from: expect little more than its share of the rows as its probability",
            RareClassWarning,
        )
    return present, np.where(np.isin(codes, present), np.searchsorted(present, codes), np.nan)


def write_labels(classes: np.ndarray) -> dict[str, Any]:
    """As JSON can hold them. Dates and durations are their counts, and bytes are Latin-1."""
    kind = classes.dtype.kind
    plain = (
        classes.view("i8") if kind in "mM" else np.char.decode(classes, "latin1") if kind == "S" else classes
    )
    return {"labels": plain.tolist(), "type": kind if kind == "T" else classes.dtype.str}


def read_labels(fields: dict[str, Any]) -> np.ndarray:
    """The inverse of `write_labels`."""
    labels, dtype = fields["labels"], np.dtype(fields["type"])
    return np.array([label.encode("latin1") for label in labels] if dtype.kind == "S" else labels, dtype)
