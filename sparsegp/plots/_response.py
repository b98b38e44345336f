"""The fitted response over the leading projected directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegp._checks.words import some
from sparsegp.plots._canvas import BLUE, DARK_GREY, PLAIN, Panels, checked_directions, label, panels, say
from sparsegp.plots._effects import draw_effect
from sparsegp.plots._rows import PlotRows
from sparsegp.plots._scales import keep_in_view, spread_out
from sparsegp.plots._slices import FEW_VALUES, Slice

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator

# Other effects below this share of the curve's height cannot be seen, so the dots are the data as they are.
_UNSEEN = 0.005


def plot_response(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    n_directions: int = 1,
    directions: Sequence[int] | None = None,
    target: str | None = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """Draw the response and its uncertainty over the leading directions, the others held at their means.

    A category is held at its commonest level, and so is an input whose few values would part the rows into
    clusters along the direction. The title names them.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    X : array-like of shape (n, p)
        Rows that set the range. At most 1,000 are drawn.
    y : array-like of shape (n,), optional
        Observations to draw around the curve, less the fitted effect of all that is held.
    n_directions : {1, 2}
        A curve with 95% bands, or two maps: the mean and its standard deviation.
    directions : one or two ints, optional
        The rows of ``projection_`` to draw, from 0, in place of the first ``n_directions``.
    target : str, optional
        The response's name. By default that of ``y``, if it is a named series.
    ax : Axes, or two with ``n_directions=2``, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes, or an array of two with ``n_directions=2``
    """
    n_directions = n_directions if directions is None else len(directions)
    if n_directions not in (1, 2):
        raise ValueError(f"n_directions must be 1 or 2, got {n_directions!r}")
    rows = PlotRows(estimator, X, y)
    estimator._fitted.require_one_response("plot_response")
    if n_directions == 2 and estimator.rank_ == 1:
        raise ValueError("the model has one direction, so use n_directions=1")
    shown = [0, 1][:n_directions] if directions is None else checked_directions(directions, estimator.rank_)
    name = rows.name_response(target or getattr(y, "name", None))
    name = "Mean rank of the class, from 0" if len(rows.classes) > 2 else name
    axes = panels(ax, (6.4 if n_directions == 1 else 10.5, 4.2), (1, n_directions))
    if not estimator.get_support().any():
        for axis in axes:
            say(axis, "No input selected")
    elif n_directions == 2:
        _draw_maps(axes, Slice(rows, shown), name)
    else:
        _draw_curve(axes[0], Slice(rows, shown), name)
    return axes[0] if n_directions == 1 else axes


def _draw_curve(ax: Axes, cut: Slice, target: str) -> None:
    rows, rank, moving = cut.rows, cut.rows.estimator.rank_, np.flatnonzero(cut.weights[0])
    # Levels and dates have axes of their own.
    if len(moving) == 1 and moving[0] in (*rows.levels, *rows.estimator._fitted.dates):
        draw_effect(ax, rows, int(moving[0]), target)
        return
    title, unit, zero = _describe_axis(cut, 0)
    values = (cut.places[:, 0] - zero) / unit
    x, scale = spread_out(ax, values, 200)
    if has_settings := 1 < len(distinct := np.unique(values)) <= min(FEW_VALUES, len(values) / 3):
        x = distinct  # The data say nothing of what lies between settings.
    mean, _, for_mean, for_new = cut.predict(zero + unit * x[:, None])
    ax.plot(x, mean, "o-" if has_settings else "-", color=BLUE, markersize=4, label="Mean", zorder=3)
    shades = [(for_mean, 0.3, "the mean"), (for_new, 0.12, "a new observation")]
    for (low, high), alpha, meaning in shades[: 1 if len(rows.classes) else 2]:
        ax.fill_between(x, low, high, color=BLUE, alpha=alpha, linewidth=0, label=f"95% for {meaning}")
    if rows.y is not None:
        # A row that lacks one of the direction's inputs has no place along it.
        placed = ~np.isnan(rows.X[rows.drawn][:, moving]).any(axis=1)
        at, observed = values[rows.drawn][placed], rows.y[rows.drawn][placed]
        points = (cut.predict_rows(rows.drawn) + rows.residuals)[placed]
        is_whole = np.allclose(points, observed, rtol=0, atol=_UNSEEN * np.ptp(mean))
        points, meaning = (observed, "Data") if is_whole else (points, "Data, less the other effects")
        ax.scatter(at, points, s=7, color=DARK_GREY, alpha=0.5, linewidths=0, label=meaning)
        keep_in_view(ax, at, points, np.append(mean, np.quantile(for_new, [0.1, 0.9])))
    ax.set_xlabel(title + scale, **PLAIN)
    ax.set_ylabel(target, **PLAIN)
    along = f" along direction {cut.directions[0] + 1} of {rank}" * (rank > 1)
    ax.set_title(f"Response{along}{_describe_held(cut)}", **PLAIN)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))  # Room for the legend above the data.
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False, columnspacing=1)


def _draw_maps(axes: np.ndarray, cut: Slice, target: str) -> None:
    (x_title, y_title), units, zeros = zip(*(_describe_axis(cut, axis) for axis in (0, 1)), strict=True)
    values = (cut.places - zeros) / units
    first, second = np.meshgrid(*np.linspace(values.min(axis=0), values.max(axis=0), 50).T)
    mean, latent_std, *_ = cut.predict(np.column_stack([first.ravel(), second.ravel()]) * units + zeros)
    for ax, heights, colours, title, scale in [
        (axes[0], mean, "viridis", "Mean response", target),
        (axes[1], latent_std, "cividis", "Uncertainty of the mean", "Standard deviation"),
    ]:
        filled = ax.contourf(first, second, heights.reshape(first.shape), 12, cmap=colours)
        ax.scatter(*values[cut.rows.drawn].T, s=7, color="white", edgecolors="black", linewidths=0.3)
        ax.figure.colorbar(filled, ax=ax).set_label(scale, **PLAIN)
        ax.set_xlabel(x_title, **PLAIN)
        ax.set_ylabel(y_title, **PLAIN)
        ax.set_title(title + _describe_held(cut), **PLAIN)


def _describe_axis(cut: Slice, axis: int) -> tuple[str, float, float]:
    """A title, and the unit and the zero of the axis in Sx. One input that moves alone is in its units."""
    estimator, weights = cut.rows.estimator, cut.weights[axis]
    used = np.argsort(-np.abs(weights * estimator.x_scale_))[: np.count_nonzero(weights)]
    names = estimator.variable_names()
    if len(used) == 1:
        return label(names[used[0]]), float(weights[used[0]]), float(cut.origin[axis] - weights @ cut.base)
    listed = some([label(names[column], 14) for column in used], 3)
    return f"Direction {cut.directions[axis] + 1} ({listed})", 1.0, 0.0


def _describe_held(cut: Slice) -> str:
    """Further lines for a title."""
    names, levels, settings = cut.rows.estimator.variable_names(), cut.rows.levels, []
    for column, value in zip(cut.held, cut.base[cut.held], strict=True):
        setting = (levels[column][int(value)] or "(blank)") if column in levels else f"{value:.4g}"
        if column in cut.rows.estimator._fitted.dates:
            setting = str(np.datetime64(int(np.floor(value)), "D"))
        settings.append(f"{label(names[column], 14)} = {label(setting, 14)}")
    moved = "\nas directions with the same inputs move too" * (not cut.holds_others)
    return f"\nat {some(settings, 2)}" * bool(settings) + moved
