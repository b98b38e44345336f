"""The directions of a fit as formulas."""

import math

import numpy as np

from sparsegp._checks.words import counted, some
from sparsegp._search.trend import trend_of
from sparsegp._solution.solution import Solution

_MAX_TERMS, _MAX_CATEGORIES, _MAX_LEVELS, _MAX_DIRECTIONS = 8, 3, 4, 8


def formula(place: int, row: np.ndarray, spreads: np.ndarray, names: list[str]) -> str:
    """One row of the projection, in full."""
    return f"z{place} = {_write_sum(row, spreads, names)}"


def true_directions(projection: np.ndarray) -> list[int]:
    """The rows that combine inputs. The weight of a lone input is only a scale, and reads as an effect."""
    return [i for i, row in enumerate(projection) if np.count_nonzero(row) > 1]


def direction_formulas(solution: Solution, names: list[str]) -> tuple[list[str], list[str]]:
    """A short formula for each true direction, and what a reader must know of the weights."""
    projection, trend, notes = solution.projection, trend_of(solution.model), []
    rows = true_directions(projection)
    if len(rows) > _MAX_DIRECTIONS:
        notes.append(
            f"These are the first {_MAX_DIRECTIONS} of {len(rows)} directions. formulas() has them all."
        )
        rows = rows[:_MAX_DIRECTIONS]
    if categories := [j for j, levels in solution.levels.items() if levels and projection[rows, j].any()]:
        orders = [
            f"{names[j]}: {some([level or '(blank)' for level in solution.levels[j]], _MAX_LEVELS)}"
            for j in categories[:_MAX_CATEGORIES]
        ]
        notes.append(
            "A category's weight is not its effect. It multiplies the position of its level, from 0 "
            f"({'; '.join(orders)})."
        )
    if any(projection[rows, j].any() for j in solution.dates):
        notes.append("A date counts in days since 1970.")
    if 0 in rows and "log trend" in solution.model.additions:
        notes.append("The log trend's weights are its slopes at each input's median.")
    if 0 in rows and len(solution.responses) > 1 and trend:
        notes.append("Each class has its own weights in the trend, and these are their leading direction.")
    names = [repr(name) if name[:1].isdigit() else name for name in names]  # 2*143 would read as a product.
    formulas = [
        _write_trend(solution, names)
        if i == 0 and trend
        else f"z{i + 1} = {_write_sum(projection[i], solution.x_scale, names, _MAX_TERMS)}"
        for i in rows
    ]
    return formulas, notes


def _write_trend(solution: Solution, names: list[str]) -> str:
    """Its weights read as slopes, so it is on the scale that means most, and says which that is."""
    model, likelihood, trend = solution.model, solution.likelihood, trend_of(solution.model)
    assert trend is not None
    factor, scale = likelihood.family.named_scale
    slopes = factor * solution.projection[0]
    text = _write_sum(slopes, solution.x_scale, names, _MAX_TERMS)
    others = {*model.columns, *(j for term in model.terms if term != trend for j in term.columns)}
    is_whole = not others and trend.name == "trend" and len(trend.columns) <= _MAX_TERMS
    if is_whole and likelihood.is_linear:
        # From the slopes as printed, or their rounding would shift the sum for inputs that are far from 0.
        printed = np.array([float(f"{slope:.3g}") for slope in slopes])
        constant = (
            solution.target.centre + factor * float(model.parameters["mean"]) - printed @ solution.x_mean
        )
        constant = round(float(constant), 2 - math.floor(math.log10(factor)))
        text = f"{constant:z.12g} " + (f"- {text[1:]}" if text.startswith("-") else f"+ {text}")
    partly = "; only part of these inputs' effects" * (not others.isdisjoint(trend.columns))
    return f"{trend.name} = {text} ({scale}{partly})"


def _write_sum(row: np.ndarray, spreads: np.ndarray, names: list[str], max_terms: int | None = None) -> str:
    """The terms that move it most come first."""
    order = [j for j in np.argsort(-np.abs(row * spreads), kind="stable") if row[j] != 0]
    shown = order[:max_terms]
    terms = " ".join(f"{'-' if row[j] < 0 else '+'} {abs(row[j]):.3g}*{names[j]}" for j in shown)
    if n_left := len(order) - len(shown):
        terms += f" + {counted(n_left, 'smaller term')}"
    return "-" + terms[2:] if terms.startswith("-") else terms[2:] or "0"
