"""One fit, from checked arrays to a `Solution`."""

import math
import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from sparsegp._checks.memory import check_exact_fits
from sparsegp._data.columns import CanonicalColumns, canonicalise
from sparsegp._data.copies import without_copies
from sparsegp._data.inputs import MIN_ROWS, standardised
from sparsegp._data.shards import total
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import Profile
from sparsegp._model.rotation import row_arrangement
from sparsegp._search import table
from sparsegp._search.fitter import Fitter
from sparsegp._search.journal import Journal, fingerprint
from sparsegp._search.leniency import with_doubtful
from sparsegp._search.problem import SEARCH_ROWS, Problem
from sparsegp._search.ridge import trend_inputs, trend_of
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._solution import evidence, paths
from sparsegp._solution.solution import Scaling, Solution


@dataclass(frozen=True)
class Request:
    """The estimator's arguments, checked. Columns are positions."""

    profile: Profile | None
    rank: int | None
    max_rank: int | None
    criterion: str
    lenient: bool
    include: list[int]
    exclude: list[int]
    n_blocks: int
    device: torch.device
    distributed: bool
    checkpoint: str | os.PathLike[str] | None
    n_jobs: int | None
    verbose: bool
    seed: int


@dataclass(frozen=True)
class _Outcome:
    """In canonical columns."""

    model: Candidate
    scores: list[tuple[Candidate, float]]
    """The models compared, the chosen one first."""
    search: Search[TableSample] | None = None
    trace: paths.Trace | None = None
    interrupted: bool = False
    doubtful: tuple[int, ...] = ()


def fit(X: np.ndarray, y: np.ndarray, names: list[str], request: Request) -> Solution:
    check_exact_fits(math.ceil(len(X) / request.n_blocks), request.device, n_matrices=4)
    n_rows = int(total(torch.tensor([len(X)], device=request.device), request.distributed))
    X, y, repeats = without_copies(X, y)
    request = replace(request, n_blocks=min(request.n_blocks, len(X) // MIN_ROWS))
    inputs, x_mean, x_scale = standardised(X, request.device, request.distributed)
    target, y_mean, y_scale = standardised(y[:, None], request.device, request.distributed)
    target = target[:, 0].float().double()  # Rounded like the inputs, so y's units do not matter either.
    columns = canonicalise(inputs, target, request.include, request.exclude, request.distributed)
    if constant := set(request.include) - {columns.order[i] for i in columns.forced}:
        raise ValueError(f"include holds {names[min(constant)]!r}, which is constant and cannot be selected")
    problem = Problem(
        inputs, target, request.n_blocks, request.seed, columns.pool, columns.forced,
        request.rank, request.max_rank, request.profile, request.distributed,
    )  # fmt: skip
    outcome = _watched(problem, request)

    shortfall, substitutes = np.full(X.shape[1], math.nan if outcome.interrupted else math.inf), {}
    if outcome.search is not None:
        order, twins = columns.order, columns.twins
        gaps = evidence.shortfalls(outcome.search, outcome.model)
        for i in columns.pool:  # A copy of a selected column would add nothing to it.
            gap = gaps.get(i, outcome.search.rule.column_price(outcome.model, 1) / 2)
            shortfall[[order[j] for j in (i, *twins.get(i, []))]] = gap
        found = evidence.substitutes(outcome.search, outcome.model, twins)
        substitutes = {order[i]: sorted(order[j] for j in others) for i, others in found.items() if others}
    model, trace, stored = _in_user_columns(outcome, columns)
    kept, slopes = inputs[:, stored].mul_(columns.sign[stored]), inputs.new_zeros(0)
    if (trend := trend_of(outcome.model)) is not None:
        sample = outcome.search.sample if outcome.search else problem.sample(SEARCH_ROWS)
        slopes = trend_inputs(sample, outcome.model).slopes * columns.sign[list(trend.columns)]
    shaped = list(range(len(stored) if model.terms or model.warped else 0))
    return Solution(
        model=model,
        marginals=Marginals.of(kept, shaped, request.distributed),
        slopes=slopes,
        doubtful=sorted(columns.order[i] for i in outcome.doubtful),
        X=kept,
        y=target,
        repeats=torch.from_numpy(repeats).to(target),
        columns=[columns.order[i] for i in stored],
        scaling=Scaling(x_mean, x_scale, float(y_mean[0]), float(y_scale[0])),
        n_rows=n_rows,
        n_blocks=request.n_blocks,
        seed=request.seed,
        variance_inflation=_variance_inflation(model, n_rows),
        min_rank=request.rank or 0,
        candidates=_records(outcome.scores),
        shortfall=shortfall,
        substitutes=substitutes,
        interrupted=outcome.interrupted,
        trace=trace,
    )


def _watched(problem: Problem, request: Request) -> _Outcome:
    """Run the selection with its progress bar and checkpoint, and survive Ctrl-C."""
    journal = None
    if request.checkpoint is not None:
        kernel = problem.profile and problem.profile.name
        arguments = replace(problem, X=None, y=None, profile=kernel)  # type: ignore[arg-type]
        journal = Journal(request.checkpoint, fingerprint(problem.X, problem.y, arguments, request.criterion))
    progress = tqdm(unit=" fits", leave=False) if request.verbose else None
    fitter = Fitter(1 if request.distributed else request.n_jobs, journal, progress)
    try:
        if not (problem.pool and total(problem.y.abs().sum(), problem.distributed)):
            return _Outcome(empty := _empty(problem), [(empty, 2 * empty.loss)])
        return (
            _by_bic(problem, fitter)
            if request.criterion == "bic"
            else _by_default(problem, fitter, request.lenient)
        )
    except KeyboardInterrupt:
        warnings.warn("the fit was interrupted; this is the best model so far", stacklevel=4)
        model = _without_zero_columns(fitter.best or _empty(problem))
        return _Outcome(model, [(model, math.nan)], interrupted=True)
    finally:
        if progress is not None:
            progress.close()
        if journal is not None:
            journal.write()


def _empty(problem: Problem) -> Candidate:
    return replace(problem, n_blocks=1).sample(len(problem.y)).empty


def _by_default(problem: Problem, fitter: Fitter, lenient: bool) -> _Outcome:
    search, strict = table.select(problem, fitter)
    model = with_doubtful(search, strict) if lenient else strict
    doubtful = tuple(set(model.inputs) - set(strict.inputs))
    others = [(other, search.rule(other)) for other in search.compared if search.space.allows(other)]
    return _Outcome(model, [(model, search.rule(search.best)), *others], search, doubtful=doubtful)


def _by_bic(problem: Problem, fitter: Fitter) -> _Outcome:
    sample, traces = paths.select_by_bic(problem, fitter)
    models = [_without_zero_columns(trace.model(trace.chosen)) for trace in traces]
    scores = [
        (model, paths.mbic(trace.model(trace.chosen), sample.n_rows))
        for model, trace in zip(models, traces, strict=True)
    ]
    model = models[0] if models[0].columns else replace(sample.empty, profile=models[0].profile)
    search = Search(sample, problem.space, Rule(sample.n_rows, len(problem.pool)), fitter)
    if missing := [column for column in problem.forced if column not in model.columns]:
        start = model.with_signal(0.5).joined(missing, model.S.new_tensor(0.1))
        return _Outcome(search.fit(start.lowered(max(1, model.rank))), scores, search)
    return _Outcome(model, scores, search, traces[0])


def _without_zero_columns(model: Candidate) -> Candidate:
    if model.terms:
        return model
    used = model.S.any(dim=0).nonzero()[:, 0].tolist()
    if not used:
        hyper = model.hyper.clone()
        hyper[0] = -math.inf
        return replace(model, columns=(), S=model.S[:0, :0], hyper=hyper, axis_aligned=True, information=None)
    if len(used) == len(model.columns):
        return model
    return replace(model, columns=tuple(model.columns[i] for i in used), S=model.S[:, used], information=None)


def _in_user_columns(
    outcome: _Outcome, columns: CanonicalColumns
) -> tuple[Candidate, paths.Trace | None, list[int]]:
    """Undo the canonical signs, and fix the order and sign of the rows.

    Also returns the canonical columns whose data must be kept, which the models now refer to by position.
    """
    model, trace = outcome.model, outcome.trace
    if model.axis_aligned:  # Sorting the columns sorts the rows, and signs do not matter.
        order = model.sizes.argsort(descending=True, stable=True).tolist()
        model, arrangement = model.keeping(order) if order else model, None
        S = model.S.abs()
    else:
        S = model.S * columns.sign[list(model.columns)]
        arrangement = row_arrangement(S)
        S = arrangement @ S
    stored = list(model.inputs)
    model = replace(model.renumbered(), S=S, loss=outcome.model.loss)
    if trace is None:
        return model, None, stored

    points = [trace.model(i) for i in range(len(trace.steps))]
    visited = torch.stack([point.S for point in points]).any(dim=0).any(dim=0).nonzero()[:, 0].tolist()
    stored += [column for i in visited if (column := trace.template.columns[i]) not in stored]
    positions = [trace.template.columns.index(column) for column in stored]
    steps = []
    for step, point in zip(trace.steps, points, strict=True):
        S = point.S[:, positions] * columns.sign[stored]
        template = point.changed(
            columns=tuple(range(len(stored))), S=S if arrangement is None else arrangement @ S
        )
        steps.append(step._replace(theta=template.theta))
    return model, paths.Trace(template, steps, trace.chosen), stored


def _variance_inflation(model: Candidate, n_rows: int) -> float:
    """Fitting d entries flatters L by about d, as a variance too small by exp(2 d / N) would."""
    return math.exp(2 * min(int(model.entries.count_nonzero()) / n_rows, 1.0))


def _records(scores: list[tuple[Candidate, float]]) -> list[dict[str, Any]]:
    """The chosen model, and the best of each other family, rank, kernel and set of terms."""
    records: dict[tuple[int, str, str, str], dict[str, Any]] = {}
    for model, score in [scores[0], *sorted(scores[1:], key=lambda pair: pair[1])]:
        rank, kernel, terms = model.n_directions, model.profile.name, ", ".join(model.form[1:])
        record = {"family": model.family, "rank": rank, "kernel": kernel, "n_variables": len(model.inputs)}
        records.setdefault(
            (rank, model.family, kernel, terms),
            record | {"criterion": score, "chosen": not records, "terms": terms},
        )
    return [records[key] for key in sorted(records)]
