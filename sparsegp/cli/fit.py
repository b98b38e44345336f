"""``sparsegp fit``: score a model on held-out rows, fit it on all of them, and say what it found."""

import argparse
import json
import os
import sys
import warnings
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sparsegp._checks.warnings import DependenceWarning, RareClassWarning
from sparsegp._checks.words import counted, listed, some
from sparsegp._files.atomic import is_stream, write_atomically
from sparsegp.cli.tables.doubts import Doubt, doubts
from sparsegp.cli.tables.training import Roles, TrainingData, prepare

from .console import INTERRUPTED, say, say_notes
from .files import check_distinct, check_kind, check_outputs, find_free_name, read_input
from .findings import collect_all, format_all
from .outputs import Outputs

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator
    from sparsegp.validation import AnyScore, OutputScores

_MIN_ROWS_TO_SCORE = 20
_MAX_HELD, _MAX_IN_TITLE = 100, 4


class Holdout(NamedTuple):
    """How rows are held out, and ``how`` that is in words."""

    share: float
    how: str
    order: Any = None
    groups: Any = None


def run(args: argparse.Namespace) -> int:
    check_results(args, {"the table": args.table})
    table = read_input(args)
    data = prepare(table, Roles(**{field.name: getattr(args, field.name) for field in fields(Roles)}))
    if args.file_order:
        data = replace(data, order=pd.Series(np.arange(len(data.y)), data.y.index))
    if data.order is not None:
        how = "last in the file" if args.file_order else f"latest by {table.find(args.order_by)}"
        split = Holdout(args.holdout, how, order=data.order)
    elif data.groups is not None:
        split = Holdout(args.holdout, f"whole groups of {table.find(args.group_by)}", groups=data.groups)
    else:
        split = random_split(data, args.holdout)
    return fit_and_present(args, data, table.notes, split)


def check_results(args: argparse.Namespace, inputs: dict[str, str]) -> None:
    results = {"--out": args.out, "--report": args.report}
    check_distinct(results | {"--checkpoint": args.checkpoint}, inputs)
    check_outputs(results, inputs)
    check_kind("--out", args.out, "model")
    check_kind("--report", args.report, "report")


def random_split(data: TrainingData, share: float = 0.2) -> Holdout:
    """Copies of a row stay on one side, or the score would reward remembering them."""
    from sparsegp._data.copies import find_originals
    from sparsegp._data.outputs import mix_outputs

    inputs = data.X.drop(columns=data.exclude)
    numbers = inputs.apply(lambda cells: pd.factorize(cells, sort=True)[0]).to_numpy(float)
    target = pd.factorize(data.y, sort=True)[0] if data.is_of_classes else data.y.to_numpy()
    target = mix_outputs(data.Y.to_numpy()) if data.Y.shape[1] > 1 else target
    target = target if data.event is None else np.where(data.event, target, -1 - target)
    originals = find_originals(numbers, target) if numbers.size else np.arange(len(target))
    if len(np.unique(originals)) < len(target):
        return Holdout(share, "at random, copies together", groups=originals)
    return Holdout(share, "at random")


def fit_and_present(args: argparse.Namespace, data: TrainingData, notes: list[str], split: Holdout) -> int:
    n_rows, n_inputs = data.X.shape
    if args.rank and args.rank > n_inputs:
        raise ValueError(f"--rank {args.rank} is above the table's {counted(n_inputs, 'input')}")
    if n_rows < _MIN_ROWS_TO_SCORE and split.share:
        notes.append(f"no rows were held out for scoring: that needs {_MIN_ROWS_TO_SCORE}, not {n_rows}")
        split = split._replace(share=0)
    say_notes(notes)  # Before the fit, which may be long and which they may give reason to stop.

    with warnings.catch_warnings():
        for category in (DependenceWarning, RareClassWarning):  # The findings have these, once.
            warnings.simplefilter("ignore", category)
        model, score, interruption = _fit(_estimator(args, data), data, split)
    lines = data.y.index.rename("line")
    if score is not None and model is score.estimator:
        lines = lines.delete(score.test_rows)
    out, report = (_spare(name) if interruption else name for name in (args.out, args.report))
    outputs, stored = Outputs([out, report]), None
    try:
        answers = None if interruption else [own._answers() for own in model._outputs()]  # It refits.
        stored = model._store() if out and answers else None
    except KeyboardInterrupt:
        answers, interruption = None, "interrupted: the fit is finished, but lacks its importances"
        out, report = map(_spare, (out, report))

    def write_model(path: str) -> None:
        model._write(path, {"recipe": data.recipe.to_json()}, stored)
        held = [
            *data.Y.columns,
            *filter(None, [data.recipe.event]),
            *(data.X.columns[j] for j in model._list_used()),
        ]
        facts = {"weight": data.weights, "group": data.groups, "place in the order": data.order}
        others = "".join(f", and each row's {name}" for name, values in facts.items() if values is not None)
        say("note", f"the model file holds the training rows of {listed(held, _MAX_HELD)}{others}")

    try:
        outputs.save("--out", out, write_model)
    finally:  # Ctrl-C while a pipe waits for its reader must not cost the findings.
        if interruption:
            notes.append(Doubt(interruption))
            say("note", interruption)
        findings = collect_all(model, answers, data, score, split.how, lines)
        findings |= {"interrupted": bool(interruption), "notes": notes}
        outputs.print(
            json.dumps(findings, indent=2, allow_nan=False)
            if args.json
            else format_all(findings, model, answers)
        )

    def write_report(path: str) -> None:
        from sparsegp.report import render_report

        page = render_report(
            model,
            data.X.loc[lines].set_axis(lines),
            data.outcome.loc[lines],
            target=some(list(data.Y.columns), _MAX_IN_TITLE),
            holdout=score,
            notes=[note for note in notes if not isinstance(note, Doubt)],
            cautions=doubts(notes, findings["selected"]),
        )
        write_atomically(path, page.encode())

    outputs.save("--report", report, write_report)
    return outputs.status or (INTERRUPTED if interruption else 0)


def _spare(name: str | None) -> str | None:
    """Where an interrupted fit's result goes, so that it replaces no earlier one."""
    is_taken = name and os.path.isfile(name) and not is_stream(name) and os.path.getsize(name)
    return find_free_name(name) if name and is_taken else name


def _estimator(args: argparse.Namespace, data: TrainingData) -> "SparseProjectionEstimator":
    # These import torch, which a faulty table need not wait for.
    from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor, SparseProjectionSurvival

    if data.is_of_classes and args.likelihood != "auto":
        raise ValueError(f"--likelihood is for a numeric target, and {data.y.name!r} is read as classes")
    if data.event is not None and args.likelihood != "auto":
        raise ValueError("--likelihood cannot go with --event, which has a likelihood of its own")
    regressor = partial(SparseProjectionRegressor, likelihood=args.likelihood, robust=args.robust)
    numeric = regressor if data.event is None else SparseProjectionSurvival
    return (SparseProjectionClassifier if data.is_of_classes else numeric)(
        kernel=args.kernel,
        rank=args.rank,
        max_rank=args.max_rank,
        criterion=args.criterion,
        selection=args.selection,
        fdr=args.fdr,
        include=data.include or None,
        exclude=data.exclude or None,
        adjust=data.adjust or None,
        n_blocks=args.blocks,
        device=args.device,
        checkpoint=args.checkpoint,
        n_jobs=args.jobs,
        verbose=sys.stderr.isatty(),
        random_state=args.seed,
    )


def _fit(
    estimator: "SparseProjectionEstimator", data: TrainingData, split: Holdout
) -> tuple["SparseProjectionEstimator", "AnyScore | OutputScores | None", str | None]:
    """The model, its held-out score, and after Ctrl-C a note on which model that is."""
    from sparsegp._data.rows import RowFacts
    from sparsegp.validation import Targets, held_out_rows, score_on

    def announce(stage: str) -> None:
        if estimator.verbose:
            say("fitting", stage)

    facts = RowFacts.checked(len(data.y), data.weights, data.groups, data.order)
    unfinished = "interrupted: this is the best model so far"
    if not split.share:
        estimator.fit(data.X, data.outcome, **facts.arguments_for(estimator))
        return estimator, None, unfinished if estimator.interrupted_ else None

    announce("1 of 2, without the held-out rows")
    targets = Targets.of(estimator, data.outcome)
    held_out = held_out_rows(
        len(data.y), split.share, split.order, split.groups, estimator.random_state, targets.strata
    )
    score = score_on(held_out, estimator, data.X, targets, facts, is_forecast=split.order is not None)
    rows = f"{score.estimator.n_rows_:,} of the {len(data.y):,} rows"
    if score.estimator.interrupted_:
        return score.estimator, score, f"{unfinished}, fitted on {rows}"
    try:
        announce("2 of 2, on all rows")
        if not estimator.fit(data.X, data.outcome, **facts.arguments_for(estimator)).interrupted_:
            return estimator, score, None
    except KeyboardInterrupt:
        pass
    # A finished search on most rows is worth more than part of one on all, and the score is its own.
    return score.estimator, score, f"interrupted: this is the finished fit on {rows}"
