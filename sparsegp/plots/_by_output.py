"""Which inputs move which outputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from sparsegp.plots._canvas import MAX_INPUTS, PLAIN, height_for, label, name_rows, panels, rows_shown

if TYPE_CHECKING:
    from sparsegp.estimator import SparseProjectionRegressor

_MAX_NAMED = 24


def plot_outputs(
    estimator: SparseProjectionRegressor, *, max_inputs: int = MAX_INPUTS, ax: Axes | None = None
) -> Axes:
    """Draw the probability that each input matters to each output, with a dot where it is selected.

    Parameters
    ----------
    estimator : SparseProjectionRegressor
        Fitted to several outputs.
    max_inputs : int
        The most rows to draw: the inputs of most outputs first, and then the likeliest of the rest.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    chances, selected = estimator.importance_by_output(), estimator.importance_by_output("selected")
    order = np.lexsort([-chances.sum(axis=1), -selected.sum(axis=1)])[: rows_shown(len(chances), max_inputs)]
    count = chances.shape[1]
    (axis,) = panels(ax, (min(4 + 0.35 * count, 11), height_for(len(order)) + 0.6))
    image = axis.imshow(
        chances.iloc[order], cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    rows, columns = np.nonzero(selected.iloc[order].to_numpy())
    axis.scatter(columns, rows, s=min(30, 900 / count), color="white", edgecolors="black", linewidths=0.5)
    named = range(0, count, -(-count // _MAX_NAMED))
    names = [label(chances.columns[k], 20) for k in named]
    axis.set_xticks(named, names, rotation=45, ha="right", rotation_mode="anchor", **PLAIN)
    name_rows(axis, list(chances.index[order]))
    axis.figure.colorbar(image, ax=axis, label="Probability that it matters")
    shown = f" (top {len(order)} of {len(chances)})" * (len(order) < len(chances))
    axis.set_title(f"Inputs{shown} by outputs. A dot is selected.")
    return axis
