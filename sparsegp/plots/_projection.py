"""The projection S as a heat map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from numpy.typing import ArrayLike
from scipy.linalg import orthogonal_procrustes

from sparsegp._data.inputs import from_tensor
from sparsegp.plots._canvas import (
    MAX_INPUTS,
    Panels,
    checked_directions,
    height_for,
    name_rows,
    panels,
    rows_shown,
    say,
)

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator

_MAX_ANNOTATED_RANK = 8


def plot_projection(
    estimator: SparseProjectionEstimator,
    true_S: ArrayLike | None = None,
    *,
    directions: Sequence[int] | None = None,
    max_inputs: int = MAX_INPUTS,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """Draw S per standard deviation of each input, one input a row. Exact zeros are blank.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    true_S : array-like of shape (rank, p), optional
        A known projection in X's units, drawn beside the estimate. The data fix S only up to a rotation,
        and its scale depends on the kernel, so both are scaled to unit norm and ``true_S`` is rotated to
        lie closest to the estimate.
    directions : sequence of int, optional
        The rows of ``projection_`` to draw, from 0. The inputs that they lack are then left out.
    max_inputs : int
        The most inputs to draw. With more than this, those that are zero throughout are left out first.
    ax : Axes, or two with ``true_S``, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes, or an array of two with ``true_S``
    """
    estimate = estimator._fitted.projection * estimator.x_scale_
    if directions is not None:
        directions = checked_directions(directions, len(estimate))
        estimate = estimate[directions]
    matrices, titles = [estimate], ["Projection S"]
    if true_S is not None:
        truth = np.atleast_2d(np.asarray(from_tensor(true_S), dtype=float))
        if truth.shape[1:] != estimate.shape[1:] or not np.isfinite(truth).all():
            raise ValueError(
                f"true_S must be finite with {estimate.shape[1]} columns, got shape {truth.shape}"
            )
        matrices = _aligned(estimate, truth * estimator.x_scale_)
        titles = ["Estimated S", "True S, rotated to match"]

    weight = np.linalg.norm(np.vstack(matrices), axis=0)
    n_shown = rows_shown(len(weight), max_inputs)
    if n_shown < len(weight) or directions is not None:
        n_shown = min(n_shown, int(np.count_nonzero(weight)))
    shown = np.sort(np.argsort(-weight, kind="stable")[:n_shown])
    names = np.array(estimator.variable_names(), dtype=object)[shown]
    width = 2.6 + len(matrices) * np.clip(0.6 * max(map(len, matrices)), 2.2, 6)
    axes = panels(ax, (width, height_for(n_shown)), (1, len(matrices)))
    limit = max(np.abs(matrix).max(initial=0) for matrix in matrices)
    mesh = None
    for axis, matrix, title in zip(axes, matrices, titles, strict=True):
        axis.set_title(title)
        if not matrix.any():
            say(axis, "No input selected")
            continue
        if mesh is None:
            name_rows(axis, list(names))
            if n_shown < (len(weight) if directions is None else np.count_nonzero(weight)):
                rest = "smaller" if np.count_nonzero(weight) > n_shown else "zero"
                axis.set_ylabel(f"{n_shown} of {len(weight)} inputs; the rest are {rest}", fontsize="small")
        else:
            name_rows(axis, [""] * n_shown)
        mesh = _draw_matrix(axis, matrix[:, shown].T, limit)
        if directions is not None and len(directions) == len(matrix):
            axis.set_xticks(range(1, len(matrix) + 1), [str(row + 1) for row in directions])
    if mesh is not None:
        unit = "Weight per standard deviation" if true_S is None else "Weight, scaled to unit norm"
        axes[-1].figure.colorbar(mesh, ax=axes[-1], label=unit)
    return axes[0] if true_S is None else axes


def _aligned(estimate: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
    estimate, truth = (matrix / (np.linalg.norm(matrix) or 1.0) for matrix in (estimate, truth))
    rank = max(len(estimate), len(truth))
    target, source = (np.pad(matrix, ((0, rank - len(matrix)), (0, 0))) for matrix in (estimate, truth))
    if not (target.any() and source.any()):
        return [estimate, truth]
    rotated = (source.T @ orthogonal_procrustes(source.T, target.T)[0]).T
    return [estimate, np.where(np.abs(rotated) < 1e-12, 0.0, rotated)]


def _draw_matrix(ax: Axes, cells: np.ndarray, limit: float) -> QuadMesh:
    n_inputs, rank = cells.shape
    mesh = ax.pcolormesh(
        np.arange(rank + 1) + 0.5,
        np.arange(n_inputs + 1) - 0.5,
        np.ma.masked_equal(cells, 0),
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        edgecolors="#DDDDDD",
        linewidth=0.5,
    )
    ax.set(xlabel="Direction", xticks=range(1, rank + 1, 1 + rank // 16))
    if rank <= _MAX_ANNOTATED_RANK:
        for row, column in zip(*np.nonzero(cells), strict=True):
            value = cells[row, column]
            colour = "white" if abs(value) > 0.6 * limit else "black"
            text = f"{value:z.2f}" if limit >= 0.1 else f"{value:z.3f}"
            ax.text(column + 1, row, text, ha="center", va="center", color=colour, fontsize="small")
    return mesh
