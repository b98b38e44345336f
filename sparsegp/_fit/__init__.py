"""The estimator's fit: prepare, explore, review, confirm, decide and average."""

import copy
import math
import warnings
from contextlib import nullcontext

import numpy as np
import torch
from tqdm.auto import tqdm

from sparsegp._data.inputs import Inputs
from sparsegp._data.rows import RowFacts
from sparsegp._fit.assembly import Selection, assemble
from sparsegp._fit.averaging import average_with_broad
from sparsegp._fit.choice import Rivals
from sparsegp._fit.decision import decide
from sparsegp._fit.design import Design, Request, prepare
from sparsegp._fit.leniency import add_doubtful
from sparsegp._fit.optimism import count_freedoms
from sparsegp._fit.paper import drop_zero_columns, select_by_bic
from sparsegp._fit.refinement import refine
from sparsegp._fit.review import Reviewer
from sparsegp._fit.stages import complete, confirm, screen
from sparsegp._model.average import Average
from sparsegp._model.profiles import KernelProfile
from sparsegp._search.fitter import Fitter, Progress, share_cores
from sparsegp._search.journal import Journal
from sparsegp._search.table import SEARCH_ROWS, Table
from sparsegp._solution.solution import Solution


def select(
    table: Table, fitter: Fitter, rivals: Rivals | None = None, selection: str = "strict"
) -> Selection:
    """From a prepared table to its final model. One of ``rivals`` may take the place of its likelihood."""
    reviewer, starts_again = Reviewer(rivals), True
    while starts_again:
        search = screen(table.explore() if reviewer.is_quick else table.sample(SEARCH_ROWS), fitter)
        table, starts_again = reviewer.review_screening(search)
        if not starts_again:
            complete(search)
            table, starts_again = reviewer.review_winner(search)
    search = confirm(search, table)
    selector = decide(search)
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
        selector=None if strict is selector else selector,
    )


def fit(X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Solution:
    """Prepare the table, select a model, and keep all that its predictions and findings need."""
    # Calls are a tenth quicker without autograd's bookkeeping, where every derivative is in closed form.
    is_closed_form = request.device.type == "cpu" and not isinstance(request.profile, KernelProfile)
    mode = torch.inference_mode() if is_closed_form else nullcontext()
    with share_cores(len(y) // request.n_blocks, request.device), mode:
        design = prepare(X, y, facts, names, request)
        solution = assemble(design, request, _run(design, request))
    return copy.deepcopy(solution) if is_closed_form else solution  # Its tensors must serve later gradients.


def _run(design: Design, request: Request) -> Selection:
    """Run the selection with its progress bar and checkpoint, and survive Ctrl-C."""
    table, journal = design.table, None
    if request.checkpoint is not None:
        journal = Journal(request.checkpoint, design.identity, may_fork=request.is_clone)
    progress = Progress(bar := tqdm(unit=" fits", leave=False) if request.verbose else None)
    fitter = Fitter(1 if request.distributed else request.n_jobs, journal, progress)
    try:
        if not (table.has_inputs and table.target.varies):
            empty = table.sample_whole().empty
            return Selection(table, Average(empty), [(empty, 2 * empty.loss)])
        if request.criterion == "bic":
            return select_by_bic(table, fitter)
        return select(table, fitter, design.rivals, request.selection)
    except KeyboardInterrupt:
        warnings.warn("the fit was interrupted; this is the best model so far", stacklevel=5)
        sample, model = progress.latest or (whole := table.sample_whole(), whole.empty)
        model = drop_zero_columns(model)
        return Selection(sample.table, Average(model), [(model, math.nan)], interrupted=True)
    finally:
        if bar is not None:
            bar.close()
        if journal is not None:
            journal.write()
