"""Axes on which skewed values can be told apart, and which a few wild values do not stretch."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from sparsegp.plots._canvas import VERMILION

# Values are crowded if half of them take less than this share of the axis. A normal sample takes 0.2.
_CROWDED = 0.13
# A log scale is easier to read than a quantile scale, so it is allowed more crowding.
_CROWDED_LOGS = 0.08
# With no more distinct values than this, a linear axis shows each of them.
_FEW_VALUES = 12
# A point is wild if it lies beyond the bulk by more than this many times the bulk's width.
_WILD = 1.0


def spread_out(ax: Axes, values: np.ndarray, n_points: int) -> tuple[np.ndarray, str]:
    """Give the horizontal axis a scale for ``values``. Returns an even grid on it, and its name."""
    low, high = values.min(), values.max()
    if len(np.unique(values)) <= _FEW_VALUES or not _is_crowded(values, _CROWDED):
        plain_ticks(ax.xaxis)
        return np.linspace(low, high, n_points), ""
    if low > 0 and not _is_crowded(np.log(values), _CROWDED_LOGS):
        ax.set_xscale("log")
        _round_ticks(ax, np.geomspace(low, high, 9)[1::2])
        return np.geomspace(low, high, n_points), " (log scale)"

    knots = np.unique(np.quantile(values, np.linspace(0, 1, 21)))
    places = np.linspace(0, 1, len(knots))
    # A far knot at each end gives the margins somewhere to be.
    ends = np.r_[2 * knots[0] - knots[1], knots, 2 * knots[-1] - knots[-2]]
    marks = np.r_[-places[1], places, 1 + places[1]]
    ax.set_xscale(
        "function", functions=(lambda x: np.interp(x, ends, marks), lambda u: np.interp(u, marks, ends))
    )
    ax.set_xlim(*np.interp([-0.03, 1.03], marks, ends))
    _round_ticks(ax, np.interp([0, 0.25, 0.5, 0.75, 0.95], places, knots))
    return np.interp(np.linspace(0, 1, n_points), places, knots), " (quantile scale)"


def _is_crowded(values: np.ndarray, share: float) -> bool:
    """In their middle half, or at one end. Ties at an end, such as many zeros, are no crowd there."""
    middle = np.median(np.unique(values))
    half = min(
        np.ptp(np.quantile(values, [0.25, 0.75])), 2 * (middle - values.min()), 2 * (values.max() - middle)
    )
    return bool(half < share * np.ptp(values))


def _round_ticks(ax: Axes, places: np.ndarray) -> None:
    """Near ``places``, with as few digits as keep each close to its own."""
    steps = np.diff(places)
    room = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
    if ax.get_xscale() == "log":
        room = np.minimum(room, 2 * places)  # Or a tick would round to zero.
    digits = -np.floor(np.log10(room / 2)).astype(int)
    ticks = [round(float(place), int(count)) for place, count in zip(places, digits, strict=True)]
    ax.set_xticks(ticks, [_short(tick) for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())


def _short(value: float, _: int | None = None) -> str:
    for size, suffix in ((1e12, None), (1e9, "bn"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.10g}{suffix}" if suffix else f"{value:.10g}"
    return f"{value:z.10g}"


def plain_ticks(axis: Axis) -> None:
    """Few and short, for a narrow panel."""
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
    axis.set_major_formatter(FuncFormatter(_short))


def keep_in_view(
    ax: Axes, x: np.ndarray, y: np.ndarray, fitted: np.ndarray, along: Literal["x", "y"] = "y"
) -> None:
    """Limit an axis to ``fitted`` and most points. Wild points become arrowheads at the edge."""
    values = x if along == "x" else y
    bulk = np.append(fitted, np.quantile(values, [0.1, 0.9], method="nearest") if len(values) else [])
    reach = _WILD * np.ptp(bulk)
    if not reach:
        return
    below, above = values < bulk.min() - reach, values > bulk.max() + reach
    shown = np.append(bulk, values[~below & ~above])
    low, high, margin = shown.min(), shown.max(), 0.05 * np.ptp(shown)
    (ax.set_xlim if along == "x" else ax.set_ylim)(low - margin, high + margin)
    for wild, edge, heads in ((below, 0.015, "<v"), (above, 0.985, ">^")):
        if wild.any():
            edges = np.full(wild.sum(), edge)
            points = (edges, y[wild]) if along == "x" else (x[wild], edges)
            transform = ax.get_yaxis_transform() if along == "x" else ax.get_xaxis_transform()
            ax.plot(*points, heads[along == "y"], color=VERMILION, markersize=5, transform=transform)
    plain_ticks(ax.xaxis if along == "x" else ax.yaxis)
