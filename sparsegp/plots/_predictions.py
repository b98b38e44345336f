"""Predictions against observations."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegp._checks.vectors import Z_95, finite_vector
from sparsegp.plots._canvas import BLUE, PLAIN, VERMILION, label, panels, spread_rows
from sparsegp.validation import predictive_scores


def plot_predictions(
    observed: ArrayLike, mean: ArrayLike, std: ArrayLike, *, target: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw predicted against observed values, with 95% intervals.

    At most 300 rows are drawn. The coverage in the title counts them all.

    Parameters
    ----------
    observed, mean, std : array-like of shape (n,)
        The response on rows that were not fitted, and ``predict(X, return_std=True)`` for them.
    target : str, optional
        The response's name. By default that of ``observed``, if it is a named series.
    ax : Axes, optional
    """
    name = label(target or getattr(observed, "name", None) or "response")
    coverage = predictive_scores(observed, mean, std).coverage
    y, centre, spread = (
        finite_vector(observed, "observed"),
        finite_vector(mean, "mean"),
        finite_vector(std, "std"),
    )
    covered = np.abs(y - centre) <= Z_95 * spread
    drawn = spread_rows(len(y), limit=300)
    (axis,) = panels(ax, (5.2, 4.8))
    for rows, colour, marker, meaning in [
        (drawn[covered[drawn]], BLUE, "o", "Interval covers the value"),
        (drawn[~covered[drawn]], VERMILION, "x", "Interval misses it"),
    ]:
        if len(rows):
            low, high = centre[rows] - Z_95 * spread[rows], centre[rows] + Z_95 * spread[rows]
            axis.vlines(y[rows], low, high, color=colour, alpha=0.25, linewidth=0.8)
            axis.plot(y[rows], centre[rows], marker, color=colour, markersize=4, label=meaning)
    axis.axline((y.mean(), y.mean()), slope=1, color="black", linestyle="--", linewidth=0.8)
    axis.set_xlabel(f"Observed {name}", **PLAIN)
    axis.set_ylabel(f"Predicted {name}", **PLAIN)
    axis.set_title(f"95% intervals cover {coverage:.0%} of {len(y):,} rows")
    axis.legend(loc="upper left", fontsize="small")
    return axis
