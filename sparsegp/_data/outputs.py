"""A y with a column for each of several outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from sparsegp._data.inputs import checked_target, from_tensor

# Values further than this share of the middle's range beyond it are drawn in. More lets a typo hide a signal.
_MIDDLE, _REACH = (2.5, 97.5), 0.5


def split_outputs(y: Any) -> pd.DataFrame | None:
    """``y`` as a frame with named columns, if it has two or more."""
    y = from_tensor(y)
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, dtype=object).shape
    if len(shape) != 2 or shape[1] < 2:
        return None
    frame = y if isinstance(y, pd.DataFrame) else pd.DataFrame(np.asarray(y))
    given = list(getattr(y, "columns", [None]))
    names = given if all(isinstance(name, str) for name in given) else [f"y{k}" for k in range(shape[1])]
    if (twice := pd.Index(names).duplicated()).any():
        raise ValueError(f"y has two columns named {names[twice.argmax()]!r}")
    return frame.set_axis(names, axis=1)


def align_outputs(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The columns of a y in the order of a fit's outputs: by name if it has theirs, and else as they are."""
    if frame.shape[1] != len(names):
        raise ValueError(f"y has {frame.shape[1]} columns, and the fit has {len(names)} outputs")
    return frame[names] if set(names) == set(frame) else frame


@contextmanager
def naming_output(name: str) -> Iterator[None]:
    """Say which output an error is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in the output {name!r}: {error}") from error


def checked_outputs(frame: pd.DataFrame, n_rows: int) -> np.ndarray:
    """As numbers, with NaN for a gap."""
    columns = []
    for name, cells in frame.items():
        with naming_output(name):
            columns.append(checked_target(cells, n_rows))
    return np.column_stack(columns)


def mix_outputs(Y: np.ndarray) -> np.ndarray:
    """One y, in which rows agree only if they do in every output. It is NaN where a row has none."""
    mixed = np.nan_to_num(standardise_outputs(Y), nan=1e-3) @ (1 + np.sin(np.arange(Y.shape[1])) / 2)
    return np.where(np.isnan(Y).all(axis=1), np.nan, mixed)


def standardise_outputs(Y: np.ndarray) -> np.ndarray:
    """Each column at a mean of 0 and a spread of 1, once its wild values are drawn in. Gaps stay."""
    Y = Y / np.nanmax(abs(Y), axis=0).clip(1e-300)
    low, high = np.nanpercentile(Y, _MIDDLE, axis=0)
    reach = np.where(high > low, _REACH * (high - low), np.inf)
    Y = Y.clip(low - reach, high + reach)
    spread = np.nanstd(Y, axis=0)
    values = (Y - np.nanmean(Y, axis=0)) / np.where(spread > 1e-15, spread, np.inf)
    return values.astype(np.float32).astype(float)  # Which hides the last bits that other units alter.


def correlate_errors(errors: list[pd.Series]) -> np.ndarray:
    """The correlation of the outputs' errors, each pair on the rows that it has, made a valid one."""
    pairs = pd.concat(errors, axis=1).corr(min_periods=10).fillna(0.0).to_numpy(copy=True)
    np.fill_diagonal(pairs, 1.0)
    values, vectors = np.linalg.eigh(pairs)
    root = vectors * np.sqrt(values.clip(1e-9))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(root @ root.T)
