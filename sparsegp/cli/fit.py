"""``sparsegp fit``: score a model on held-out rows, fit it on all of them, and say what it found."""

import argparse
import json
import sys
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegp._files.atomic import why_not_writable, write_atomically
from sparsegp.cli.tables.table import counted
from sparsegp.cli.tables.training import Roles, TrainingData, prepare

from .console import INTERRUPTED, say, say_notes
from .files import check_distinct, read_input
from .findings import collect_findings, format_findings
from .outputs import Outputs

if TYPE_CHECKING:
    from sparsegp import SparseProjectionRegressor
    from sparsegp.validation import HoldoutScore

_MIN_ROWS_TO_SCORE = 20


def run(args: argparse.Namespace) -> int:
    check_results(args, {"the table": args.table})
    table = read_input(args)
    data = prepare(table, Roles(**{field.name: getattr(args, field.name) for field in fields(Roles)}))
    split: dict[str, Any]
    if args.file_order:
        split, how = {"order": np.arange(len(data.y))}, "last in the file"
    elif args.order_by:
        split, how = {"order": data.order}, f"latest by {table.find(args.order_by)}"
    elif args.group_by:
        split, how = {"groups": data.groups}, f"whole groups of {table.find(args.group_by)}"
    else:
        split, how = random_split(data)
    return fit_and_present(args, data, table.notes, {"test_size": args.holdout, **split}, how)


def check_results(args: argparse.Namespace, inputs: dict[str, str]) -> None:
    """Warn of an output that cannot be written now, while there is time to stop the fit or to mend it."""
    results = {"--out": args.out, "--report": args.report}
    check_distinct(results | {"--checkpoint": args.checkpoint}, inputs)
    for role, path in results.items():
        if path and (problem := why_not_writable(path)):
            say("warning", f"cannot write {role} {path}: {problem}; it will be tried again after the fit")


def random_split(data: TrainingData) -> tuple[dict[str, Any], str]:
    """Copies of a row stay on one side, or the score would reward remembering them."""
    distinct, copies = np.unique(np.column_stack([data.X, data.y]), axis=0, return_inverse=True)
    if 1 < len(distinct) < len(data.y):
        return {"groups": copies.ravel()}, "at random, repeats together"
    return {}, "at random"


def fit_and_present(
    args: argparse.Namespace, data: TrainingData, notes: list[str], split: dict[str, Any], how: str
) -> int:
    """``split`` holds arguments of ``holdout_score``, and ``how`` says in words which rows they hold out."""
    n_rows, n_inputs = data.X.shape
    if args.rank and args.rank > n_inputs:
        raise ValueError(f"--rank {args.rank} is above the table's {counted(n_inputs, 'input')}")
    if n_rows < _MIN_ROWS_TO_SCORE and split.get("test_size") != 0:
        notes.append(f"no rows were held out for scoring: that needs {_MIN_ROWS_TO_SCORE}, not {n_rows}")
        split = {"test_size": 0}
    say_notes(notes)  # Before the fit, which may be long and which they may give reason to stop.

    model, score, interruption = _fit(_estimator(args, data), data, split)
    outputs = Outputs([args.out, args.report])
    try:
        outputs.save(
            "--out", args.out, lambda path: model.save(path, metadata={"recipe": data.recipe.to_json()})
        )
    finally:  # Ctrl-C while a pipe waits for its reader must not cost the findings.
        try:
            importance = None if interruption else model.importance()  # It refits, which takes a while.
        except KeyboardInterrupt:
            importance, interruption = None, "interrupted: the fit is finished, but lacks its importances"
        if interruption:
            notes.append(interruption)
            say("note", interruption)
        findings = collect_findings(model, importance, data, score, how)
        findings |= {"interrupted": bool(interruption), "notes": notes}
        outputs.print(
            json.dumps(findings, indent=2, allow_nan=False) if args.json else format_findings(findings)
        )

    def write_report(path: str) -> None:
        from sparsegp.report import render_report

        page = render_report(model, data.X, data.y, target=data.y.name, holdout=score, notes=notes)
        write_atomically(path, page.encode())

    outputs.save("--report", args.report, write_report)
    return outputs.status or (INTERRUPTED if interruption else 0)


def _estimator(args: argparse.Namespace, data: TrainingData) -> "SparseProjectionRegressor":
    from sparsegp import SparseProjectionRegressor  # Imports torch, which a faulty table need not wait for.

    return SparseProjectionRegressor(
        kernel=args.kernel,
        rank=args.rank,
        max_rank=args.max_rank,
        criterion=args.criterion,
        selection=args.selection,
        include=data.include or None,
        exclude=data.exclude or None,
        n_blocks=args.blocks,
        device=args.device,
        checkpoint=args.checkpoint,
        n_jobs=args.jobs,
        verbose=sys.stderr.isatty(),
        random_state=args.seed,
    )


def _fit(
    estimator: "SparseProjectionRegressor", data: TrainingData, split: dict[str, Any]
) -> tuple["SparseProjectionRegressor", "HoldoutScore | None", str | None]:
    """The model, its held-out score, and after Ctrl-C a note on which model that is."""
    from sparsegp.validation import holdout_score

    def announce(stage: str) -> None:
        if estimator.verbose:
            say("fitting", stage)

    unfinished = "interrupted: this is the best model so far"
    if split.get("test_size") == 0:
        estimator.fit(data.X, data.y)
        return estimator, None, unfinished if estimator.interrupted_ else None

    announce("1 of 2, without the held-out rows")
    score = holdout_score(estimator, data.X, data.y, random_state=estimator.random_state, **split)
    rows = f"{score.estimator.n_rows_:,} of the {len(data.y):,} rows"
    if score.estimator.interrupted_:
        return score.estimator, score, f"{unfinished}, fitted on {rows}"
    try:
        announce("2 of 2, on all rows")
        if not estimator.fit(data.X, data.y).interrupted_:
            return estimator, score, None
    except KeyboardInterrupt:
        pass
    # A finished search on most rows is worth more than part of one on all, and the score is its own.
    return score.estimator, score, f"interrupted: this is the finished fit on {rows}"
