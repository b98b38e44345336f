"""The body of the report."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sparsegp import plots
from sparsegp._checks.words import number
from sparsegp._estimator import SparseProjectionEstimator
from sparsegp._report import markup
from sparsegp._report.markup import figure, folded, tag
from sparsegp._search.trend import trend_of
from sparsegp._solution.answers import LEVEL, Answers, format_probability
from sparsegp._solution.formulas import direction_formulas, true_directions
from sparsegp._solution.summary import LEGEND, model_parts
from sparsegp.plots._canvas import MAX_INPUTS, height_for
from sparsegp.plots._effects import MAX_EFFECTS
from sparsegp.plots._rows import PlotRows
from sparsegp.plots._slices import Slice
from sparsegp.survival import SparseProjectionSurvival

_MAX_ROWS, _MAX_WEIGHTS, _MAX_CURVES = 10, 15, 3
# If no input is this important, each can stand in for the others, as the channels of a spectrum can.
_DISPENSABLE = 1.0
_TREND = "the trend (on the model's standardised scale)"


def inputs(estimator: SparseProjectionEstimator, answers: Answers) -> Iterator[str]:
    yield "<h2>Inputs</h2>"
    table, header = answers.inputs, ["Selected input", "Probability", "Acts"]
    rows = [
        (
            row.Index,
            format_probability(row.probability),
            f"{answers.describe_role(row.Index)}; importance {row.importance:,.1f}",
        )
        for row in answers.chosen.itertuples()
    ]
    if rows:
        yield markup.table(header, rows[:_MAX_ROWS])
        yield (
            f'<p class="aside">{LEGEND} {"".join(answers.describe_false_share())} '
            "Selection shows what predicts the response, which need not be what causes it.</p>"
        )
        if rest := rows[_MAX_ROWS:]:
            yield folded(f"Other selected inputs ({len(rest):,})", [markup.table(header, rest)])
    chances = table[~table["selected"]]["probability"].sort_values(ascending=False, kind="stable")
    if rejected := [f"{name} {format_probability(value)}".strip() for name, value in chances.items()]:
        yield folded(f"Rejected inputs ({len(rejected):,})", [tag("p", ", ".join(rejected))])
    if answers.adjusted:
        yield folded("Coefficients", [_tabulate_coefficients(estimator.coefficients(LEVEL))])
    if table.empty:
        return
    chart = figure(
        partial(plots.plot_importance, estimator),
        (6, height_for(min(len(table), MAX_INPUTS))),
        "The importance of each input. A short grey bar is a near miss.",
    )
    yield folded("Chart of importances and near misses", [chart])


def _tabulate_coefficients(found: pd.DataFrame) -> str:
    rows = (
        (
            name if isinstance(name, str) else f"{name[1]}, for {name[0]}",
            number(row["estimate"]),
            f"{number(row['lower'])} to {number(row['upper'])}",
        )
        for name, row in found.iterrows()
    )
    return markup.table(["Input", "Estimate", f"{LEVEL:.0%} interval"], rows)


def effects(
    estimator: SparseProjectionEstimator, answers: Answers, X: ArrayLike, y: ArrayLike, target: str
) -> Iterator[str]:
    names = answers.chosen.index[:MAX_EFFECTS]
    if names.empty:
        return
    yield "<h2>Effects of the leading inputs</h2>"
    draw = partial(plots.plot_effects, estimator, X, y, target=target)
    images = (markup.image(partial(draw, inputs=[name]), (3.7, 3.2), f"Effect of {name}") for name in names)
    caption = (
        "The mean prediction as one input changes and the others stay, with the 95% band of a typical row's "
        "mean. Each dot is a row, as far from the curve as from its own prediction. "
        "An arrowhead is a row beyond the axis. "
    )
    if estimator._fitted.likelihood.is_of_classes:
        band = ", with the 95% band of a typical row's" * (
            len(estimator._fitted.likelihood.class_shares) == 2
        )
        caption = f"The mean probability as one input changes and the others stay{band}. "
    elif not estimator._fitted.likelihood.is_of_quantity:
        caption = (
            "The mean log time as one input changes and the others stay, with a typical row's 95% band. "
        )
    caption += "Inputs that move together cannot change alone, so read their effects together."
    panels = f'<figure><div class="panels">{"".join(images)}</div>{tag("figcaption", caption)}</figure>'
    if answers.chosen["importance"].max() < _DISPENSABLE and true_directions(estimator.projection_):
        yield "<p>No input matters by itself, since others can stand in for it. The direction says more.</p>"
        panels = folded("Each input changed alone", [panels])
    yield panels


def survival(estimator: SparseProjectionEstimator, X: ArrayLike, y: ArrayLike, target: str) -> Iterator[str]:
    if isinstance(estimator, SparseProjectionSurvival):
        yield "<h2>Survival curves</h2>"
        yield figure(
            partial(plots.plot_survival, estimator, X, y, target=target),
            (5.6, 4),
            "The fitted rows in thirds by their risk, with mean predicted curves and Kaplan–Meier ones.",
        )


def directions(
    estimator: SparseProjectionEstimator, X: ArrayLike, y: ArrayLike, target: str
) -> Iterator[str]:
    rows = true_directions(estimator.projection_)
    if not rows:
        return
    solution, data = estimator._fitted, PlotRows(estimator, X, y)
    formulas, notes = direction_formulas(solution, estimator.variable_names())
    has_trend = rows[0] == 0 and trend_of(solution.model) is not None
    if len(rows) > has_trend:
        notes.append("The response may rise or fall along a z, so a weight's sign is not that of an effect.")
    yield "<h2>Directions</h2><p>These inputs act together, through a weighted sum.</p>"
    yield f"<ul>{''.join('<li>' + tag('code', text) + '</li>' for text in formulas)}</ul>"
    yield from (tag("p", note) for note in notes)
    cuts = {row: Slice(data, [row]) for row in rows}
    drawn = []
    for row in rows[: _MAX_CURVES * (len(solution.responses) == 1)]:
        is_trend = has_trend and row == 0
        if not cuts[row].is_faithful():
            name = "the trend" if is_trend else f"z{row + 1}"
            yield tag("p", f"No one curve along {name} describes the response. Read its inputs' effects.")
            continue
        drawn.append(row)
        held = ", with the others held" * (estimator.rank_ > 1 and cuts[row].holds_others)
        yield figure(
            partial(plots.plot_response, estimator, X, y, directions=[row], target=target),
            (5.4, 4),
            f"The fitted response along {_TREND if is_trend else f'z{row + 1}'}{held}."
            + " Each dot is a row, less the fitted effect of anything that is held." * (data.y is not None),
        )
    # The weight of a held input only sets its levels apart, and would dwarf or contradict the others.
    if plain := [row for row in rows if not cuts[row].held]:
        on_trend = f" Direction 1 is {_TREND}." * (has_trend and 0 in plain)
        n_shown = min(int(np.count_nonzero(estimator.projection_[plain].any(axis=0))), _MAX_WEIGHTS)
        yield figure(
            partial(plots.plot_projection, estimator, directions=plain, max_inputs=n_shown),
            (min(4.4 + 0.4 * len(plain), 9), height_for(n_shown)),
            "The weights per standard deviation of each input, so that they compare across units. "
            "A larger weight means that the response changes faster. Blank cells are exactly zero."
            + on_trend,
        )
    if len(drawn) > 1 and Slice(data, drawn[:2]).is_faithful():
        yield figure(
            partial(plots.plot_response, estimator, X, directions=drawn[:2], target=target),
            (10.5, 4.2),
            "The response over two directions, and its uncertainty. Dots are rows of the data.",
            shape=(1, 2),
        )


def model(estimator: SparseProjectionEstimator) -> Iterator[str]:
    solution = estimator._fitted
    yield "<h2>The model</h2>"
    if solution.selected:
        noise = f", and leaves noise with a standard deviation of {number(solution.noise_std)}"
        ending = " under a probit link" if solution.likelihood.is_of_classes else noise
        about = f"It is a Gaussian process ({', '.join(model_parts(solution))}){ending}."
        yield tag("p", " ".join([about, *solution.likelihood.describe(solution.model)]))
    figures = [
        figure(
            partial(plots.plot_ranks, estimator),
            (8.5, 4.2),
            "The criterion weighs fit against size. The rank is the number of directions, "
            "and an axis-aligned model has one input in each.",
        )
    ]
    if solution.model.columns and len(solution.responses) == 1:  # A trend or levels have no S to trace.
        scope = "" if estimator.criterion == "bic" else ", retraced over the chosen entries of S"
        figures.append(
            figure(
                partial(plots.plot_path, estimator),
                (10.5, 6.2),
                f"The solution path{scope}. Inputs enter as the penalty weight falls. "
                "The dotted line is the chosen step.",
                shape=(2, 2),
            )
        )
    yield folded("How it was chosen", figures)
