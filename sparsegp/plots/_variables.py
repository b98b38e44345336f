"""How strong the case for each variable is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sparsegp._data.inputs import from_tensor
from sparsegp.plots._canvas import (
    BLUE,
    DARK_GREY,
    GREY,
    MAX_INPUTS,
    height_for,
    name_rows,
    panels,
    rows_shown,
)

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator


def plot_importance(
    estimator: SparseProjectionEstimator, *, max_inputs: int = MAX_INPUTS, ax: Axes | None = None
) -> Axes:
    """Draw what the fit loses without each selected input, and what each rejected one lacked.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    max_inputs : int
        The most bars to draw: selected inputs first, then the nearest misses.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    table = estimator.importance()
    table = table.drop(table.index[estimator._outputs()[0]._fitted.adjusted]).sort_values(
        ["selected", "importance", "shortfall"], ascending=[False, False, True]
    )
    shown = table.iloc[: rows_shown(len(table), max_inputs)]
    selected = shown["selected"].to_numpy()
    values = np.where(selected, shown["importance"], -shown["shortfall"])
    (axis,) = panels(ax, (6.4, height_for(len(shown))))
    for is_selected, colour, meaning in [
        (True, BLUE, "Selected: loss if removed"),
        (False, GREY, "Rejected: gap to being selected"),
    ]:
        rows = np.flatnonzero((selected == is_selected) & np.isfinite(values))
        if len(rows):
            bars = axis.barh(rows, values[rows], color=colour, label=meaning)
            lengths = values[rows] if is_selected else -values[rows]
            texts = [f"{length:,.0f}" if length >= 100 else f"{length:z.1f}" for length in lengths]
            axis.bar_label(bars, texts, padding=3, fontsize="small", color=DARK_GREY)
    for row in np.flatnonzero(~np.isfinite(values)):
        axis.text(0, row, " excluded or constant", va="center", fontsize="small", color=DARK_GREY)
    axis.axvline(0, color="black", linewidth=0.8)
    axis.spines["left"].set_visible(False)
    axis.use_sticky_edges = False
    axis.margins(x=0.14)
    name_rows(axis, list(shown.index))
    axis.set_title(_title("Importance", len(shown), len(table)))
    if selected.any():
        axis.set_xlabel("Log-likelihood")
        axis.legend(loc="lower right", fontsize="small", frameon=False)
    else:  # The bars then fill the axes, and leave no room for a legend.
        axis.set_xlabel("No input selected: each one's gap in log-likelihood")
    return axis


def plot_frequency(frequencies: pd.Series, *, max_inputs: int = MAX_INPUTS, ax: Axes | None = None) -> Axes:
    """Draw how often each input was selected, most often first.

    Parameters
    ----------
    frequencies : Series
        Shares between 0 and 1 by name, from :func:`sparsegp.stability.stability_selection`.
    max_inputs : int
        The most bars to draw.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    ordered = pd.Series(from_tensor(frequencies), dtype=float).sort_values(ascending=False, kind="stable")
    if ordered.empty or not ordered.between(0, 1).all():
        raise ValueError("frequencies must hold one share between 0 and 1 for each input")
    shown = ordered.iloc[: rows_shown(len(ordered), max_inputs)]
    (axis,) = panels(ax, (6.4, height_for(len(shown))))
    bars = axis.barh(range(len(shown)), shown, color=BLUE)
    axis.bar_label(bars, [f"{share:.0%}" for share in shown], padding=3, fontsize="small", color=DARK_GREY)
    name_rows(axis, list(shown.index))
    axis.set(xlim=(0, 1.12), xticks=np.linspace(0, 1, 5), xlabel="Subsamples that selected the input")
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.set_title(_title("Selection frequency", len(shown), len(ordered)))
    return axis


def _title(subject: str, n_shown: int, n_inputs: int) -> str:
    return subject if n_shown == n_inputs else f"{subject} (top {n_shown} of {n_inputs} inputs)"
