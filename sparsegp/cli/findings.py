"""What a fit found, as JSON-ready values and as text."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparsegp._checks.words import counted
from sparsegp.cli.tables.training import TrainingData

if TYPE_CHECKING:
    from sparsegp import SparseProjectionRegressor
    from sparsegp.validation import HoldoutScore

_MAX_REJECTED_SHOWN = 40


def collect_findings(
    model: "SparseProjectionRegressor",
    importance: pd.DataFrame | None,
    data: TrainingData,
    score: "HoldoutScore | None",
    how: str,
    lines: pd.Index,
) -> dict[str, Any]:
    """``lines`` are those of the rows that the model was given."""
    from sparsegp._solution.remarks import cautions, remarks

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
    selected = dict.fromkeys(entry["column"] for entry in inputs if entry["selected"])
    return {
        "target": data.y.name,
        "n_rows": int(model.n_rows_),
        "selected": list(selected),
        "rejected": [column.name for column in data.recipe.inputs if column.name not in selected],
        "rank": int(model.rank_),
        "kernel": model.kernel_,
        "terms": [term for term in model.candidates_.query("chosen")["terms"].item().split(", ") if term],
        "noise_std": float(model.noise_std_),
        "formulas": model.formulas(),
        "inputs": inputs,
        "outliers": lines[model.outliers_].tolist(),
        "n_copies": solution.n_copies,
        "cautions": [*(score.cautions if score else ()), *cautions(solution, has_holdout=score is not None)],
        "remarks": remarks(solution, lines.tolist(), "line"),
        "holdout": None if score is None else _holdout_findings(score, data, how),
    }


def _holdout_findings(score: "HoldoutScore", data: TrainingData, how: str) -> dict[str, Any]:
    training_mean = np.delete(data.y.to_numpy(), score.test_rows).mean()
    return {
        "split": how,
        "n_rows": len(score.test_rows),
        "mse": _finite(score.mse),
        "nlpd": _finite(score.nlpd),
        "coverage": score.coverage,
        "baseline_mse": _finite(np.mean((score.observed - training_mean) ** 2)),
        "selected": list(score.estimator.get_feature_names_out()),
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def format_findings(findings: dict[str, Any]) -> str:
    n_columns = len(findings["selected"]) + len(findings["rejected"])
    parts = [f"{findings['kernel']} kernel", *findings["terms"]]
    sections = [
        [f"Target: {findings['target']} ({counted(findings['n_rows'], 'row')})"],
        [line for text in findings["cautions"] for line in _wrapped(f"Caution: {text}")],
        [f"Selected {len(findings['selected'])} of {counted(n_columns, 'variable')}", *_selection(findings)],
        [
            f"Rank {findings['rank']}, {', '.join(parts)}, noise sd {findings['noise_std']:.4g}",
            *(f"  {formula}" for formula in findings["formulas"]),
        ],
        _scores(findings) if findings["holdout"] else [],
        [line for text in findings["remarks"] for line in _wrapped(text)],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def _selection(findings: dict[str, Any]) -> list[str]:
    chosen = [entry for entry in findings["inputs"] if entry["selected"]]
    chosen.sort(key=lambda entry: -(entry["importance"] or 0))
    rows = []
    for column in dict.fromkeys(entry["column"] for entry in chosen):
        entries = [entry for entry in chosen if entry["column"] == column]
        if entries[0]["name"] != column:
            rows.append((column, "", ""))
        for entry in entries:
            label = column if entry["name"] == column else f"  = {entry['name'].removeprefix(column + '=')}"
            value = "" if entry["importance"] is None else f"{entry['importance']:.1f}"
            rows.append((label, value, entry["acts"] + (" (doubtful)" if entry["doubtful"] else "")))

    if rows:
        width = max(len(label) for label, *_ in rows)
        heading = f"  {'':{width}}  importance (log-likelihood lost without it), and how it acts"
        lines = [heading] if any(value for _, value, _ in rows) else []
        lines += [f"  {label:{width}}  {value:>10}  {role}".rstrip() for label, value, role in rows]
    else:
        lines = ["  No effect was found. That does not show that there is none."]
    lines += [
        f"Near-duplicate: {' or '.join(entry['substitutes'])} would serve as well as {entry['name']}"
        for entry in chosen
        if entry["substitutes"]
    ]
    if rejected := findings["rejected"]:
        more = len(rejected) - _MAX_REJECTED_SHOWN
        names = ", ".join(rejected[:_MAX_REJECTED_SHOWN]) + (f" and {more} more" if more > 0 else "")
        lines += _wrapped(f"Not selected: {names}")
    return lines


def _scores(findings: dict[str, Any]) -> list[str]:
    holdout = findings["holdout"]
    mse, baseline, nlpd = (
        "not finite" if holdout[key] is None else f"{holdout[key]:.4g}"
        for key in ("mse", "baseline_mse", "nlpd")
    )
    lines = [
        f"Held out: {counted(holdout['n_rows'], 'row')} ({holdout['split']})",
        f"  MSE   {mse} (predicting the mean: {baseline})",
        f"  NLPD  {nlpd}",
        f"  {holdout['coverage']:.0%} of them lie inside their 95% intervals",
    ]
    if holdout["selected"] != findings["selected"]:
        lines.append(f"  The fit without these rows selected: {', '.join(holdout['selected']) or 'nothing'}")
    return lines
