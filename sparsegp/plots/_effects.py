"""The effect of each leading input, averaged over the others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegp._checks.words import counted
from sparsegp._data.inputs import column_numbers
from sparsegp._solution.predictions import bands
from sparsegp.plots._canvas import (
    BLUE,
    DARK_GREY,
    PALETTE,
    PLAIN,
    Panels,
    label,
    panels,
    rows_shown,
    say,
    spread_rows,
)
from sparsegp.plots._dates import find_turn, write_dates
from sparsegp.plots._rows import PlotRows
from sparsegp.plots._scales import keep_in_view, spread_out

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator

MAX_EFFECTS = 6
# A panel costs a prediction, with its variance, for each averaged row at each point of the grid.
_AVERAGED_ROWS, _GRID_POINTS, _ROWS_TO_RANK_LEVELS = 30, 30, 3
_MAX_LEVELS = 12


def plot_effects(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    inputs: Sequence[str | int] | None = None,
    max_inputs: int = MAX_EFFECTS,
    target: str | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Draw the partial dependence on each leading input, in order of importance.

    A curve is the mean prediction for 30 rows of ``X`` as one input varies, and its band is the mean of their
    95% bands. A category has a point and a bar for each level, or for the 12 most telling ones.
    A date that acts by a cycle is drawn over one turn of its largest.
    A classifier's curve is the probability of its second class. With more classes, each has a curve.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    X : array-like or data frame of shape (n, p)
        Rows that set the ranges. At most 1,000 are drawn.
    y : array-like of shape (n,), optional
        Adds the partial residuals: each row's residual, drawn from the curve. A class has none.
    inputs : sequence of names or positions, optional
        The inputs to draw, in place of the leading ones.
    max_inputs : int
        How many leading inputs to draw.
    target : str, optional
        The response's name. By default that of ``y``, if it is a named series.
    ax : one Axes for each input drawn, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    array of Axes, with one for a model that has no input
    """
    rows, names = PlotRows(estimator, X, y), estimator.variable_names()
    if inputs is None:
        ranked = np.argsort(-estimator.importance()["importance"].to_numpy(), kind="stable")  # NaN is last.
        columns = ranked[: rows_shown(int(estimator.get_support().sum()), max_inputs)].tolist()
    else:
        wanted = [inputs] if isinstance(inputs, str) else inputs
        columns = [column_numbers("inputs", [name], names)[0] for name in wanted]
    axes = _grid(ax, max(len(columns), 1))
    if not columns:
        say(axes[0], "No input selected")
    for axis, column in zip(axes, columns, strict=False):
        draw_effect(axis, rows, column, rows.name_response(target or getattr(y, "name", None)))
    return axes


def _grid(ax: Panels | None, count: int) -> np.ndarray:
    if ax is not None:
        return panels(ax, (0, 0), (1, count))
    height = math.ceil(count / 3)
    width = math.ceil(count / height)
    axes = panels(None, (3.8 * width, 3.2 * height), (height, width))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def draw_effect(ax: Axes, rows: PlotRows, column: int, target: str) -> None:
    name, values = label(rows.estimator.variable_names()[column], 32), rows.X[:, column]
    ax.set_title(name, **PLAIN)
    if np.isnan(values).all():
        say(ax, "These rows have no value of it")
        return
    ax.set_ylabel(target, **PLAIN)
    (_draw_levels if column in rows.levels else _draw_curve)(ax, rows, column)
    if len(rows.classes):
        ax.set_ylim(-0.03, 1.03)


def _draw_curve(ax: Axes, rows: PlotRows, column: int) -> None:
    values, solution = rows.X[:, column], rows.estimator._fitted
    gaps, turn = np.isnan(values), find_turn(solution, column)
    if turn is not None:
        values, grid, scale = turn.locate(np.floor(values) if turn.days > 1 else values), turn.places, ""
        ax.set_xticks(list(turn.ticks), list(turn.ticks.values()))
    elif column in solution.dates:
        grid, scale = np.linspace(np.nanmin(values), np.nanmax(values), _GRID_POINTS), ""
        write_dates(ax)
    else:
        grid, scale = spread_out(ax, values[~gaps], _GRID_POINTS)
    if turn is None and len(distinct := np.unique(values[~gaps])) <= _GRID_POINTS // 2:
        grid = distinct  # The data say nothing of what lies between settings.
    words = [scale.strip(" ()"), f"missing in {counted(gaps.sum(), 'row')}" * bool(gaps.any())]
    ax.set_xlabel("; ".join(filter(None, words)), fontsize="small", color=DARK_GREY)
    if len(rows.classes) > 2:
        _draw_classes(ax, rows, column, grid, grid, "o-" if len(grid) < _GRID_POINTS else "-")
        return
    mean, low, high = _dependence(rows, column, grid)
    ax.plot(grid, mean, "o-" if len(grid) < _GRID_POINTS else "-", color=BLUE, markersize=4, zorder=3)
    ax.fill_between(grid, low, high, color=BLUE, alpha=0.25, linewidth=0)
    fitted = np.r_[mean, np.median(low), np.median(high)]
    if column in [solution.selected[position] for position in solution.informative_gaps]:
        fitted = np.append(fitted, _dependence(rows, column, np.array([np.nan]))[0])
        ax.axhline(fitted[-1], color=BLUE, linestyle=":", label="Where it is missing")
        ax.legend(fontsize="small", frameon=False)
    at = values[rows.drawn]
    _draw_residuals(ax, rows, at, np.interp(at, grid, mean), fitted)


def _draw_levels(ax: Axes, rows: PlotRows, column: int) -> None:
    values, levels = rows.X[:, column], rows.levels[column]
    codes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(codes) > _MAX_LEVELS:
        ax.set_xlabel(
            f"the {_MAX_LEVELS} most telling of {len(codes):,} levels", size="small", color=DARK_GREY
        )
        queries = _varied(rows, column, codes, _ROWS_TO_RANK_LEVELS)
        effects = rows.mean_at(queries).reshape(len(codes), -1).mean(axis=1)
        # A level tells by its share of the variance that the input explains.
        shares = counts * (effects - np.average(effects, weights=counts)) ** 2
        codes = codes[np.argsort(-shares, kind="stable")[:_MAX_LEVELS]]
    if len(rows.classes) > 2:
        _draw_classes(ax, rows, column, codes, np.arange(len(codes)), "o")
        _name_levels(ax, [levels[int(code)] for code in codes])
        return
    found = _dependence(rows, column, codes)
    order = np.argsort(found[0], kind="stable")
    codes, (mean, low, high), places = codes[order], found[:, order], np.arange(len(codes))
    ax.plot(places, mean, "o", color=BLUE, markersize=5, zorder=3)
    ax.vlines(places, low, high, color=BLUE, linewidth=2, zorder=3)
    _name_levels(ax, [levels[int(code)] for code in codes])
    matches = values[rows.drawn, None] == codes
    at = np.where(matches.any(axis=1), matches.argmax(axis=1), np.nan)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(at))
    _draw_residuals(ax, rows, at + jitter, np.interp(at, places, mean), np.r_[low, high])


def _name_levels(ax: Axes, levels: list[str]) -> None:
    names = [label(level or "(blank)", 15) for level in levels]
    is_tight = len(names) * max(map(len, names)) > 30
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_tight else {}
    ax.set_xticks(np.arange(len(names)), names, fontsize="small", **slant, **PLAIN)
    ax.set_xlim(-0.6, len(names) - 0.4)


def _draw_classes(
    ax: Axes, rows: PlotRows, column: int, grid: np.ndarray, places: np.ndarray, style: str
) -> None:
    """The probability of each class, or of as many as have colours, choosing those that change most."""
    chances = rows.probabilities_at(_varied(rows, column, grid, _AVERAGED_ROWS))
    curves = chances.reshape(len(grid), -1, len(rows.classes)).mean(axis=1).T
    shown = np.sort(np.argsort(-np.ptp(curves, axis=1), kind="stable")[: len(PALETTE)])
    lines = [
        ax.plot(places, curves[i], style, color=own, markersize=4)[0]
        for i, own in zip(shown, PALETTE, strict=False)
    ]
    legend = ax.legend(lines, [label(rows.classes[i], 14) for i in shown], fontsize="x-small", framealpha=0.6)
    for text in legend.get_texts():
        text.set(**PLAIN)


def _draw_residuals(
    ax: Axes, rows: PlotRows, at: np.ndarray, effects: np.ndarray, fitted: np.ndarray
) -> None:
    """``at`` is NaN for a row that has no place in the panel."""
    if rows.y is not None:
        placed = ~np.isnan(at)
        points = (effects + rows.residuals)[placed]
        ax.scatter(at[placed], points, s=7, color=DARK_GREY, alpha=0.4, linewidths=0)
        keep_in_view(ax, at[placed], points, fitted)


def _dependence(rows: PlotRows, column: int, grid: np.ndarray) -> np.ndarray:
    """Rows of means, lower ends and upper ends."""
    estimator = rows.estimator
    found = bands(estimator._fitted, _varied(rows, column, grid, _AVERAGED_ROWS), estimator.predictor)
    return np.asarray(np.vstack([found.mean, found.for_mean]).reshape(3, len(grid), -1).mean(axis=2))


def _varied(rows: PlotRows, column: int, grid: np.ndarray, n_rows: int) -> np.ndarray:
    """The same few rows for each value of the grid. Their gaps are filled, as each would cost many draws."""
    sample = rows.X[rows.drawn[spread_rows(len(rows.drawn), n_rows)]]
    queries = np.tile(np.where(np.isnan(sample), rows.typical, sample), (len(grid), 1))
    values, turn = np.repeat(grid, len(sample)), find_turn(rows.estimator._fitted, column)
    queries[:, column] = values if turn is None else turn.move(queries[:, column], values)
    return queries
