"""The statistics that people put under a table: what they call them, and what their values should be."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_SHARES = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]


class Aggregate(NamedTuple):
    words: str
    values: Callable[[np.ndarray], ArrayLike]  # One for each usual definition.
    is_distinctive: bool = True  # Whether a row of data is unlikely to equal it by chance.


def _deviations(x: np.ndarray) -> np.ndarray:
    return np.array([x.std(), x.std(ddof=1)])


TOTAL = Aggregate(
    r"(sub|grand)?total(s|e|es|t)?|totaal|sums?|summ[ae]|somm[ae]|suma|(ins)?gesamt\w*|итого|合計|合计|Σ|"
    r"all|overall|summary",
    lambda x: [x.sum(), x.mean()],  # A column that cannot be added up often has its mean there.
)
UNCHECKED = Aggregate(r"skew(ness)?|kurt(osis)?|iqr|confidence|9\d ?% ?ci|ci ?9\d|geomean", lambda x: [])
_AGGREGATES = [
    TOTAL,
    UNCHECKED,
    Aggregate(
        r"means?|averages?|avg|ave|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|среднее|平均|Ø",
        np.mean,
    ),
    Aggregate(
        r"s\.?d|std|st(d|andard)?[ ._]*dev(iation|p|s)?|standardabweichung|stabw|[eé]cart[- ]type|"
        r"desviaci[oó]n|sigma|σ",
        _deviations,
    ),
    Aggregate(r"s\.?e\.?m?|st(d|andard)?[ ._]*err(or)?", lambda x: _deviations(x) / np.sqrt(len(x))),
    Aggregate(r"var(iance|ianz)?", lambda x: _deviations(x) ** 2),
    Aggregate(r"c\.?v|rsd|variation", lambda x: np.outer([1, 100], _deviations(x) / abs(x.mean()))),
    Aggregate(r"m[ií]n(imum|imo|ima)?|lowest|smallest", np.min, is_distinctive=False),
    Aggregate(r"m[aá]x(imum|imo|ima)?|highest|largest", np.max, is_distinctive=False),
    Aggregate(r"range", np.ptp, is_distinctive=False),
    Aggregate(r"n|count|anzahl", len, is_distinctive=False),
    Aggregate(r"m[eé]dian[ae]?", np.median, is_distinctive=False),
    Aggregate(
        r"q[13]|quartile|percentile|^(25|50|75) ?%$",
        lambda x: [np.quantile(x, _SHARES, method=method) for method in ("linear", "weibull")],
        is_distinctive=False,
    ),
]


def aggregates_named(cell: str) -> list[Aggregate]:
    """The statistics that a cell mentions, with other words or without."""
    return [each for each in _AGGREGATES if re.search(rf"(?i)(?<![^\W_])(?:{each.words})(?![^\W_])", cell)]
