"""The top of the report: the answer, what bears on trust in it, and the routine notes folded away."""

from collections.abc import Iterator
from html import escape

import pandas as pd
from numpy.typing import ArrayLike

from sparsegp._checks.words import counted, some
from sparsegp._estimator import SparseProjectionEstimator
from sparsegp._report.accuracy import state_accuracy
from sparsegp._report.markup import bullets, folded, tag
from sparsegp._solution.answers import Answers, format_probability
from sparsegp._solution.summary import cautions, leave_one_out, rows_set_aside, softness
from sparsegp.validation import AnyScore

_MAX_NAMED = 8
# By how a note starts.
_TOPICS = {
    "Left out": ("left out", "skipped", "ignored", "dropped"),
    "Kept": ("kept",),
    "How the table was read": ("read", "took", "the file", "the table", "column", "in column"),
}


def answer(
    estimator: SparseProjectionEstimator,
    answers: Answers,
    target: str,
    held_out: AnyScore | None,
) -> Iterator[str]:
    table, inputs = answers.inputs, counted(len(answers.inputs), "input")
    names = [
        f"{name} ({chance})" if chance else name
        for name, chance in answers.chosen["probability"].map(format_probability).items()
    ]
    if names:
        yield (
            f"<p><strong>Selected: {len(names)} of {inputs}</strong>, from {estimator.n_rows_:,} rows. "
            f"With the probability of mattering: {escape(some(names, _MAX_NAMED))}.</p>"
        )
    else:
        constant = "" if estimator._fitted.used else ", so the prediction is a constant"
        yield (
            f"<p><strong>No input was selected</strong> out of {len(table)}. On these {estimator.n_rows_:,} "
            f"rows none explains enough of {escape(target)} to be told from chance{constant}. "
            "That does not show that there is no effect.</p>"
        )
    sets = answers.describe_look_alikes(answers.chosen.index[:_MAX_NAMED])
    yield from (
        tag("p", text) for text in (*sets, *answers.describe_covariates(), *softness(estimator._fitted))
    )
    if held_out:
        yield state_accuracy(held_out)
    elif sentences := leave_one_out(estimator._fitted):
        yield tag("p", " ".join([*sentences, "No rows were held out."]))


def trust(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    held_out: AnyScore | None,
    given: list[str],
) -> Iterator[str]:
    solution, index = estimator._fitted, getattr(X, "index", None)
    scored = held_out.cautions if held_out else ()
    if texts := [*scored, *cautions(solution, has_holdout=held_out is not None), *given]:
        yield f'<div class="caution"><h3>Caution</h3>{bullets(texts)}</div>'
    if isinstance(index, pd.Index) and index.name and len(index) > max(solution.outliers, default=0):
        aside = rows_set_aside(solution, index.tolist(), str(index.name))
    else:
        aside = rows_set_aside(solution, None, "position")
    if aside:
        yield f'<div class="rows">{bullets(aside)}</div>'


def routine(notes: list[str]) -> Iterator[str]:
    groups: dict[str, list[str]] = {topic: [] for topic in (*_TOPICS, "Other")}
    for note in notes:
        topics = (topic for topic, starts in _TOPICS.items() if note.lower().startswith(starts))
        groups[next(topics, "Other")].append(note)
    if notes:
        parts = (tag("h3", topic) + bullets(texts) for topic, texts in groups.items() if texts)
        yield folded(f"{counted(len(notes), 'note')} on the table", parts)
