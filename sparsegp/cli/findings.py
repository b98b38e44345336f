"""What a fit found, as JSON-ready values and as text."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from sparsegp._checks.words import counted
from sparsegp.cli.tables.doubts import doubts
from sparsegp.cli.tables.training import TrainingData

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator
    from sparsegp.validation import ClassScore, HoldoutScore

_MAX_NAMED, _MAX_LEADING = 40, 8
_OF_NUMBERS = ("mse", "nlpd", "coverage", "baseline_mse")
_OF_CLASSES = ("log_loss", "auc", "error", "baseline_log_loss", "baseline_error")


def collect_findings(
    model: "SparseProjectionEstimator",
    importance: pd.DataFrame | None,
    data: TrainingData,
    score: "HoldoutScore | ClassScore | None",
    how: str,
    lines: pd.Index,
) -> dict[str, Any]:
    """``lines`` are those of the rows that the model was given."""
    from sparsegp._solution.summary import cautions, remarks

    solution = model._fitted
    if importance is None:
        unknown = {"importance": math.nan, "shortfall": math.nan, "substitutes": [()] * data.X.shape[1]}
        unknown |= {"acts": "", "doubtful": None}
        importance = pd.DataFrame({"selected": model.get_support(), **unknown}, data.X.columns)
    inputs = [
        {
            "name": feature,
            "column": feature,
            "selected": bool(importance.at[feature, "selected"]),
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
        "selected": [entry["name"] for entry in inputs if entry["selected"]],
        "rejected": [entry["name"] for entry in inputs if not entry["selected"]],
        "rank": int(model.rank_),
        "kernel": model.kernel_,
        "terms": [term for term in model.candidates_.query("chosen")["terms"].item().split(", ") if term],
        "likelihood": solution.likelihood_name,
        "classes": model.classes_.tolist() if data.is_of_classes else None,
        "noise_std": None if data.is_of_classes else float(model.noise_std_),
        "formulas": model.formulas(),
        "inputs": inputs,
        "outliers": lines[model.outliers_].tolist(),
        "n_copies": solution.n_copies,
        "cautions": [*(score.cautions if score else ()), *cautions(solution, has_holdout=score is not None)],
        "remarks": remarks(solution, lines.tolist(), "line"),
        "holdout": None if score is None else _holdout_findings(score, how),
    }


def _holdout_findings(score: "HoldoutScore | ClassScore", how: str) -> dict[str, Any]:
    confusion = getattr(score, "confusion", None)
    return {
        "split": how,
        "n_rows": len(score.test_rows),
        **{
            name: _finite(getattr(score, name))
            for name in (_OF_NUMBERS if confusion is None else _OF_CLASSES)
        },
        **({} if confusion is None else {"confusion": confusion.tolist()}),
        "selected": list(score.estimator.get_feature_names_out()),
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def format_findings(findings: dict[str, Any], model: "SparseProjectionEstimator") -> str:
    """The answer first: which inputs, how well they predict, and what bears on trust."""
    from sparsegp._solution.summary import (
        describe_noise,
        direction_formulas,
        leave_one_out,
        model_parts,
        some,
    )

    solution, inputs = model._fitted, findings["inputs"]
    chosen = sorted((entry for entry in inputs if entry["selected"]), key=lambda e: -(e["importance"] or 0))
    names = some([entry["name"] for entry in chosen], _MAX_LEADING)
    answer = names or "no effect was found. That does not show that there is none."
    cautions = [*findings["cautions"], *doubts(findings["notes"], findings["selected"])]
    parts = [f"rank {findings['rank']}"] * bool(solution.model.columns) + model_parts(solution)
    formulas, on_weights = direction_formulas(solution, model.variable_names())
    sections = [
        [
            f"Target: {findings['target']} ({counted(findings['n_rows'], 'row')})",
            f"Selected {len(chosen)} of {counted(len(inputs), 'input')}: {answer}",
        ],
        _scores(findings) if findings["holdout"] else leave_one_out(solution),
        [f"Caution: {text}" for text in cautions],
        findings["remarks"],
        _table(chosen),
        [f"Not selected: {some(findings['rejected'], _MAX_NAMED)}"] * bool(findings["rejected"]),
        [
            f"Model: {', '.join(parts) or 'a constant'}, {describe_noise(solution)}",
            *(f"  {text}" for text in (*formulas, *on_weights)),
        ],
    ]
    return "\n\n".join("\n".join(map(_wrapped, lines)) for lines in sections if lines)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)


def _table(chosen: list[dict[str, Any]]) -> list[str]:
    from sparsegp._solution.summary import MAX_LISTED

    shown = chosen[:MAX_LISTED]
    width = max((len(entry["name"]) for entry in shown), default=0)
    is_rated = any(entry["importance"] is not None for entry in shown)
    lines = [f"  {'':{width}}  importance (log-likelihood lost without it), and how it acts"] * is_rated
    for entry in shown:
        value = "" if entry["importance"] is None else f"{entry['importance']:.1f}"
        role = entry["acts"] + (" (doubtful)" if entry["doubtful"] else "")
        lines.append(f"  {entry['name']:{width}}  {value:>10}  {role}".rstrip())
    if len(chosen) > len(shown):
        lines.append(f"  and {len(chosen) - len(shown):,} more (--json lists them all)")
    return lines + [
        f"Near-duplicate: {' or '.join(entry['substitutes'])} would serve as well as {entry['name']}"
        for entry in shown
        if entry["substitutes"]
    ]


def _format_numbers(holdout: dict[str, Any]) -> list[str]:
    from sparsegp._solution.summary import number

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


def _scores(findings: dict[str, Any]) -> list[str]:
    from sparsegp._solution.summary import some

    holdout = findings["holdout"]
    lines = [
        f"Held out: {counted(holdout['n_rows'], 'row')} ({holdout['split']})",
        *(_format_classes if findings["classes"] else _format_numbers)(holdout),
    ]
    final, scored = findings["selected"], holdout["selected"]
    changes = [
        f"{verb} {some(names, _MAX_LEADING)}"
        for verb, these, those in (("lacked", final, scored), ("added", scored, final))
        if (names := [name for name in these if name not in those])
    ]
    return lines + [f"  The fit without these rows {'; it '.join(changes)}"] * bool(changes)
