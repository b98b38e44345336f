"""One fit, from checked arrays to a `Solution`."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from sparsegp._checks.memory import AUTOGRAD_MATRICES, check_exact_fits
from sparsegp._checks.warnings import DependenceWarning
from sparsegp._checks.words import counted
from sparsegp._data.columns import CanonicalColumns
from sparsegp._data.copies import recurrences
from sparsegp._data.inputs import Inputs
from sparsegp._data.rows import WEIGHT, RowFacts
from sparsegp._data.shards import total
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import KernelProfile
from sparsegp._model.rotation import row_arrangement
from sparsegp._search.dependence import DRIFT_CAUTION, drifts_unasked
from sparsegp._search.fitter import Fitter
from sparsegp._search.journal import Journal, fingerprint
from sparsegp._search.leniency import with_doubtful
from sparsegp._search.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.response.view import View
from sparsegp._search.ridge import trend_inputs, trend_of
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.selector import Selector
from sparsegp._search.state import Search
from sparsegp._solution import evidence, paths
from sparsegp._solution.design import designed
from sparsegp._solution.request import Request
from sparsegp._solution.solution import Solution, refitted_to
from sparsegp._solution.spread import calibrated
from sparsegp._solution.summary import Text

# The measured peaks of a fit with a built-in kernel, in N x N matrices.
_MATRICES, _SHARED_ERROR_MATRICES = 12, 24


@dataclass(frozen=True)
class _Outcome:
    """In canonical columns."""

    model: Candidate
    view: View
    scores: list[tuple[Candidate, float]]
    """The models compared, the chosen one first."""
    search: Search[TableSample] | None = None
    trace: paths.Trace | None = None
    interrupted: bool = False
    doubtful: tuple[int, ...] = ()
    cautions: tuple[str, ...] = ()


def fit(X: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Solution:
    design = designed(X, y, facts, names, request)
    _check_memory(design.problem)
    outcome, columns = _watched(design.problem, request), design.columns
    view, problem = outcome.view, outcome.view.problem
    for caution in outcome.cautions:
        warnings.warn(caution, DependenceWarning, stacklevel=3)

    shortfall, substitutes = _evidence(outcome, columns)
    model, trace, stored = _in_user_columns(outcome, columns)
    inputs, slopes = problem.X[:, stored].mul_(columns.sign[stored]), problem.X.new_zeros(0)
    if (trend := trend_of(outcome.model)) is not None:
        sample = outcome.search.sample if outcome.search else problem.sample(SEARCH_ROWS)
        slopes = trend_inputs(sample, outcome.model).slopes * columns.sign[list(trend.columns)]
    shaped = list(range(len(stored) if model.terms or model.warped else 0))
    n_unknown = int(np.isnan(y).sum())
    kept, (mean, scale), given = problem.kept, view.moments, design.scaling
    if not model.inputs and not model.noise.shared and view.warp is None:
        model = _at_the_mean(model, view, design.counts)
    return Solution(
        model=model,
        marginals=Marginals.of(inputs, shaped, request.distributed),
        slopes=slopes,
        doubtful=sorted(columns.order[i] for i in outcome.doubtful),
        X=inputs[kept] if view.aside.any() else inputs,
        y=view.y[kept],
        keys=None if problem.keys is None else problem.keys[kept],
        warp=view.warp,
        repeats=torch.from_numpy(recurrences(design.counts)).to(view.y)[kept],
        columns=[columns.order[i] for i in stored],
        scaling=replace(given, y_mean=given.y_mean + given.y_scale * mean, y_scale=given.y_scale * scale),
        n_rows=design.n_rows,
        n_copies=design.n_copies,
        outliers=design.positions[view.aside.cpu().numpy()].tolist(),
        cautions=list(outcome.cautions),
        notes=X.notes + [f"Left out {counted(n_unknown, 'row')} without a target."] * bool(n_unknown),
        levels=X.levels,
        fills={
            at: float(columns.sign[i]) * problem.fills[i] for at, i in enumerate(stored) if i in problem.fills
        },
        n_blocks=problem.n_blocks,
        seed=request.seed,
        spread=calibrated(view, outcome.model, design.n_rows),
        min_rank=request.rank or 0,
        candidates=_records(outcome.scores),
        shortfall=shortfall,
        substitutes=substitutes,
        interrupted=outcome.interrupted,
        trace=trace,
    )


def _check_memory(problem: Problem) -> None:
    if isinstance(problem.profile, KernelProfile):
        n_matrices = AUTOGRAD_MATRICES
    else:
        n_matrices = _SHARED_ERROR_MATRICES if problem.noise.shared else _MATRICES
    check_exact_fits(math.ceil(len(problem.y) / problem.n_blocks), problem.X.device, n_matrices=n_matrices)


def _at_the_mean(empty: Candidate, view: View, counts: np.ndarray) -> Candidate:
    """Copies cannot mislead a mean as they do a likelihood, so with nothing selected they all count."""
    keys, (mean, scale) = view.given.keys, view.moments
    weights = torch.from_numpy(counts).to(view.y) * ~view.aside * (1 if keys is None else keys[:, WEIGHT])
    count, weighted = total(torch.stack([weights.sum(), weights @ view.given.y]), view.given.distributed)
    hyper = empty.hyper.clone()
    hyper[2] = (weighted / count - mean) / scale
    return replace(empty, hyper=hyper)


def _evidence(outcome: _Outcome, columns: CanonicalColumns) -> tuple[np.ndarray, dict[int, list[int]]]:
    """Each of the user's columns' shortfall, and the selected ones' substitutes."""
    order, twins, search = columns.order, columns.twins, outcome.search
    shortfall = np.full(len(order), math.nan if outcome.interrupted else math.inf)
    if search is None:
        return shortfall, {}
    gaps = evidence.shortfalls(search, outcome.model)
    for i in columns.pool:  # A copy of a selected column would add nothing to it.
        gap = gaps.get(i, search.rule.column_price(outcome.model, 1) / 2)
        shortfall[[order[j] for j in (i, *twins.get(i, []))]] = gap
    found = evidence.substitutes(search, outcome.model, twins)
    return shortfall, {order[i]: sorted(order[j] for j in others) for i, others in found.items() if others}


def _watched(problem: Problem, request: Request) -> _Outcome:
    """Run the selection with its progress bar and checkpoint, and survive Ctrl-C."""
    journal = None
    if request.checkpoint is not None:
        journal = Journal(request.checkpoint, _identity(problem, request), may_fork=request.is_clone)
    progress = tqdm(unit=" fits", leave=False) if request.verbose else None
    fitter = Fitter(1 if request.distributed else request.n_jobs, journal, progress)
    selector = Selector(problem, fitter, request.robust)
    try:
        if not (problem.pool and total(problem.y.abs().sum(), problem.distributed)):
            empty = _empty(selector.view)
            return _Outcome(empty, selector.view, [(empty, 2 * empty.loss)])
        if request.criterion == "bic":
            return _by_bic(selector.view, fitter)
        return _by_default(selector, request.lenient)
    except KeyboardInterrupt:
        warnings.warn("the fit was interrupted; this is the best model so far", stacklevel=4)
        model = _without_zero_columns(fitter.best or _empty(selector.view))
        return _Outcome(model, selector.view, [(model, math.nan)], interrupted=True)
    finally:
        if progress is not None:
            progress.close()
        if journal is not None:
            journal.write()


def _identity(problem: Problem, request: Request) -> str:
    """What a checkpoint must agree in. For a plain fit it is as format 1 had it."""
    named = {
        name: getattr(problem, name) for name in ("n_blocks", "seed", "pool", "forced", "rank", "max_rank")
    }
    named = {"X": None, "y": None, **named, "profile": problem.profile and problem.profile.name}
    arguments = ", ".join(f"{name}={value!r}" for name, value in (named | {"distributed": False}).items())
    parts = [problem.X, problem.y.float().double(), Text(f"Problem({arguments})"), request.criterion]
    if set(problem.noise.shared) - {"replicates"} or problem.noise.weighted:
        parts.append(problem.keys)
    if isinstance(problem.profile, KernelProfile):
        parts.append(problem.profile.samples())
    return fingerprint(*parts)


def _empty(view: View) -> Candidate:
    problem = view.problem
    return (replace(problem, n_blocks=1) if problem.noise.is_plain else problem).sample(len(problem.y)).empty


def _by_default(selector: Selector, lenient: bool) -> _Outcome:
    search, strict = selector.select()
    model = with_doubtful(search, strict) if lenient else strict
    doubtful = tuple(set(model.inputs) - set(strict.inputs))
    others = [(other, search.rule(other)) for other in search.compared if search.space.allows(other)]
    scores, view = [(model, search.rule(search.best)), *others], selector.view
    cautions = (DRIFT_CAUTION,) * drifts_unasked(view.problem, model)
    if view.warp is not None and not search.space.any_terms:  # The paper's model is of y itself.
        view = replace(view, bend=0.0)
        model = refitted_to(view.problem.sample(CONFIRMATION_ROWS, model), model)
    return _Outcome(model, view, scores, search, doubtful=doubtful, cautions=cautions)


def _by_bic(view: View, fitter: Fitter) -> _Outcome:
    problem = view.problem
    sample, traces = paths.select_by_bic(problem, fitter)
    models = [_without_zero_columns(trace.model(trace.chosen)) for trace in traces]
    scores = [
        (model, paths.mbic(trace.model(trace.chosen), sample.n_rows))
        for model, trace in zip(models, traces, strict=True)
    ]
    model = models[0] if models[0].columns else replace(sample.empty, profile=models[0].profile)
    search = Search(sample, problem.space, Rule(sample.n_rows, len(problem.pool)), fitter)
    if missing := [column for column in problem.forced if column not in model.columns]:
        start = model.with_signal(0.5).add_columns(missing, model.S.new_tensor(0.1))
        return _Outcome(fitter.fit(sample, start.truncate(max(1, model.rank))), view, scores, search)
    return _Outcome(model, view, scores, search, traces[0])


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
        model, arrangement = model.keep(order) if order else model, None
        S = model.S.abs()
    else:
        S = model.S * columns.sign[list(model.columns)]
        arrangement = row_arrangement(S)
        S = arrangement @ S
    stored = list(model.inputs)
    model = replace(model, terms=tuple(term.flip_signs(columns.sign) for term in model.terms))
    model = replace(model.renumber(), S=S, loss=outcome.model.loss)
    if trace is None:
        return model, None, stored

    points = [trace.model(i) for i in range(len(trace.steps))]
    visited = torch.stack([point.S for point in points]).any(dim=0).any(dim=0).nonzero()[:, 0].tolist()
    stored += [column for i in visited if (column := trace.template.columns[i]) not in stored]
    positions = [trace.template.columns.index(column) for column in stored]
    steps = []
    for step, point in zip(trace.steps, points, strict=True):
        S = point.S[:, positions] * columns.sign[stored]
        template = point.replace(
            columns=tuple(range(len(stored))), S=S if arrangement is None else arrangement @ S
        )
        steps.append(step._replace(theta=template.theta))
    return model, paths.Trace(template, steps, trace.chosen), stored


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
