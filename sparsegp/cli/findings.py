"""What a fit found, as JSON-ready values and as text."""

import math
import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from sparsegp._checks.words import counted, number, some
from sparsegp.cli.tables.doubts import doubts
from sparsegp.cli.tables.training import TrainingData

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator
    from sparsegp._solution.answers import Answers
    from sparsegp.validation import AnyScore

_MAX_NAMED, _MAX_LEADING = 40, 8
# Each kind of score has some of these.
_FIGURES = ["mse", "nlpd", "coverage", "baseline_mse", "concordance"]
_FIGURES += ["log_loss", "auc", "error", "baseline_log_loss", "baseline_error"]


def collect_all(
    model: "SparseProjectionEstimator",
    answers: "list[Answers] | None",
    data: TrainingData,
    score: Any,
    how: str,
    lines: pd.Index,
) -> dict[str, Any]:
    """The findings of one target, or for several those of each under "outputs"."""
    if len(outputs := model._outputs()) == 1:
        return collect_findings(model, answers[0] if answers else None, data, score, how, lines)
    each = [
        collect_findings(
            own,
            answers[k] if answers else None,
            replace(data, Y=data.Y[[name]]),
            score and score.scores.get(name),
            how,
            lines,
        )
        for k, (name, own) in enumerate(zip(data.Y, outputs, strict=True))
    ]
    return {
        "targets": list(data.Y),
        "n_rows": int(model.n_rows_),
        "selected": [name for name in data.X if any(name in own["selected"] for own in each)],
        "error_correlation": model.error_correlation_.tolist(),
        "outputs": each,
    }


def format_all(
    findings: dict[str, Any], model: "SparseProjectionEstimator", answers: "list[Answers] | None"
) -> str:
    """For several targets, which inputs each has, and then the findings of each."""
    if "outputs" not in findings:
        return format_findings(findings, model, answers[0] if answers else None)
    each, chosen = findings["outputs"], findings["selected"]
    lines = [
        f"Targets: {some(findings['targets'], _MAX_LEADING)} ({counted(findings['n_rows'], 'row')})",
        f"Selected {len(chosen)} of {counted(len(each[0]['probabilities']), 'input')} for any of them",
    ]
    for name in chosen[:_MAX_NAMED]:
        lines.append(
            f"  {name}: {some([own['target'] for own in each if name in own['selected']], _MAX_LEADING)}"
        )
    parts = ["\n".join(map(_wrapped, lines))]
    for k, (own, estimator) in enumerate(zip(each[:_MAX_LEADING], model.estimators_, strict=False)):
        parts.append(
            format_findings(own | {"notes": findings["notes"]}, estimator, answers[k] if answers else None)
        )
    parts += [f"And {len(each) - _MAX_LEADING} more targets (--json has them all)"] * (
        len(each) > _MAX_LEADING
    )
    return f"\n\n{'-' * 40}\n\n".join(parts)


def collect_findings(
    model: "SparseProjectionEstimator",
    answers: "Answers | None",
    data: TrainingData,
    score: "AnyScore | None",
    how: str,
    lines: pd.Index,
) -> dict[str, Any]:
    """``lines`` are those of the rows that the model was given."""
    from sparsegp._solution.summary import cautions, remarks

    solution = model._fitted
    if answers is not None:
        importance = answers.table
    else:
        unknown = {"importance": math.nan, "shortfall": math.nan, "substitutes": [()] * data.X.shape[1]}
        unknown |= {"acts": "", "doubtful": None, "probability": math.nan}
        importance = pd.DataFrame({"selected": model.get_support(), **unknown}, data.X.columns)
    inputs = [
        {
            "name": feature,
            "column": feature,
            "selected": bool(importance.at[feature, "selected"]),
            "probability": _finite(importance.at[feature, "probability"]),
            "importance": _finite(importance.at[feature, "importance"]),
            "shortfall": _finite(importance.at[feature, "shortfall"]),
            "substitutes": list(importance.at[feature, "substitutes"]),
            "acts": importance.at[feature, "acts"],
            "doubtful": None if (doubtful := importance.at[feature, "doubtful"]) is None else bool(doubtful),
        }
        for feature in data.X.columns
    ]
    return {
        "target": data.y.name,
        "n_rows": int(model.n_rows_),
        "selected": [
            entry["name"] for entry in inputs if entry["selected"] and entry["name"] not in data.adjust
        ],
        "probabilities": {
            entry["name"]: entry["probability"] for entry in inputs if entry["name"] not in data.adjust
        },
        "credible_sets": answers and answers.sets,
        "interactions": answers
        and [{"inputs": pair, "strength": own} for pair, own in answers.pairs["strength"].items()],
        "rejected": [entry["name"] for entry in inputs if not entry["selected"]],
        "adjusted": data.adjust,
        "coefficients": answers and model.coefficients().reset_index().to_dict("records"),
        "rank": int(model.rank_),
        "kernel": model.kernel_,
        "terms": [term for term in model.candidates_.query("chosen")["terms"].item().split(", ") if term],
        "likelihood": solution.likelihood_name,
        "classes": model.classes_.tolist() if data.is_of_classes else None,
        "noise_std": None if data.is_of_classes else solution.noise_std,
        "formulas": model.formulas(),
        "inputs": inputs,
        "outliers": lines[model.outliers_].tolist(),
        "n_copies": solution.n_copies,
        "cautions": [*(score.cautions if score else ()), *cautions(solution, has_holdout=score is not None)],
        "remarks": remarks(solution, lines.tolist(), "line"),
        "holdout": None if score is None else _holdout_findings(score, how, data.adjust),
    }


def _holdout_findings(score: "AnyScore", how: str, adjusted: list[str]) -> dict[str, Any]:
    confusion = getattr(score, "confusion", None)
    return {
        "split": how,
        "n_rows": len(score.test_rows),
        **{name: _finite(getattr(score, name)) for name in _FIGURES if hasattr(score, name)},
        **({} if confusion is None else {"confusion": confusion.tolist()}),
        "selected": [name for name in score.estimator.get_feature_names_out() if name not in adjusted],
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def format_findings(
    findings: dict[str, Any], model: "SparseProjectionEstimator", answers: "Answers | None"
) -> str:
    """The answer first: which inputs, how well they predict, and what bears on trust."""
    from sparsegp._solution.formulas import direction_formulas
    from sparsegp._solution.summary import describe_noise, leave_one_out, ranked_model_parts

    solution, inputs = model._fitted, findings["probabilities"]
    chosen = findings["selected"] if answers is None else list(answers.chosen.index)
    names = some(chosen, _MAX_LEADING)
    answer = names or "no effect was found. That does not show that there is none."
    cautions = [*findings["cautions"], *doubts(findings["notes"], findings["selected"])]
    parts = ranked_model_parts(solution)
    formulas, on_weights = direction_formulas(solution, model.variable_names())
    sections = [
        [
            f"Target: {findings['target']} ({counted(findings['n_rows'], 'row')})",
            f"Selected {len(chosen)} of {counted(len(inputs), 'input')}: {answer}",
        ],
        _scores(findings) if findings["holdout"] else leave_one_out(solution),
        [f"Caution: {text}" for text in cautions],
        findings["remarks"],
        _table(chosen, answers),
        [f"Not selected: {some(findings['rejected'], _MAX_NAMED)}"] * bool(findings["rejected"])
        + (
            answers.describe_false_share()
            + answers.describe_near_misses() * bool(chosen)
            + answers.describe_covariates()
            if answers
            else []
        ),
        [
            f"Model: {', '.join(parts) or 'a constant'}, {describe_noise(solution)}",
            *(f"  {text}" for text in (*formulas, *on_weights)),
        ],
    ]
    return "\n\n".join("\n".join(map(_wrapped, lines)) for lines in sections if lines)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)


def _table(chosen: list[str], answers: "Answers | None") -> list[str]:
    from sparsegp._solution.summary import LEGEND, MAX_LISTED, format_table, list_rows

    if answers is None or not chosen:
        return [f"  {name}" for name in chosen[:MAX_LISTED]]
    lines = [f"  {line}" for line in format_table(list_rows(answers, "--json lists them all"))]
    return [*lines, LEGEND, *answers.describe_look_alikes(pd.Index(chosen[:MAX_LISTED]))]


def _format_numbers(holdout: dict[str, Any]) -> list[str]:
    mse, baseline, nlpd = (
        math.inf if holdout[key] is None else holdout[key] for key in ("mse", "baseline_mse", "nlpd")
    )
    return [
        f"  Error (RMSE) {number(math.sqrt(mse))}, against {number(math.sqrt(baseline))} "
        "for predicting the mean",
        f"  {holdout['coverage']:.0%} of them lie inside their 95% intervals",
        f"  MSE {mse:.4g}, NLPD {nlpd:.4g}",
    ]


def _format_classes(holdout: dict[str, Any]) -> list[str]:
    return [
        f"  Log loss {holdout['log_loss']:.3g}, against {holdout['baseline_log_loss']:.3g} for predicting "
        "each class's share",
        *([] if holdout["auc"] is None else [f"  AUC {holdout['auc']:.3f}, against 0.5"]),
        f"  {holdout['error']:.1%} of them are misclassified, against {holdout['baseline_error']:.1%}",
    ]


def _format_risks(holdout: dict[str, Any]) -> list[str]:
    found = "unknown" if holdout["concordance"] is None else f"{holdout['concordance']:.3f}"
    return [f"  Concordance (Harrell's C) {found}, against 0.5 by chance"]


def _scores(findings: dict[str, Any]) -> list[str]:
    holdout = findings["holdout"]
    of_numbers = _format_risks if "concordance" in holdout else _format_numbers
    lines = [
        f"Held out: {counted(holdout['n_rows'], 'row')} ({holdout['split']})",
        *(_format_classes if findings["classes"] else of_numbers)(holdout),
    ]
    final, scored = findings["selected"], holdout["selected"]
    changes = [
        f"{verb} {some(names, _MAX_LEADING)}"
        for verb, these, those in (("lacked", final, scored), ("added", scored, final))
        if (names := [name for name in these if name not in those])
    ]
    return lines + [f"  The fit without these rows {'; it '.join(changes)}"] * bool(changes)
