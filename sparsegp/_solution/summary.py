"""A fit in words, as plain text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from sparsegp._checks.words import counted, listed, number
from sparsegp._model.two_scales import TwoScales
from sparsegp._solution.answers import Answers, format_probability
from sparsegp._solution.formulas import direction_formulas
from sparsegp._solution.solution import Solution

MAX_LISTED = 20
"""The most selected inputs in a table. A spectrum may have hundreds."""
LEGEND = "Probability is that the input matters. Importance is the log likelihood lost without it."
_HEADINGS = ("input", "probability", "importance", "acts")
_LINE_WIDTH, _NAME_WIDTH = 100, 30
# A noise below this share of the error is worth a word, unless the error is below this share of y's spread.
_FAR_BELOW, _SMALL_ERROR = 0.4, 0.1


Row = tuple[str, str, str, str]
"""The cells under `_HEADINGS`."""


class Findings(NamedTuple):
    headline: str
    accuracy: list[str]
    cautions: list[str]
    rows: list[Row]
    sets: list[str]
    formulas: list[str]
    notes: list[str]


class Text(str):
    """A string that a prompt or a notebook shows without quotes and escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def model_parts(solution: Solution) -> list[str]:
    """A trend or levels alone have no kernel."""
    model = solution.model
    kernel = f"{model.profile.name} kernel" + " at two scales" * isinstance(model.profile, TwoScales)
    return [kernel] * bool(model.columns) + model.additions or ["a constant mean"] * bool(solution.selected)


def ranked_model_parts(solution: Solution) -> list[str]:
    """`model_parts`, after the rank of any kernel. The covariates' rows do not count towards it."""
    rank = len(solution.projection) - len(solution.adjusted)
    return [f"rank {rank}"] * bool(solution.model.columns) + model_parts(solution)


def describe_noise(solution: Solution) -> str:
    """What ends a description of the model."""
    if solution.likelihood.is_of_classes:
        return f"{len(solution.likelihood.class_shares)} classes"
    return f"noise sd {number(solution.noise_std)}"


def leave_one_out(solution: Solution) -> list[str]:
    """The accuracy in a sentence, if it was measured."""
    scale, calibration = solution.target.scale, solution.likelihood.calibration
    if calibration.concordance is not None and solution.used:
        return [
            f"Leave-one-out concordance (Harrell's C): {calibration.concordance:.3f}, against 0.5 by chance."
        ]
    if calibration.error is None or not solution.used:
        return []
    if solution.likelihood.is_of_classes:
        shares = solution.likelihood.class_shares
        entropy, others = float(-shares.xlogy(shares).sum()), 1 - float(shares.max())
        return [
            f"Leave-one-out log loss: {calibration.log_loss:.3g}, against {entropy:.3g} for predicting each "
            "class's share.",
            f"Misclassified: {calibration.error:.1%} of the rows, against {others:.1%} for a constant.",
        ]
    # This error leaves gross errors out, so a spread that counted them would flatter it.
    spread = float(solution.target.y.std(correction=0))
    figures = f"{number(scale * calibration.error)}, against {number(scale * spread)}"
    if calibration.whole_error is None or calibration.whole_spread is None:
        ending = ", both without the gross errors" * bool(solution.outliers)
        return [f"Leave-one-out error (RMSE): {figures} for predicting the mean{ending}."]
    whole = f"{number(scale * calibration.whole_error)}, against {number(scale * calibration.whole_spread)}"
    return [
        f"Leave-one-out error (RMSE): {whole} for predicting the mean.",
        f"Without the {'far rows' if solution.likelihood.tail else 'gross errors'} it is {figures}.",
    ]


def noise_caution(noise: float, error: float, spread: float, which: str) -> list[str]:
    if noise > _FAR_BELOW * error or error <= _SMALL_ERROR * spread:
        return []
    return [
        f"The fitted noise sd, {noise:.3g}, is far below the {which} error, {error:.3g}. Judge the accuracy "
        "by that error: the rows are too few for so rough a response, or some have far more noise."
    ]


def cautions(solution: Solution, has_holdout: bool = False) -> list[str]:
    """What bears on trust in the answer. Held-out rows speak for the noise better than these do."""
    found = ["The fit was interrupted: this is the best model so far."] * solution.interrupted
    scale, error = solution.target.scale, solution.likelihood.calibration.error
    has_one_noise = (
        solution.likelihood.family.has_free_scale and not solution.likelihood.family.noise.weighted
    )
    if error is not None and solution.selected and has_one_noise and not has_holdout:
        found += noise_caution(solution.noise_std, scale * error, scale, "leave-one-out")
    if (tail := solution.likelihood.tail) and tail.mean:
        share, side = len(tail.rows) / tail.n_rows, "above" if tail.mean > 0 else "below"
        found.append(
            f"{share:.1%} of the rows lie far {side} the fit. They are taken to be real, which moves the "
            f"predictions by {number(abs(scale * share * tail.mean))} on average. If they are errors, "
            "robust=True (--drop-outliers) sets them aside."
        )
    return found + solution.cautions


def remarks(solution: Solution, labels: Sequence[object] | None = None, noun: str = "position") -> list[str]:
    """How the rows were treated. ``labels`` names them, if not by position."""
    return [
        *solution.notes,
        *rows_set_aside(solution, labels, noun),
        *solution.likelihood.describe(solution.model),
        *softness(solution),
    ]


def softness(solution: Solution) -> list[str]:
    is_soft = len(solution.used) > len(solution.selected)
    return ["The selection is soft, so predictions also use the other inputs a little."] * is_soft


def rows_set_aside(solution: Solution, labels: Sequence[object] | None, noun: str) -> list[str]:
    def name(rows: list[int]) -> str:
        return f"{noun} {listed(rows if labels is None else [labels[row] for row in rows], 20)}"

    found = []
    if rows := solution.gross_errors:
        errors = "a gross error" if len(rows) == 1 else "gross errors"
        found.append(f"{counted(len(rows), 'row')} set aside as {errors}: {name(rows)}.")
    if tail := solution.likelihood.tail:
        found.append(
            f"{len(tail.rows):,} rows lie far from the fit, and count as its tail: {name(tail.rows)}."
        )
    if solution.n_copies:
        copies = "a copy of another" if solution.n_copies == 1 else "copies of others"
        found.append(f"{counted(solution.n_copies, 'row')} set aside as {copies}.")
    return found


def list_rows(answers: Answers, rest: str) -> list[Row]:
    """For the leading selected inputs. ``rest`` says where to find any others."""
    chosen = answers.chosen
    rows = [
        (
            row.Index,
            format_probability(row.probability),
            f"{row.importance:.1f}",
            answers.describe_role(row.Index),
        )
        for row in chosen.iloc[:MAX_LISTED].itertuples()
    ]
    return rows + [(f"and {len(chosen) - len(rows):,} more", "", "", rest)] * (len(chosen) > len(rows))


def format_table(rows: list[Row]) -> list[str]:
    """Lines with the figures in columns. A long name has a line to itself, and a long role is wrapped."""
    rows, lines = [_HEADINGS, *rows] if rows else [], list[str]()
    width = max((len(name) for name, *_ in rows if len(name) <= _NAME_WIDTH), default=0)
    for name, chance, value, role in rows:
        lines += [name] * (len(name) > width)
        start = f"{name * (len(name) <= width):<{width}}  {chance:>11}  {value:>10}  "
        parts = textwrap.wrap(role, _LINE_WIDTH - len(start), break_long_words=False, break_on_hyphens=False)
        lines += [(start + "".join(parts[:1])).rstrip(), *(" " * len(start) + part for part in parts[1:])]
    return lines


def as_text(found: Findings) -> Text:
    def filled(texts: list[str], indent: str = "") -> list[str]:
        return [
            textwrap.fill(text, _LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
            for text in texts
        ]

    parts = [
        [found.headline, *found.accuracy],
        filled([f"Caution: {text}" for text in found.cautions]),
        format_table(found.rows) + filled(found.sets),
        filled(found.formulas, "     "),
        found.notes,
    ]
    return Text("\n\n".join("\n".join(part) for part in parts if part))


def as_html(found: Findings) -> str:
    headline, accuracy, warnings, rows, sets, formulas, notes = found

    def line(tag: str, name: str, chance: str, value: str, role: str) -> str:
        left = f'<{tag} style="text-align:left">'
        numbers = "".join(f"<{tag}>{escape(text)}</{tag}>" for text in (chance, value))
        return f"<tr>{left}{escape(name)}</{tag}>{numbers}{left}{escape(role)}</{tag}></tr>"

    parts = [f"<p><b>{escape(headline)}</b></p>", *(f"<p>{escape(text)}</p>" for text in accuracy)]
    parts += [f"<p><b>Caution:</b> {escape(text)}</p>" for text in warnings]
    if rows:
        cells = "".join(line("td", *row) for row in rows)
        parts.append(f"<table><thead>{line('th', *_HEADINGS)}</thead><tbody>{cells}</tbody></table>")
    parts += [f"<p>{escape(text)}</p>" for text in sets]
    parts += [f'<pre style="white-space:pre-wrap">{escape(text)}</pre>' for text in formulas]
    parts += [f"<p>{escape(note)}</p>" for note in notes]
    # The classes keep MathJax from reading dollar signs in column names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _describe_constant(solution: Solution) -> str:
    if solution.likelihood.is_of_quantity:
        return f"the mean, {solution.constant:.4g}"
    return "each class's share" if solution.likelihood.is_of_classes else "one survival curve"


def findings(solution: Solution, answers: Answers) -> Findings:
    chosen, accuracy = answers.chosen, leave_one_out(solution)
    headline = (
        f"{len(chosen)} of {counted(len(answers.inputs), 'input')} selected from {solution.n_rows:,} rows"
    )
    notes, shown = [*answers.describe_covariates(), *remarks(solution)], chosen.iloc[:MAX_LISTED]
    sets = answers.describe_look_alikes(shown.index)
    if chosen.empty:
        headline += ": no effect was found"
        if not solution.used:
            headline += f", so the prediction is {_describe_constant(solution)}"
        notes.append("That does not show that there is none. A weak or very sharp effect needs more rows.")
        return Findings(headline, accuracy, cautions(solution), [], sets, [], notes)
    headline += f": {', '.join(ranked_model_parts(solution))}, {describe_noise(solution)}"
    directions, on_weights = direction_formulas(solution, list(answers.table.index))
    notes = [*on_weights, *notes, LEGEND, *answers.describe_false_share(), *answers.describe_near_misses()]
    rows = list_rows(answers, "see importance()")
    return Findings(headline, accuracy, cautions(solution), rows, sets, directions, notes)
