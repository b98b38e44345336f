"""The statistics that people put under a table: what they call them, and what their values should be."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Aggregate(NamedTuple):
    words: re.Pattern[str]
    values: Callable[[np.ndarray], Sequence[float]]  # One for each usual definition.
    is_possible: Callable[[np.ndarray, float], bool]  # For these rows with other weights, or a few more.
    is_distinctive: bool  # Whether a row of data is unlikely to equal it by chance.


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", re.IGNORECASE)


def _deviations(x: np.ndarray) -> np.ndarray:
    return np.array([x.std(), x.std(ddof=1)])


def _variations(x: np.ndarray) -> list[float]:
    return [*np.outer([1, 100], _deviations(x) / abs(x.mean())).ravel()] if x.mean() else []


def _quantiles(x: np.ndarray) -> list[float]:
    shares = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
    return [*np.quantile(x, shares), *np.quantile(x, shares, method="weibull")]


def _is_within(x: np.ndarray, value: float) -> bool:
    return bool(x.min() <= value <= x.max())


def _is_spread(x: np.ndarray, value: float) -> bool:
    return bool(0 <= value <= np.ptp(x))


def _always(x: np.ndarray, value: float) -> bool:
    return True


def _never(x: np.ndarray, value: float) -> bool:
    return False


TOTAL = Aggregate(
    _words(
        r"(sub|grand)?total(s|e|es|t)?|totaal|sums?|summ[ae]|somm[ae]|suma|(ins)?gesamt\w*|итого|合計|合计|Σ"
    ),
    lambda x: [x.sum()],
    lambda x, value: bool(value > x.max() or x.min() < 0),
    True,
)
MEAN = Aggregate(
    _words(r"means?|averages?|avg|ave|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|среднее|平均|Ø"),
    lambda x: [x.mean()],
    _is_within,
    True,
)
UNCHECKED = Aggregate(
    _words(r"skew(ness)?|kurt(osis)?|iqr|confidence|9\d ?% ?ci|ci ?9\d|geomean"), lambda x: [], _always, False
)
_OTHERS = [
    Aggregate(_words(r"all|overall|summary"), lambda x: [x.sum(), x.mean()], _never, True),
    Aggregate(
        _words(
            r"s\.?d|std|st(d|andard)?[ ._]*dev(iation|p|s)?|standardabweichung|stabw|[eé]cart[- ]type|"
            r"desviaci[oó]n|sigma|σ"
        ),
        lambda x: [*_deviations(x)],
        _is_spread,
        True,
    ),
    Aggregate(
        _words(r"s\.?e\.?m?|st(d|andard)?[ ._]*err(or)?"),
        lambda x: [*_deviations(x) / np.sqrt(len(x))],
        _is_spread,
        True,
    ),
    Aggregate(_words(r"var(iance|ianz)?"), lambda x: [*_deviations(x) ** 2], _always, True),
    Aggregate(_words(r"c\.?v|rsd|variation"), _variations, _always, True),
    Aggregate(_words(r"m[ií]n(imum|imo|ima)?|lowest|smallest"), lambda x: [x.min()], _never, False),
    Aggregate(_words(r"m[aá]x(imum|imo|ima)?|highest|largest"), lambda x: [x.max()], _never, False),
    Aggregate(_words(r"range"), lambda x: [np.ptp(x)], _never, False),
    Aggregate(_words(r"m[eé]dian[ae]?"), lambda x: [np.median(x)], _is_within, False),
    Aggregate(_words(r"q[13]|quartile|percentile|^(25|50|75) ?%$"), _quantiles, _is_within, False),
    Aggregate(_words(r"n|count|anzahl"), lambda x: [len(x)], _never, False),
]


def aggregates_named(cell: str) -> list[Aggregate]:
    """The statistics that a cell mentions, with other words or without."""
    return [aggregate for aggregate in (TOTAL, MEAN, *_OTHERS, UNCHECKED) if aggregate.words.search(cell)]
