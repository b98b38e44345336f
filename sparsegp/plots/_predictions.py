"""Predictions against observations."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegp._checks.vectors import Z_95, finite_vector
from sparsegp.plots._canvas import BLUE, PLAIN, VERMILION, label, panels, spread_rows
from sparsegp.plots._scales import keep_in_view, plain_ticks


def plot_predictions(
    observed: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike | None = None,
    *,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw predicted against observed values, with 95% intervals.

    At most 300 rows are drawn. The coverage in the title counts them all.

    Parameters
    ----------
    observed, mean, std : array-like of shape (n,)
        The response on rows that were not fitted, and ``predict(X, return_std=True)`` for them. A row
        without an observed value is left out.
    interval : pair of array-like, optional
        ``predict_interval(X)``, to draw in place of the normal interval that ``std`` gives. With neither,
        the points are drawn alone.
    target : str, optional
        The response's name. By default that of ``observed``, if it is a named series.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    name = label(target or getattr(observed, "name", None) or "response")
    y, centre = finite_vector(observed, "observed", gaps=True), finite_vector(mean, "mean")
    has_intervals = std is not None or interval is not None
    low, high = _ends(centre, std, interval)
    known = ~np.isnan(y)
    if not (len(y) == len(centre) and known.any()):
        raise ValueError(f"observed and mean need one length above 0, got {known.sum()} and {len(centre)}")
    y, centre, low, high = y[known], centre[known], low[known], high[known]
    covered = ((low <= y) & (y <= high)) | (not has_intervals)
    drawn = spread_rows(len(y), limit=300)
    (axis,) = panels(ax, (5.2, 4.8))
    for rows, colour, marker, meaning in [
        (drawn[covered[drawn]], BLUE, "o", "Interval covers the value"),
        (drawn[~covered[drawn]], VERMILION, "x", "Interval misses it"),
    ]:
        if len(rows):
            axis.vlines(y[rows], low[rows], high[rows], color=colour, alpha=0.25, linewidth=0.8)
            axis.plot(y[rows], centre[rows], marker, color=colour, markersize=4, label=meaning)
    middle = float(np.median(y))
    axis.axline((middle, middle), slope=1, color="black", linestyle="--", linewidth=0.8)
    # A gross error lies along the horizontal axis here, and a wild prediction along the vertical one.
    keep_in_view(axis, y[drawn], centre[drawn], np.quantile([low, high], [0.05, 0.95]))
    keep_in_view(axis, y[drawn], centre[drawn], np.quantile(centre, [0.05, 0.95]), along="x")
    plain_ticks(axis.xaxis)
    axis.set_xlabel(f"Observed {name}", **PLAIN)
    axis.set_ylabel(f"Predicted {name}", **PLAIN)
    if has_intervals:
        axis.set_title(f"95% intervals cover {covered.mean():.0%} of {len(y):,} rows")
        axis.legend(loc="upper left", fontsize="small")
    return axis


def _ends(
    mean: np.ndarray, std: ArrayLike | None, interval: tuple[ArrayLike, ArrayLike] | None
) -> tuple[np.ndarray, np.ndarray]:
    if interval is not None:
        low, high = (finite_vector(end, "interval") for end in interval)
        if not len(low) == len(high) == len(mean) or (low > high).any():
            raise ValueError(f"interval must hold {len(mean)} lower ends and as many upper ends")
        return low, high
    if std is None:
        return mean, mean
    spread = finite_vector(std, "std")
    if len(spread) != len(mean) or (spread <= 0).any():
        raise ValueError(f"std must be above 0, with one value for each of the {len(mean)} means")
    return mean - Z_95 * spread, mean + Z_95 * spread
