"""A y of events and their times, as scikit-survival has it, and how well risks rank them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sparsegp._checks.vectors import as_floats
from sparsegp._checks.words import listed
from sparsegp._data.categories import is_frame

_PAIRS_AT_ONCE = 2**22


def read_events(y: Any) -> np.ndarray:
    """Fields of ``event`` and ``time``. A row that lacks either has a time of NaN."""
    if is_frame(y):
        fields = [np.asarray(pd.Series(list(y[name]), dtype=object)) for name in y.columns]
    else:
        fields = [y[name] for name in getattr(getattr(y, "dtype", None), "names", None) or ()]
    if len(fields) != 2 or fields[0].ndim != 1:
        raise ValueError(
            "y must be a structured array or a frame of two fields: the event, and then the time"
        )
    codes = pd.unique(fields[0][~pd.isna(fields[0])]).tolist()
    if not set(codes) <= {0, 1}:
        raise ValueError(
            "the first field of y must be True or 1 for an event, and False or 0 for a censored time, but it "
            f"holds {listed(codes, 4)}"
        )
    if pd.api.types.infer_dtype(fields[1]).startswith(("date", "time")):
        raise ValueError("the second field of y must be a number, such as the days until the event")
    try:
        event, time = map(as_floats, fields)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the second field of y, the time, must be numeric: {error}") from error
    if (is_bad := (time < 0) | np.isinf(time)).any():
        row = int(is_bad.argmax())
        raise ValueError(f"a time must be finite and not below 0, but row {row} has {time[row]:g}")
    return np.rec.fromarrays([event == 1, np.where(np.isnan(event), np.nan, time)], names="event,time")  # type: ignore[call-overload,no-any-return]


def concordance(event: np.ndarray, time: np.ndarray, risk: np.ndarray) -> float:
    """Harrell's C: of the pairs whose order is known, the share in which the earlier has the higher risk.

    Equal risks count a half. It is NaN if no pair's order is known.
    """
    n_agreeing, n_pairs, events = 0.0, 0, np.flatnonzero(event)[:, None]
    for rows in np.array_split(events, 1 + len(events) * len(time) // _PAIRS_AT_ONCE):
        is_later = (time > time[rows]) | ((time == time[rows]) & ~event)
        n_agreeing += float((1 + np.sign(risk[rows] - risk))[is_later].sum()) / 2
        n_pairs += int(is_later.sum())
    return n_agreeing / n_pairs if n_pairs else math.nan
