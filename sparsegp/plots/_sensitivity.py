"""Each input's share of the response's variance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sparsegp._checks.vectors import Z_95
from sparsegp.plots._canvas import (
    BLUE,
    DARK_GREY,
    MAX_INPUTS,
    PALETTE,
    height_for,
    name_rows,
    panels,
    rows_shown,
    say,
)

_BARS = [
    ("first_order", -0.2, BLUE, "First order: alone"),
    ("total", 0.2, PALETTE[3], "Total: with interactions"),
]


def plot_sobol_indices(
    indices: pd.DataFrame, *, max_inputs: int = MAX_INPUTS, ax: Axes | None = None
) -> Axes:
    """Draw first-order and total Sobol indices with 95% intervals, the largest total first.

    Parameters
    ----------
    indices : DataFrame
        From the estimator's ``sobol_indices()``.
    max_inputs : int
        The most inputs to draw. Those whose indices are zero are always left out.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    needed = [name + suffix for suffix in ("", "_std") for name, *_ in _BARS]
    if not (isinstance(indices, pd.DataFrame) and set(needed) <= set(indices.columns)):
        raise ValueError(f"indices must be the frame that sobol_indices() gives, with {', '.join(needed)}")
    active = indices[indices["total"] > 0].sort_values("total", ascending=False, kind="stable")
    shown = active.iloc[: rows_shown(len(active), max_inputs)]
    (axis,) = panels(ax, (6.4, height_for(2 * len(shown))))
    axis.set_title("Sobol indices")
    if shown.empty:
        say(axis, "No input has a share:\nthe prediction is a constant")
        return axis
    for name, offset, colour, meaning in _BARS:
        rows, shares = np.arange(len(shown)) + offset, shown[name].to_numpy()
        low, high = (shares + np.outer([-Z_95, Z_95], shown[f"{name}_std"])).clip(0, 1)
        axis.barh(rows, shares, height=0.38, color=colour, label=meaning)
        axis.hlines(rows, low, high, color="black", linewidth=1)
        for row, share, end in zip(rows, shares, high, strict=True):
            axis.text(end, row, f" {share:.1%}", va="center", fontsize="small", color=DARK_GREY)
    name_rows(axis, list(shown.index))
    if len(shown) < len(indices):
        rest = "smaller" if len(shown) < len(active) else "zero"
        axis.set_ylabel(f"{len(shown)} of {len(indices)} inputs; the rest are {rest}", fontsize="small")
    right = axis.dataLim.x1
    axis.set(xlim=(0, 1.12 * right), xlabel="Share of the variance, with 95% intervals")
    axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0 if right > 0.2 else None))
    axis.set_ylim(bottom=len(shown) - 0.5 + 0.12 * len(shown))  # Room for the legend below the bars.
    axis.legend(loc="lower right", ncols=2, fontsize="small", frameon=False, borderaxespad=0.1)
    return axis
