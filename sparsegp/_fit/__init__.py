"""The estimator's fit: prepare, explore, review, confirm, decide and average."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from sparsegp._checks.warnings import warn
from sparsegp._data.inputs import Inputs
from sparsegp._data.outputs import standardise_outputs
from sparsegp._data.rows import RowFacts
from sparsegp._fit.agreement import (
    caution_lost_sets,
    correct_selection,
    may_disagree,
    select_by_rate,
)
from sparsegp._fit.assembly import Selection, assemble
from sparsegp._fit.averaging import average_with_broad
from sparsegp._fit.choice import Rivals
from sparsegp._fit.decision import decide
from sparsegp._fit.design import Design, Request, prepare
from sparsegp._fit.guide import UNGUIDED, Guide
from sparsegp._fit.leniency import add_doubtful
from sparsegp._fit.optimism import count_freedoms, weigh_noisier_rivals
from sparsegp._fit.paper import drop_zero_columns, select_by_bic
from sparsegp._fit.refinement import refine
from sparsegp._fit.review import Reviewer
from sparsegp._fit.sharing import guide_classes, guide_outputs
from sparsegp._fit.stages import begin, complete, confirm, screen
from sparsegp._fit.uneven_noise import fit_gate
from sparsegp._inference import Inference
from sparsegp._model.average import Average
from sparsegp._model.profiles import KernelProfile
from sparsegp._objectives.base import to_host
from sparsegp._search.fitter import Fitter, Progress, share_cores
from sparsegp._search.journal import Journal
from sparsegp._search.table import SEARCH_ROWS, Table
from sparsegp._search.trend import trend_of
from sparsegp._solution.solution import Solution

_INTERRUPTED = "the fit was interrupted; this is the best model so far"


def select(
    table: Table,
    fitter: Fitter,
    rivals: Rivals | None = None,
    selection: str = "strict",
    guide: Guide = UNGUIDED,
) -> Selection:
    """From a prepared table to its final model. One of ``rivals`` may take the place of its likelihood."""
    table, reviewer, starts_again = fit_gate(table), Reviewer(rivals), True
    while starts_again:
        sample = table.explore() if reviewer.is_quick else table.sample(SEARCH_ROWS)
        settled = guide.settle(begin(sample, fitter))
        search = settled or screen(begin(sample, fitter))
        table, starts_again = reviewer.review_screening(search)
        if not starts_again:
            if not settled:
                complete(search)
                guide.compete(search)
            table, starts_again = reviewer.review_winner(search)
    search = confirm(search, table)
    selector = decide(search, guide.n_outputs if settled else 1)
    strict = refine(search, selector)
    model = add_doubtful(search, strict) if selection == "lenient" else strict
    average = average_with_broad(
        search, model, model if strict is selector else selector, selection == "soft"
    )
    others = [(other, search.rule(other)) for other in search.compared if search.space.allows(other)]
    return Selection(
        search.sample.table,
        average,
        [(model, search.rule(search.best)), *others],
        search,
        doubtful=tuple(set(model.inputs) - set(strict.inputs)),
        n_fitted=count_freedoms(search, average),
        noisier=weigh_noisier_rivals(search, selector),
        selector=None if strict is selector else selector,
    )


def fit(X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Solution:
    """Prepare the table, select a model, and keep all that its predictions and findings need."""
    with _arrange_work(request, len(y)):
        design = prepare(X, y, facts, names, request)
        solution = _conclude(design, request, _run(design, request))
    return _release(solution)


def share(
    X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request, Y: np.ndarray
) -> list[Guide]:
    """What all the columns of ``Y`` say of each. ``y`` is their `mix_outputs`, which chooses the rows."""
    with _arrange_work(request, len(y)):
        design = prepare(X, y, facts, names, request)
        table, values = design.table, design.table.X.new_tensor(standardise_outputs(Y)[design.positions])
        if request.criterion == "bic" or not (table.has_inputs and table.target.varies):
            return [UNGUIDED] * Y.shape[1]
        with _make_fitter(design, request) as fitter:
            return [guide.flip_signs(design.signs) for guide in guide_outputs(table, values, fitter)]


def fit_output(
    X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request, *, guide: Guide | None
) -> tuple[Solution, pd.Series]:
    """`fit` for one of several outputs, and its standardised leave-one-out errors by the user's rows.

    Without a ``guide`` the fit was interrupted before its turn, and it has the empty model.
    """
    with _arrange_work(request, len(y)):
        design = prepare(X, y, facts, names, request)
        if guide is None:
            selection = _select_nothing(design.table, interrupted=True)
        else:
            selection = _run(design, request, guide.flip_signs(design.signs))
        table, model = selection.table, selection.average.winner
        sample = next(table.cover(model, table.target.kept))
        errors = to_host(sample.residuals(model)[0]) if table.target.varies else np.zeros(sample.n_rows)
        solution = _conclude(design, request, selection)
    return _release(solution), pd.Series(errors, design.positions[sample.rows.tolist()])


def _conclude(design: Design, request: Request, selection: Selection) -> Solution:
    """Assemble it. If its probabilities call for other inputs, fit those, and keep the probabilities."""
    solution, space = assemble(design, request, selection), design.table.space
    if solution.interrupted or selection.search is None or request.distributed:
        return solution
    if not (request.fdr or (request.selection == "strict" and may_disagree(solution, selection.search))):
        return solution
    try:
        chances = Inference(solution, design.names, request.n_jobs).chances
    except KeyboardInterrupt:
        warn(_INTERRUPTED)
        return replace(solution, interrupted=True)
    found, passed = (
        (select_by_rate(chances, space.pool, request.fdr), set[int]())
        if request.fdr
        else correct_selection(chances, space.pool)
    )
    if (chosen := space.sort(found)) == space.sort(solution.selected):
        return solution
    if (again := _fit_inputs(design, request, chosen, passed, selection)).interrupted:
        return replace(solution, interrupted=True)
    refitted = assemble(design, request, replace(again, borrowed=selection.borrowed))
    refitted.verdict = chances.alone, chances.groups, chances.empty, chances.look_alikes
    refitted.cautions += caution_lost_sets(chances, refitted.selected, design.names)
    return refitted


def _fit_inputs(
    design: Design, request: Request, chosen: list[int], optional: set[int], first: Selection
) -> Selection:
    """The best model that has just these inputs, or lacks some that are ``optional``.

    The others count as rejected, and not as excluded.
    """
    space, forced = design.table.space, [j for j in chosen if j not in optional]
    levels = tuple(term for term in space.levels if term.columns[0] in chosen)
    narrow = replace(design.table, space=replace(space, pool=chosen, forced=forced, levels=levels))
    start = first.selector or first.average.winner
    if (trend := trend_of(start)) is not None:
        joining = (j for j in space.numeric if j in chosen and j not in start.inputs)
        start = start.with_term_on(trend, space.sort([*trend.columns, *joining]))
    found = _run(replace(design, table=narrow), request, Guide(start))
    search = found.search or begin(found.table.explore(), Fitter())
    search.rule = replace(search.rule, n_candidates=len(space.pool), given=frozenset(space.forced))
    search.space = space
    # These inputs were chosen on the same rows, which flatters the errors as the first choice did.
    return replace(found, search=search, n_fitted=max(found.n_fitted, first.n_fitted))


@contextmanager
def _arrange_work(request: Request, n_rows: int) -> Iterator[None]:
    # Calls are a tenth quicker without autograd's bookkeeping, where every derivative is in closed form.
    mode = nullcontext() if isinstance(request.profile, KernelProfile) else torch.inference_mode()
    with share_cores(n_rows // request.n_blocks, request.device), mode:
        yield


def _release(solution: Solution) -> Solution:
    """Its tensors must serve later gradients."""
    return copy.deepcopy(solution) if solution.X.is_inference() else solution


@contextmanager
def _make_fitter(design: Design, request: Request) -> Iterator[Fitter]:
    """With its progress bar and checkpoint."""
    journal = None
    if request.checkpoint is not None:
        journal = Journal(request.checkpoint, design.identity, may_fork=request.is_clone)
    bar = tqdm(unit=" fits", leave=False) if request.verbose else None
    try:
        yield Fitter(1 if request.distributed else request.n_jobs, journal, Progress(bar))
    finally:
        if bar is not None:
            bar.close()
        if journal is not None:
            journal.write()


def _run(design: Design, request: Request, guide: Guide = UNGUIDED) -> Selection:
    """Run the selection, and survive Ctrl-C."""
    table = design.table
    with _make_fitter(design, request) as fitter:
        try:
            if not (table.has_inputs and table.target.varies):
                return _select_nothing(table)
            if request.criterion == "bic":
                return select_by_bic(table, fitter)
            guide = guide_classes(table, fitter.without_record()) or guide
            borrowed = {j: own for j, own in guide.borrowed.items() if j in table.space.pool}
            space = replace(table.space, forced=table.space.sort([*table.space.forced, *borrowed]))
            found = select(replace(table, space=space), fitter, design.rivals, request.selection, guide)
            return replace(found, borrowed=borrowed)
        except KeyboardInterrupt:
            warn(_INTERRUPTED)
            if (latest := fitter.progress.latest) is None:
                return _select_nothing(table, interrupted=True)
            model = drop_zero_columns(latest[1])
            return Selection(latest[0].table, Average(model), [(model, math.nan)], interrupted=True)


def _select_nothing(table: Table, interrupted: bool = False) -> Selection:
    empty = (table := fit_gate(table)).sample_whole().empty
    score = math.nan if interrupted else 2 * empty.loss
    return Selection(table, Average(empty), [(empty, score)], interrupted=interrupted)
