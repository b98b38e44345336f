"""One fit, from checked arrays to a `Solution`."""

import copy
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from sparsegp._checks.memory import AUTOGRAD_MATRICES, check_exact_fits
from sparsegp._checks.warnings import DependenceWarning
from sparsegp._checks.words import counted
from sparsegp._data.copies import recurrences
from sparsegp._data.inputs import Inputs
from sparsegp._data.rows import RowFacts
from sparsegp._likelihoods import Likelihood
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import KernelProfile
from sparsegp._model.rotation import row_arrangement
from sparsegp._search.averaging import average_with_broad
from sparsegp._search.decision import decide
from sparsegp._search.dependence import caution_dependence
from sparsegp._search.fitter import Fitter, Progress, share_cores
from sparsegp._search.journal import Journal
from sparsegp._search.leniency import add_doubtful
from sparsegp._search.optimism import count_entries, count_freedoms
from sparsegp._search.refinement import refine
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.stages import search_table
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS, SEARCH_ROWS, Table
from sparsegp._search.trend import assess_trend, trend_of
from sparsegp._search.uneven_noise import fit_rate
from sparsegp._solution import evidence, paths
from sparsegp._solution.alternatives import Alternatives, list_rivals, nominate
from sparsegp._solution.design import Design, Request, prepare
from sparsegp._solution.leaks import caution_leaks
from sparsegp._solution.privacy import withhold_values
from sparsegp._solution.solution import Solution, refit_without_warp

# The measured peaks of a fit with a built-in kernel, in N x N matrices.
_MATRICES, _SHARED_ERROR_MATRICES = 12, 24
# For each further block, since those that share terms are all held at once.
_HELD_MATRICES = 3


@dataclass(frozen=True)
class _Selection:
    """The final model, and ``table`` with the likelihood that it was fitted under."""

    table: Table
    average: Average
    scores: list[tuple[Candidate, float]]
    """The models compared, the chosen one first."""
    search: Search[TableSample] | None = None
    trace: paths.Trace | None = None
    interrupted: bool = False
    doubtful: tuple[int, ...] = ()
    cautions: tuple[str, ...] = ()
    n_fitted: float = 0.0
    """`count_freedoms`, after a default search."""
    selector: Candidate | None = None
    """The model that selected the inputs, if the average's winner is a refinement of it."""


def fit(X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Solution:
    """Prepare the table, select a model, and keep all that its predictions and findings need."""
    # Calls are a tenth quicker without autograd's bookkeeping, where every derivative is in closed form.
    with share_cores(len(y) // request.n_blocks, request.device):
        if isinstance(request.profile, KernelProfile) or request.device.type != "cpu":
            return _fit(X, y, facts, names, request)
        with torch.inference_mode():
            solution = _fit(X, y, facts, names, request)
    return copy.deepcopy(solution)  # Its tensors could otherwise serve no later gradient.


def _fit(X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Solution:
    design = prepare(X, y, facts, names, request)
    _check_memory(design.table)
    selection, signs = _select(design, request), design.signs
    table, search, winner = selection.table, selection.search, selection.average.winner
    for caution in (cautions := [*design.cautions, *selection.cautions]):
        warnings.warn(caution, DependenceWarning, stacklevel=5)

    # A refinement took the selection as given, and its prices would be unfair to any one input.
    judge = winner if selection.doubtful else selection.selector or winner
    shortfall = np.full(len(names), math.nan if selection.interrupted else math.inf)
    for column, gap in evidence.shortfalls(search, judge).items() if search else ():
        shortfall[column] = gap
    slopes = table.X.new_zeros(0)
    if (trend := trend_of(winner)) is not None:
        sample = search.sample if search else table.sample(SEARCH_ROWS)
        slopes = assess_trend(sample, winner).slopes * signs[list(trend.columns)]
    repeats = torch.from_numpy(recurrences(design.counts)).to(table.X)
    table, likelihood, average = _freeze(selection, design, request, repeats)
    selection, kept = replace(selection, table=table), table.likelihood.kept
    average, trace, columns = _detach(average, selection.trace, signs, likelihood.noise_columns)
    likelihood = _detach_noise(likelihood, design, columns)
    inputs, n_unknown = table.X[:, columns].mul_(signs[columns]), int(np.isnan(y).sum())
    shaped = list(range(len(columns) if any(each.terms or each.warped for _, each in average.members) else 0))
    solution = Solution(
        average=average,
        likelihood=likelihood,
        X=inputs[kept] if len(kept) < len(inputs) else inputs,
        repeats=repeats[kept],
        columns=columns,
        x_mean=design.x_mean,
        x_scale=design.x_scale,
        marginals=Marginals.of(inputs, shaped, request.distributed),
        slopes=slopes,
        doubtful=sorted(selection.doubtful),
        n_rows=design.n_rows,
        n_copies=design.n_copies,
        outliers=np.delete(design.positions, kept.cpu().numpy()).tolist(),
        cautions=cautions,
        notes=X.notes
        + design.notes
        + [f"Left out {counted(n_unknown, 'row')} without a target."] * bool(n_unknown),
        levels=design.levels,
        dates=X.dates,
        fills={i: float(signs[j]) * table.fills[j] for i, j in enumerate(columns) if j in table.fills},
        n_blocks=table.n_blocks,
        seed=request.seed,
        min_rank=request.rank or 0,
        candidates=_records(selection.scores),
        shortfall=shortfall,
        substitutes=evidence.substitutes(search, judge) if search else {},
        interrupted=selection.interrupted,
        alternatives=_keep_alternatives(selection, shortfall, columns, signs),
        trace=trace,
    )
    solution.cautions += caution_leaks(solution, names)
    solution.notes = withhold_values(solution, names)
    return solution


def _keep_alternatives(
    selection: _Selection, shortfall: np.ndarray, columns: list[int], signs: Tensor
) -> Alternatives:
    """The solution itself keeps these ``columns``."""
    table, search, nominees, rivals = selection.table, selection.search, [], []
    if search is not None:
        inputs = [j for j in selection.average.winner.inputs if j not in selection.doubtful]
        rivals = list_rivals(search, inputs)
        nominees = nominate(search, inputs, shortfall, rivals)
    others, kept = [j for j in nominees if j not in columns], table.likelihood.kept
    return Alternatives(
        nominees,
        others,
        table.X[kept[:, None], kept.new_tensor(others)].mul_(signs[others]),
        {j: float(signs[j]) * table.fills[j] for j in others if j in table.fills},
        rivals,
        table.space.forced,
        len(table.space.pool),
        search.rule.dispersion if search else 1.0,
        selection.selector and _free(selection.selector.to(signs.device), signs, columns),
    )


def _adjust(average: Average, table: Table) -> Average:
    """Give the final model the covariates, which the samples have added to every fit until now."""
    if not table.covariates:
        return average
    winner = average.winner
    if not winner.inputs:  # As in a trend alone, the kernel stands for the doubt in the mean.
        winner = winner.with_values(log_signal=-math.log(len(table.X)))
    broad = average.broad and average.broad.adjust_for(table.covariates)
    return Average(winner.adjust_for(table.covariates), broad, average.weight)


def _freeze(
    selection: _Selection, design: Design, request: Request, repeats: Tensor
) -> tuple[Table, Likelihood, Average]:
    """The table whose kept rows predict, its frozen likelihood with any tail, and the model."""
    table, counts = selection.table, repeats.new_tensor(design.counts)
    average = _adjust(selection.average, table).to(table.X.device)
    n_fitted = selection.n_fitted or count_entries(selection.average.winner)
    own = replace(table.likelihood, allows_tail=request.robust is not True)
    frozen, average = own.freeze(table, average, counts, design.n_distinct, n_fitted)
    if frozen.tail and own.aside is not None and own.is_normal:
        # A far row that keeps recurring is no chance event, but what its inputs give.
        rows = own.kept.new_tensor(frozen.tail.rows)
        if len(recurring := rows[repeats[rows] > 1]):
            table = replace(table, likelihood=replace(own, aside=own.aside.index_fill(0, recurring, False)))
            frozen, average = table.likelihood.freeze(table, average, counts, design.n_distinct, n_fitted)
    if (tail := frozen.tail) is None:
        return table, frozen, average
    # An input that moves the rate needs a row of the projection, and would differ between processes.
    if table.space.any_terms and not (request.max_rank or request.distributed):
        tail = fit_rate(table, tail)
    rates, calibration = tail.rates(table.X), frozen.calibration
    if calibration.whole_error:  # The tail's mean explains a part of it.
        squares = calibration.whole_error**2 - tail.mean**2 * float(rates.square().mean())
        calibration = replace(calibration, whole_error=math.sqrt(max(squares, 0)))
    # The rate is that of a new setting, which the sd must allow for. The mean is over all rows as they recur.
    mean = tail.mean * float(rates.sum() / (rates @ repeats))
    tail = replace(tail, mean=mean, variance=tail.variance + tail.mean**2 - mean**2)
    return table, replace(frozen, tail=tail, calibration=calibration), average


def _check_memory(table: Table) -> None:
    if isinstance(table.space.kernel, KernelProfile):
        n_matrices = AUTOGRAD_MATRICES
    else:
        n_matrices = _SHARED_ERROR_MATRICES if table.likelihood.noise.shared else _MATRICES
    block_rows = math.ceil(len(table.X) / table.n_blocks)
    if table.space.any_terms or table.covariates:
        n_matrices += _HELD_MATRICES * min(table.n_blocks - 1, CONFIRMATION_ROWS // block_rows)
    check_exact_fits(block_rows, table.X.device, n_matrices=n_matrices)


def _select(design: Design, request: Request) -> _Selection:
    """Run the selection with its progress bar and checkpoint, and survive Ctrl-C."""
    table, journal = design.table, None
    if request.checkpoint is not None:
        journal = Journal(request.checkpoint, design.identity, may_fork=request.is_clone)
    progress = Progress(bar := tqdm(unit=" fits", leave=False) if request.verbose else None)
    fitter = Fitter(1 if request.distributed else request.n_jobs, journal, progress)
    try:
        if not (table.has_inputs and table.likelihood.varies):
            empty = _fit_empty(table)
            return _Selection(table, Average(empty), [(empty, 2 * empty.loss)])
        if request.criterion == "bic":
            return _select_by_bic(table, fitter)
        return _select_by_default(design, fitter, request.selection)
    except KeyboardInterrupt:
        warnings.warn("the fit was interrupted; this is the best model so far", stacklevel=6)
        if progress.latest is None:
            model = _fit_empty(table)
        else:
            sample, model = progress.latest
            table, model = sample.table, _drop_zero_columns(model)
        return _Selection(table, Average(model), [(model, math.nan)], interrupted=True)
    finally:
        if bar is not None:
            bar.close()
        if journal is not None:
            journal.write()


def _fit_empty(table: Table) -> Candidate:
    return (replace(table, n_blocks=1) if table.is_plain else table).sample(len(table.X)).empty


def _select_by_default(design: Design, fitter: Fitter, selection: str) -> _Selection:
    search = search_table(design.table, fitter, design.rivals)
    selector, table = decide(search), search.sample.table
    strict = refine(search, selector)
    model = add_doubtful(search, strict) if selection == "lenient" else strict
    doubtful = tuple(set(model.inputs) - set(strict.inputs))
    others = [(other, search.rule(other)) for other in search.compared if search.space.allows(other)]
    scores = [(model, search.rule(search.best)), *others]
    cautions = caution_dependence(table, model, design.names)
    # The paper's model is of y itself.
    if table.likelihood.is_normal and table.likelihood.is_warped and not table.space.any_terms:
        table = replace(table, likelihood=table.likelihood.as_gaussian())
        model = refit_without_warp(table.sample(CONFIRMATION_ROWS, model), model, table.likelihood)
    average = average_with_broad(
        search, model, model if strict is selector else selector, soft=selection == "soft"
    )
    return _Selection(
        table,
        average,
        scores,
        search,
        doubtful=doubtful,
        cautions=cautions,
        n_fitted=count_freedoms(search, average),
        selector=None if strict is selector else selector,
    )


def _select_by_bic(table: Table, fitter: Fitter) -> _Selection:
    sample, traces = paths.select_by_bic(table, fitter)
    models = [_drop_zero_columns(trace.model(trace.chosen)) for trace in traces]
    scores = [
        (model, paths.mbic(trace.model(trace.chosen), sample.n_rows))
        for model, trace in zip(models, traces, strict=True)
    ]
    model = models[0] if models[0].columns else replace(sample.empty, profile=models[0].profile)
    search = Search(sample, table.space, Rule(sample.n_rows, len(table.space.pool)), fitter)
    if missing := [column for column in table.space.forced if column not in model.columns]:
        start = model.with_signal().add_columns(missing, model.S.new_tensor(0.1))
        model = fitter.fit(sample, start.truncate(max(1, model.rank)))
        return _Selection(table, Average(model), scores, search)
    return _Selection(table, Average(model), scores, search, traces[0])


def _drop_zero_columns(model: Candidate) -> Candidate:
    used = model.S.any(dim=0).nonzero()[:, 0].tolist()
    if model.terms or 0 < len(used) == len(model.columns):
        return model
    if used:
        smaller = model.replace(columns=tuple(model.columns[i] for i in used), S=model.S[:, used])
    else:
        smaller = model.replace(columns=(), S=model.S[:0, :0], axis_aligned=True).with_values(
            log_signal=-math.inf
        )
    return replace(smaller, loss=model.loss)


def _free(model: Candidate, signs: Tensor, columns: list[int]) -> Candidate:
    """The same model of a table that has only ``columns``, without their ``signs``."""
    S = model.S if model.axis_aligned else model.S * signs[list(model.columns)]
    return replace(model, S=S, terms=tuple(term.flip_signs(signs) for term in model.terms)).renumber(columns)


def _detach(
    average: Average, trace: paths.Trace | None, signs: Tensor, of_noise: list[int]
) -> tuple[Average, paths.Trace | None, list[int]]:
    """Free a model and its path from the table: undo the columns' signs, and fix the rows' order and signs.

    Also returns the columns whose data must be kept, which the model and the path now refer to by position.
    """
    chosen = average.winner
    if chosen.axis_aligned:  # Sorting the columns sorts the rows, and signs do not matter.
        order = chosen.sizes.argsort(descending=True, stable=True).tolist()
        model, arrangement = chosen.keep(order) if order else chosen, None
        S = model.S.abs()
    else:
        model, S = chosen, chosen.S * signs[list(chosen.columns)]
        arrangement = row_arrangement(S)
        S = arrangement @ S
    columns = list(dict.fromkeys([*model.inputs, *of_noise, *average.inputs]))
    winner = replace(_free(model, signs, columns), S=S, loss=chosen.loss)
    average = replace(average, winner=winner, broad=average.broad and _free(average.broad, signs, columns))
    if trace is None:
        return average, None, columns

    points = [trace.model(i) for i in range(len(trace.steps))]
    visited = torch.stack([point.S for point in points]).any(dim=0).any(dim=0).nonzero()[:, 0].tolist()
    columns += [column for i in visited if (column := trace.template.columns[i]) not in columns]
    positions = [trace.template.columns.index(column) for column in columns]
    steps = []
    for step, point in zip(trace.steps, points, strict=True):
        S = point.S[:, positions] * signs[columns]
        template = point.replace(
            columns=tuple(range(len(columns))), S=S if arrangement is None else arrangement @ S
        )
        steps.append(step._replace(theta=template.theta))
    return average, paths.Trace(template, steps, trace.chosen), columns


def _detach_noise(likelihood: Likelihood, design: Design, columns: list[int]) -> Likelihood:
    """`_detach`, for the noise's curves and the rows of its tail."""
    if tail := likelihood.tail:
        rows = sorted(design.positions[tail.rows].tolist())
        tail = replace(tail, rows=rows, odds=tail.odds.renumber(columns, design.signs))
    return replace(likelihood, noise_scale=likelihood.noise_scale.renumber(columns, design.signs), tail=tail)


def _records(scores: list[tuple[Candidate, float]]) -> list[dict[str, Any]]:
    """The chosen model, and the best of each other family, rank, kernel and set of terms."""
    records: dict[tuple[int, str, str, str], dict[str, Any]] = {}
    for model, score in [scores[0], *sorted(scores[1:], key=lambda pair: pair[1])]:
        rank, kernel, terms = model.n_directions, model.profile.name, ", ".join(model.additions)
        record = {"family": model.family, "rank": rank, "kernel": kernel, "n_variables": len(model.inputs)}
        records.setdefault(
            (rank, model.family, kernel, terms),
            record | {"criterion": score, "chosen": not records, "terms": terms},
        )
    return [records[key] for key in sorted(records)]
