"""The order of the report's sections, for one output and for several."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from sparsegp import plots
from sparsegp._checks.words import number, some
from sparsegp._data.outputs import align_outputs, split_outputs
from sparsegp._estimator import SparseProjectionEstimator
from sparsegp._outputs import gather
from sparsegp._report import accuracy, markup, opening, sections
from sparsegp._solution import summary
from sparsegp.plots._canvas import MAX_INPUTS, height_for
from sparsegp.validation import AnyScore

# Outputs with a whole report of their own: time and the page's size, against detail.
_MAX_SHOWN, _MAX_NAMED = 8, 8


def show_output(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    y: ArrayLike,
    target: str,
    holdout: AnyScore | None,
    cautions: list[str],
    notes: list[str],
) -> Iterator[str]:
    answers = estimator._answers()
    yield from opening.answer(estimator, answers, target, holdout)
    yield from opening.trust(estimator, X, holdout, cautions)
    yield from opening.routine([*notes, *estimator._fitted.notes])
    yield from sections.inputs(estimator, answers)
    yield from sections.effects(estimator, answers, X, y, target)
    yield from sections.survival(estimator, X, y, target)
    yield from sections.directions(estimator, X, y, target)
    yield from accuracy.show_accuracy(holdout, target) if holdout else ()
    yield from sections.model(estimator)


def show_outputs(
    estimator: Any, X: ArrayLike, y: ArrayLike, holdout: Any, cautions: list[str], notes: list[str]
) -> Iterator[str]:
    """An overview, and then each output's own report, folded away."""
    if (frame := split_outputs(y)) is None:
        raise ValueError("y needs a column for each output of the fit")
    outputs = dict(zip(estimator.output_names_, estimator.estimators_, strict=True))
    Y, scores = align_outputs(frame, list(outputs)), holdout.scores if holdout else {}
    yield markup.tag("p", f"{estimator._findings().headline}.")
    doubts = {
        name: [
            *(scores[name].cautions if name in scores else ()),
            *summary.cautions(own._fitted, name in scores),
        ]
        for name, own in outputs.items()
    }
    if texts := [*gather(doubts), *cautions]:
        yield f'<div class="caution"><h3>Caution</h3>{markup.bullets(texts)}</div>'
    yield from opening.routine(notes)
    yield markup.table(
        ["Output", "Error (RMSE) on held-out rows", "Selected inputs"],
        (
            (
                name,
                _state_error(scores.get(name)),
                some(list(own.get_feature_names_out()), _MAX_NAMED) or "None",
            )
            for name, own in outputs.items()
        ),
    )
    yield markup.figure(
        partial(plots.plot_outputs, estimator),
        (min(4 + 0.35 * len(outputs), 10), height_for(min(estimator.n_features_in_, MAX_INPUTS)) + 0.6),
        "The probability that each input matters to each output. The outputs share their evidence.",
    )
    yield "<h2>Each output</h2>"
    for k, (name, own) in enumerate(list(outputs.items())[:_MAX_SHOWN]):
        yield markup.folded(name, show_output(own, X, Y.iloc[:, k], name, scores.get(name), [], []))
    if len(outputs) > _MAX_SHOWN:
        yield markup.tag("p", f"These are the first {_MAX_SHOWN} of {len(outputs)}.")


def _state_error(score: Any) -> str:
    if score is None:
        return "Not measured"
    return f"{number(score.mse**0.5)}, against {number(score.baseline_mse**0.5)} for the mean"
