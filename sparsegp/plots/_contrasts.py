"""What moving the inputs between their quantiles does: all together, each alone, and a pair."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from sparsegp._checks.vectors import Z_95
from sparsegp._checks.words import listed
from sparsegp._data.inputs import column_numbers
from sparsegp.plots._canvas import (
    BLUE,
    DARK_GREY,
    MAX_INPUTS,
    PALETTE,
    PLAIN,
    label,
    name_rows,
    panels,
    rows_shown,
    say,
)
from sparsegp.plots._rows import PlotRows

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator

_QUARTILES = (0.25, 0.5, 0.75)
_GRID_POINTS = 20
_NONE = "No numeric input selected"


def plot_joint_effect(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    *,
    inputs: Sequence[str | int] | None = None,
    quantiles: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
    target: str | None = None,
    of_class: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the change in the response as the inputs move together from their medians to other quantiles.

    Each point is a `contrast` with its 95% interval. The other columns stay at their medians, or at their
    commonest levels.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    X : array-like or data frame of shape (n, p)
        Rows that set the quantiles.
    inputs : sequence of names or positions, optional
        The numeric inputs to move. By default the selected ones and all in `credible_sets`, but no covariate.
    quantiles : sequence of float
        Each between 0 and 1.
    target : str, optional
        The response's name.
    of_class : label, optional
        The class whose probability is drawn. By default the last.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    shares = np.asarray(quantiles, dtype=float)
    if shares.ndim != 1 or not (len(shares) and ((shares >= 0) & (shares <= 1)).all()):
        raise ValueError(f"quantiles must be a list of numbers from 0 to 1, got {quantiles!r}")
    moves = _Moves(estimator, X, inputs, target, of_class, with_look_alikes=True)
    (axis,) = panels(ax, (5.6, 4))
    if not moves.columns:
        say(axis, _NONE)
        return axis
    mean, std = moves.contrast(np.stack([moves.at(share) for share in shares]), moves.at(0.5))
    axis.axhline(0, color=DARK_GREY, linewidth=0.8, linestyle="--")
    axis.errorbar(shares, mean, Z_95 * std, fmt="o", color=BLUE)
    axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.set(xlabel="Percentile of all the inputs", title="The inputs moved together")
    axis.set_ylabel(f"{moves.response}, less that at the medians", **PLAIN)
    return axis


def plot_single_effects(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    *,
    inputs: Sequence[str | int] | None = None,
    max_inputs: int = MAX_INPUTS,
    target: str | None = None,
    of_class: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the change in the response as each input alone moves from its lower to its upper quartile.

    Each has three contrasts with their 95% intervals: with the other inputs at their lower quartiles, their
    medians and their upper quartiles. Where those differ, it acts together with some of the others.

    Parameters
    ----------
    estimator, X, target, of_class, ax
        As for `plot_joint_effect`.
    inputs : sequence of names or positions, optional
        By default the selected numeric ones but the covariates.
    max_inputs : int
        The most inputs to draw.
    """
    moves = _Moves(estimator, X, inputs, target, of_class)
    shown = moves.columns[: rows_shown(len(moves.columns), max_inputs)]
    (axis,) = panels(ax, (6.4, max(3.0, 1.6 + 0.45 * len(shown))))
    if not shown:
        say(axis, _NONE)
        return axis
    is_own = np.arange(moves.rows.X.shape[1]) == np.array(shown)[:, None]
    ends = [
        np.concatenate([np.where(is_own, moves.at(end), moves.at(share)) for share in _QUARTILES])
        for end in (_QUARTILES[-1], _QUARTILES[0])
    ]
    means, stds = moves.contrast(*ends).reshape(2, len(_QUARTILES), -1)
    axis.axvline(0, color=DARK_GREY, linewidth=0.8, linestyle="--")
    for i, (share, mean, std) in enumerate(zip(_QUARTILES, means, stds, strict=True)):
        places = np.arange(len(shown)) + 0.22 * (i - 1)
        axis.errorbar(
            mean, places, xerr=Z_95 * std, fmt="osD"[i], color=PALETTE[i], label=f"{share:.0%}", ms=4
        )
    name_rows(axis, [estimator.variable_names()[j] for j in shown])
    axis.legend(title="The others at", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    axis.set_title("Each input moved alone")
    axis.set_xlabel(f"{moves.response} at its upper quartile, less that at its lower", **PLAIN)
    return axis


def plot_surface(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    *,
    inputs: Sequence[str | int] | None = None,
    target: str | None = None,
    of_class: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the change in the response from the medians, over two inputs, with the others held there.

    Hatching marks where the 95% interval holds zero, and the dots are rows of ``X``.

    Parameters
    ----------
    estimator, X, target, of_class, ax
        As for `plot_joint_effect`.
    inputs : two names or positions, optional
        By default the strongest of `interactions`, or else the two most important inputs.
    """
    moves, names = _Moves(estimator, X, inputs, target, of_class), estimator.variable_names()
    if inputs is not None and len(moves.columns) != 2:
        raise ValueError(f"inputs must name two different inputs, got {inputs!r}")
    (axis,) = panels(ax, (5.8, 4.4))
    if len(moves.columns) < 2:
        say(axis, "A surface needs two numeric inputs")
        return axis
    pairs = (pair for pair in estimator._inference.interactions if set(pair) <= set(moves.columns))
    pair = list(next(pairs, moves.columns[:2])) if inputs is None else moves.columns
    low, high = moves.at(0.02)[pair], moves.at(0.98)[pair]
    # A rare value lies outside those quantiles.
    low, high = np.where(low < high, [low, high], [moves.at(0)[pair], moves.at(1)[pair]])
    grid = np.meshgrid(*np.linspace(low, high, _GRID_POINTS).T)
    queries = np.tile(moves.at(0.5), (_GRID_POINTS**2, 1))
    queries[:, pair] = np.column_stack([side.ravel() for side in grid])
    mean, std = moves.contrast(queries, moves.at(0.5)).reshape(2, _GRID_POINTS, -1)
    reach = max(np.abs(mean).max(), 1e-300)
    filled = axis.contourf(*grid, mean, levels=12, cmap="RdBu_r", vmin=-reach, vmax=reach)
    axis.contourf(*grid, np.abs(mean) - Z_95 * std, [-np.inf, 0], colors="none", hatches=["//"])
    axis.scatter(*moves.rows.X[moves.rows.drawn][:, pair].T, s=4, color="black", alpha=0.35, linewidths=0)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axis.set_xlabel(label(names[pair[0]]), **PLAIN)
    axis.set_ylabel(label(names[pair[1]]), **PLAIN)
    axis.figure.colorbar(filled, ax=axis).set_label(f"{moves.response}, less that at the medians", **PLAIN)
    return axis


class _Moves:
    """The numeric ``columns`` that a plot moves, from a typical row."""

    def __init__(
        self,
        estimator: SparseProjectionEstimator,
        X: ArrayLike,
        inputs: Sequence[str | int] | None,
        target: str | None,
        of_class: Any,
        with_look_alikes: bool = False,
    ) -> None:
        self.rows = rows = PlotRows(estimator, X, None)
        names, classes = estimator.variable_names(), list(rows.classes)
        dates = estimator._fitted.dates
        is_known = ~np.isnan(rows.X).all(axis=0)
        if inputs is None:
            importance = estimator.importance()["importance"].to_numpy()
            ranked = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance >= 0)].tolist()
            if with_look_alikes:  # Left behind, an input's twin would leave its whole effect in doubt.
                ranked += [names.index(name) for own in estimator.credible_sets() for name in own]
            self.columns = [
                j for j in dict.fromkeys(ranked) if j not in {*rows.levels, *dates} and is_known[j]
            ]
        else:
            wanted = [inputs] if isinstance(inputs, str) else inputs
            self.columns = list(dict.fromkeys(column_numbers("inputs", [own], names)[0] for own in wanted))
            if others := [names[j] for j in self.columns if j in rows.levels or not is_known[j]]:
                raise ValueError(f"inputs holds {listed(others)}, but only a column of numbers has quantiles")
        if of_class is not None and of_class not in classes:
            raise ValueError(f"of_class={of_class!r} is not one of the estimator's classes")
        self._class = len(classes) - 1 if of_class is None else classes.index(of_class)
        self.response = rows.name_response(target, self._class)

    def at(self, share: float) -> np.ndarray:
        """The typical row, with each of ``columns`` at this quantile."""
        row = self.rows.typical.copy()
        row[self.columns] = np.nanquantile(self.rows.X[:, self.columns], share, axis=0)
        return row

    def contrast(self, X1: np.ndarray, X0: np.ndarray) -> np.ndarray:
        """A row of means and a row of standard deviations, with a column for each row of ``X1``."""
        estimator, (first, second) = self.rows.estimator, np.broadcast_arrays(X1, X0)
        found = estimator._contrast_rows(first[:, None], second[:, None])
        if len(self.rows.classes) == 2 and not self._class:
            found[0] *= -1
        return found[..., self._class if found.shape[-1] > 1 else 0]
