"""The fitted response over the leading projected directions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegp._checks.vectors import finite_vector
from sparsegp._solution.predictions import Bands, bands
from sparsegp.plots._canvas import BLUE, DARK_GREY, PLAIN, Panels, label, panels, say, spread_rows

if TYPE_CHECKING:
    from sparsegp.estimator import SparseProjectionRegressor


def plot_response(
    estimator: SparseProjectionRegressor,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    n_directions: int = 1,
    target: str | None = None,
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """Draw the response and its uncertainty over the leading directions, the others held at their means.

    Parameters
    ----------
    estimator : SparseProjectionRegressor
        A fitted estimator.
    X : array-like of shape (n, p)
        Rows that set the range. At most 1,000 are drawn.
    y : array-like of shape (n,), optional
        Observations to draw around the curve, less the fitted effect of the other directions.
    n_directions : {1, 2}
        A curve with 95% bands, or two maps: the mean and its standard deviation.
    target : str, optional
        The response's name. By default that of ``y``, if it is a named series.
    ax : Axes, or two with ``n_directions=2``, optional

    Returns
    -------
    Axes, or an array of two with ``n_directions=2``
    """
    if n_directions not in (1, 2):
        raise ValueError(f"n_directions must be 1 or 2, got {n_directions!r}")
    Z = np.asarray(estimator.project(X))
    if n_directions == 2 and estimator.rank_ == 1:
        raise ValueError("the model has one direction, so use n_directions=1")
    name = label(target or getattr(y, "name", None) or "Response")
    observed = None if y is None else finite_vector(y, "y")
    if observed is not None and len(observed) != len(Z):
        raise ValueError(f"X has {len(Z)} rows but y has {len(observed)}")
    axes = panels(ax, (6.4 if n_directions == 1 else 10.5, 4.2), (1, n_directions))
    if estimator.rank_ == 0:
        for axis in axes:
            say(axis, "No input selected:\nthe prediction is a constant")
    elif n_directions == 1:
        _draw_curve(axes[0], estimator, Z, observed, name)
    else:
        _draw_maps(axes, estimator, Z, name)
    return axes[0] if n_directions == 1 else axes


def _draw_curve(
    ax: Axes, estimator: SparseProjectionRegressor, Z: np.ndarray, y: np.ndarray | None, target: str
) -> None:
    grid = np.linspace(Z[:, :1].min(axis=0), Z[:, :1].max(axis=0), 200)
    mean, _, for_mean, for_new = _predict_at(estimator, grid)
    title, unit = _direction_axis(estimator, 0)
    x = grid[:, 0] / unit
    ax.plot(x, mean, color=BLUE, label="Mean", zorder=3)
    for (low, high), alpha, meaning in [(for_mean, 0.3, "the mean"), (for_new, 0.12, "a new observation")]:
        ax.fill_between(x, low, high, color=BLUE, alpha=alpha, linewidth=0, label=f"95% for {meaning}")
    if y is not None:
        rows = spread_rows(len(Z))
        points, meaning = y[rows], "Data"
        if estimator.rank_ > 1:
            others = _predict_at(estimator, Z[rows])[0] - _predict_at(estimator, Z[rows, :1])[0]
            points, meaning = points - others, "Data, less the other directions"
        ax.scatter(Z[rows, 0] / unit, points, s=7, color=DARK_GREY, alpha=0.5, linewidths=0, label=meaning)
    ax.set_xlabel(title, **PLAIN)
    ax.set_ylabel(target, **PLAIN)
    ax.set_title("Response" if estimator.rank_ == 1 else f"Response along direction 1 of {estimator.rank_}")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))  # Room for the legend above the data.
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False, columnspacing=1)


def _draw_maps(axes: np.ndarray, estimator: SparseProjectionRegressor, Z: np.ndarray, target: str) -> None:
    first, second = np.meshgrid(*np.linspace(Z[:, :2].min(axis=0), Z[:, :2].max(axis=0), 50).T)
    mean, latent_std, *_ = _predict_at(estimator, np.column_stack([first.ravel(), second.ravel()]))
    (x_title, x_unit), (y_title, y_unit) = _direction_axis(estimator, 0), _direction_axis(estimator, 1)
    points = Z[spread_rows(len(Z)), :2] / [x_unit, y_unit]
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


def _predict_at(estimator: SparseProjectionRegressor, leading: np.ndarray) -> Bands:
    """The predictions where Sx starts with ``leading``."""
    offsets = np.zeros((len(leading), estimator.rank_))
    offsets[:, : leading.shape[1]] = leading - (estimator.projection_ @ estimator.x_mean_)[: leading.shape[1]]
    # The model sees x only through Sx, so any x with that projection serves.
    inverse = np.linalg.pinv(estimator.projection_ * estimator.x_scale_)
    X = estimator.x_mean_ + offsets @ inverse.T * estimator.x_scale_
    return bands(estimator._fitted, X, estimator.predictor)


def _direction_axis(estimator: SparseProjectionRegressor, direction: int) -> tuple[str, float]:
    """An axis title and the divisor of Sx. A direction of one input is shown in that input's units."""
    weights = np.abs(estimator.projection_[direction] * estimator.x_scale_)
    used = np.argsort(-weights)[: np.count_nonzero(weights)]
    names = estimator.variable_names()
    if len(used) == 1:
        return label(names[used[0]]), float(estimator.projection_[direction, used[0]])
    listed = ", ".join(label(names[column], 14) for column in used[:3])
    more = f" and {len(used) - 3} more" if len(used) > 3 else ""
    return f"Direction {direction + 1} ({listed}{more})", 1.0
