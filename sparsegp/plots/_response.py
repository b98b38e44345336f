"""The fitted response over the leading projected directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegp._solution.predictions import Bands, bands
from sparsegp.plots._canvas import BLUE, DARK_GREY, PLAIN, Panels, checked_directions, label, panels, say
from sparsegp.plots._effects import draw_effect
from sparsegp.plots._rows import Rows
from sparsegp.plots._scales import keep_in_view, spread_out

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator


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

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    X : array-like of shape (n, p)
        Rows that set the range. At most 1,000 are drawn.
    y : array-like of shape (n,), optional
        Observations to draw around the curve, less the fitted effect of the other directions.
    n_directions : {1, 2}
        A curve with 95% bands, or two maps: the mean and its standard deviation.
    directions : one or two ints, optional
        The rows of ``projection_`` to draw, from 0, in place of the first ``n_directions``.
    target : str, optional
        The response's name. By default that of ``y``, if it is a named series.
    ax : Axes, or two with ``n_directions=2``, optional

    Returns
    -------
    Axes, or an array of two with ``n_directions=2``
    """
    n_directions = n_directions if directions is None else len(directions)
    if n_directions not in (1, 2):
        raise ValueError(f"n_directions must be 1 or 2, got {n_directions!r}")
    rows = Rows(estimator, X, y)
    estimator._fitted.require_one_response("plot_response")
    if n_directions == 2 and estimator.rank_ == 1:
        raise ValueError("the model has one direction, so use n_directions=1")
    shown = [0, 1][:n_directions] if directions is None else checked_directions(directions, estimator.rank_)
    name = rows.name_response(target or getattr(y, "name", None))
    axes = panels(ax, (6.4 if n_directions == 1 else 10.5, 4.2), (1, n_directions))
    used = np.flatnonzero(estimator.projection_[shown[0]]) if estimator.rank_ else np.zeros(0, dtype=int)
    if not estimator.get_support().any():
        for axis in axes:
            say(axis, "No input selected")
    elif n_directions == 2:
        _draw_maps(axes, rows, shown, name)
    elif len(used) == 1 and used[0] in rows.levels:  # Nothing lies between two levels.
        draw_effect(axes[0], rows, int(used[0]), name)
    else:
        _draw_curve(axes[0], rows, shown[0], name)
    return axes[0] if n_directions == 1 else axes


def _draw_curve(ax: Axes, rows: Rows, direction: int, target: str) -> None:
    estimator = rows.estimator
    title, unit = _direction_axis(estimator, direction)
    values = _projected(rows, [direction])[:, 0] / unit
    x, scale = spread_out(ax, values, 200)
    mean, _, for_mean, for_new = _predict_at(rows, [direction], unit * x[:, None])
    ax.plot(x, mean, color=BLUE, label="Mean", zorder=3)
    shades = [(for_mean, 0.3, "the mean"), (for_new, 0.12, "a new observation")]
    for (low, high), alpha, meaning in shades[: 1 if len(rows.classes) else 2]:
        ax.fill_between(x, low, high, color=BLUE, alpha=alpha, linewidth=0, label=f"95% for {meaning}")
    if rows.y is not None:
        # A row that lacks one of the direction's inputs has no place along it.
        placed = ~np.isnan(rows.X[rows.drawn][:, estimator.projection_[direction] != 0]).any(axis=1)
        at, points, meaning = values[rows.drawn][placed], rows.y[rows.drawn][placed], "Data"
        if estimator.rank_ > 1:
            points = np.interp(at, x, mean) + rows.residuals[placed]
            meaning = "Data, less the other directions"
        ax.scatter(at, points, s=7, color=DARK_GREY, alpha=0.5, linewidths=0, label=meaning)
        keep_in_view(ax, at, points, np.append(mean, np.quantile(for_new, [0.1, 0.9])))
    ax.set_xlabel(title + scale, **PLAIN)
    ax.set_ylabel(target, **PLAIN)
    along = f" along direction {direction + 1} of {estimator.rank_}" * (estimator.rank_ > 1)
    ax.set_title(f"Response{along}")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))  # Room for the legend above the data.
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False, columnspacing=1)


def _draw_maps(axes: np.ndarray, rows: Rows, directions: list[int], target: str) -> None:
    Z = _projected(rows, directions)
    first, second = np.meshgrid(*np.linspace(Z.min(axis=0), Z.max(axis=0), 50).T)
    mean, latent_std, *_ = _predict_at(rows, directions, np.column_stack([first.ravel(), second.ravel()]))
    (x_title, x_unit), (y_title, y_unit) = (_direction_axis(rows.estimator, row) for row in directions)
    points = Z[rows.drawn] / [x_unit, y_unit]
    for ax, values, colours, title, scale in [
        (axes[0], mean, "viridis", "Mean response", target),
        (axes[1], latent_std, "cividis", "Uncertainty of the mean", "Standard deviation"),
    ]:
        filled = ax.contourf(first / x_unit, second / y_unit, values.reshape(first.shape), 12, cmap=colours)
        ax.scatter(*points.T, s=7, color="white", edgecolors="black", linewidths=0.3)
        ax.figure.colorbar(filled, ax=ax).set_label(scale, **PLAIN)
        ax.set_xlabel(x_title, **PLAIN)
        ax.set_ylabel(y_title, **PLAIN)
        ax.set_title(title)


def _projected(rows: Rows, directions: list[int]) -> np.ndarray:
    estimator, X = rows.estimator, rows.X
    return np.asarray(np.where(np.isnan(X), estimator.x_mean_, X) @ estimator.projection_[directions].T)


def _predict_at(rows: Rows, directions: list[int], values: np.ndarray) -> Bands:
    """The predictions where these rows of Sx have ``values``, and the others their means."""
    estimator = rows.estimator
    S, centre, scale = estimator.projection_, estimator.x_mean_, estimator.x_scale_
    offsets = np.zeros((len(values), len(S)))
    offsets[:, directions] = values - S[directions] @ centre
    # Of all x with that projection, take the one most like the data. A trend is unsure of the others.
    used = S.any(axis=0)
    sample, weights = np.nan_to_num((rows.X[rows.drawn] - centre) / scale)[:, used], (S * scale)[:, used]
    lengths = np.linalg.norm(weights, axis=1).clip(1e-300)
    weights = weights / lengths[:, None]
    links = weights @ sample.T @ sample / len(sample) + 1e-9 * weights
    X = np.tile(centre, (len(values), 1))
    X[:, used] += offsets / lengths @ np.linalg.pinv(links @ weights.T) @ links * scale[used]
    for column, levels in rows.levels.items():
        if not S[directions, column].any():
            X[:, column] = rows.typical[column]
        elif np.count_nonzero(S[S[:, column] != 0], axis=1).max() == 1:
            X[:, column] = X[:, column].round().clip(0, len(levels) - 1)
    return bands(estimator._fitted, X, estimator.predictor)


def _direction_axis(estimator: SparseProjectionEstimator, direction: int) -> tuple[str, float]:
    """An axis title and the divisor of Sx. A direction of one input is shown in that input's units."""
    weights = np.abs(estimator.projection_[direction] * estimator.x_scale_)
    used = np.argsort(-weights)[: np.count_nonzero(weights)]
    names = estimator.variable_names()
    if len(used) == 1:
        return label(names[used[0]]), float(estimator.projection_[direction, used[0]])
    listed = ", ".join(label(names[column], 14) for column in used[:3])
    more = f" and {len(used) - 3} more" if len(used) > 3 else ""
    return f"Direction {direction + 1} ({listed}{more})", 1.0
