"""The default selection: search on a sample of blocks, confirm on more, choose the kernel, and tidy S."""

import math
from dataclasses import replace

from sparsegp._selection import pursuit
from sparsegp._selection.axes import search_axes, with_signal
from sparsegp._selection.candidate import Candidate
from sparsegp._selection.criterion import Criterion
from sparsegp._selection.finishing import tidied, without_negligible
from sparsegp._selection.fitter import Fitter
from sparsegp._selection.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._selection.ranks import FIRST_RANK, along_gradients, lowered, raised, search_ranks
from sparsegp._selection.sample import Sample
from sparsegp._selection.smoothness import with_other_kernels
from sparsegp._selection.stepwise import Stepwise

_MAX_DISPERSION = 2.5
# Blind search is tried where the best model explains less than this share of y's variance.
_POOR_FIT = 0.3
_PURSUED_DIRECTIONS, _PURSUIT_FINALISTS = 6, 3
_PURSUIT_LENGTH, _IDLE_WEIGHT = 5.0, 0.02
# For each input: the best of many starts is luckier the more directions there are.
_PURSUIT_HURDLE = 0.3


def select(problem: Problem, fitter: Fitter) -> tuple[Stepwise, Candidate, list[Candidate]]:
    """The last search, the chosen model, and the models compared on its rows, the winner first."""
    search = _search_on(problem, fitter, problem.sample(SEARCH_ROWS))
    fitter.announce("screening inputs")
    axes, loose = search_axes(search, problem.first_profile)
    search = _search_on(problem, fitter, search.sample, _calibrated(search, axes))
    models = [fitter.offer(search.sample.empty(problem.first_profile)), fitter.offer(axes)]
    fitter.announce("searching projections")
    if (seed := loose if loose.columns else axes).columns:
        rank = min(max(FIRST_RANK, problem.ranks.start), problem.ranks[-1])
        rival = axes if problem.allows(axes) else replace(axes, loss=math.inf)
        models += search_ranks(
            search, search.fit(along_gradients(search.sample, seed, rank)), problem.ranks, rival
        )
    models += _pursued(problem, search, _best(problem, search, models))
    if search.sample.total(problem.y.new_tensor([problem.n_blocks > 1])):  # In any process.
        fitter.announce("confirming on more rows")
        search, models = _confirmed(problem, search, models)

    fitter.announce("choosing the kernel")
    best = _best(problem, search, models)
    if problem.profile is None and best.columns and (kernels := with_other_kernels(search, best)):
        models += [*kernels, best := _resettled(problem, search, kernels[-1])]
    fitter.announce("finishing")
    best = without_negligible(problem, search, best)
    return search, tidied(search, best), [best, *filter(problem.allows, models)]


def _search_on(
    problem: Problem, fitter: Fitter, sample: Sample, earlier: Criterion | None = None
) -> Stepwise:
    criterion = replace(earlier or Criterion(0, len(problem.pool)), n_rows=sample.n_rows)
    fitter.judge_by(lambda model: criterion(model) if problem.allows(model) else math.inf)
    return Stepwise(sample, fitter, criterion, problem.pool, problem.forced)


def _best(problem: Problem, search: Stepwise, models: list[Candidate]) -> Candidate:
    return min(filter(problem.allows, models), key=search.criterion)


def _calibrated(search: Stepwise, axes: Candidate) -> Criterion:
    """The criterion, with what the axis-aligned fit shows of the noise."""
    sample = search.sample
    kurtosis = float(sample.total(sample.residuals(axes).pow(4).sum())) / sample.n_rows
    # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
    dispersion = min(max((kurtosis - 1) / 2, 1.0), _MAX_DISPERSION)
    return replace(search.criterion, dispersion=dispersion)


def _pursued(problem: Problem, search: Stepwise, best: Candidate) -> list[Candidate]:
    """Models from a blind search for one sharp direction, if they beat ``best`` by more than luck would."""
    sample, criterion = search.sample, search.criterion
    empty = sample.empty(problem.first_profile)
    explained = 1 - math.exp((criterion(best) - criterion(empty)) / sample.n_rows)
    if explained > _POOR_FIT or not 2 <= len(problem.pool) <= pursuit.MAX_COLUMNS:
        return []
    search.fitter.announce("searching for sharp directions")
    starts = []
    for direction in pursuit.pursue(sample, problem.pool, _PURSUED_DIRECTIONS, problem.generator()):
        used = [
            i
            for i, size in enumerate(direction.abs().tolist())
            if size > _IDLE_WEIGHT or problem.pool[i] in problem.forced
        ]
        columns, S = tuple(problem.pool[i] for i in used), _PURSUIT_LENGTH * direction[None, used]
        starts.append(lowered(with_signal(empty, 0.3).changed(columns=columns, S=S), 1))
    fitted = search.fitter.fit_each(sample, starts, iterations=8)
    finalists = sorted(fitted, key=lambda model: model.loss)[:_PURSUIT_FINALISTS]
    if problem.ranks[-1] > 1:  # A second direction may hide most of the first one's gain.
        starts = [raised(sample, model) or model for model in finalists]
        finalists = search.fitter.fit_each(sample, starts, iterations=12)
    found = min(finalists, key=lambda model: model.loss)
    needed = criterion(best) - _PURSUIT_HURDLE * len(problem.pool)
    # Even with all but three of its columns pruned for free, it would not win.
    if 2 * found.loss + criterion.price(found, min(0, 3 - len(found.columns))) > needed:
        return []
    return [model for model in search_ranks(search, found, problem.ranks, empty) if criterion(model) < needed]


def _confirmed(
    problem: Problem, search: Stepwise, models: list[Candidate]
) -> tuple[Stepwise, list[Candidate]]:
    """Carry the best model of each family to more rows, in blocks that are local in the projected space."""
    best = _best(problem, search, models)
    leaders = {model.family: model for model in sorted(models, key=search.criterion, reverse=True)}
    leaders[best.family] = best
    search = _search_on(problem, search.fitter, problem.sample(CONFIRMATION_ROWS, best), search.criterion)
    axes = empty = search.fitter.offer(search.sample.empty(problem.first_profile))
    refitted = {family: search.fit(model) for family, model in leaders.items() if family != "empty"}
    if "axis" in refitted and problem.allows(refitted["axis"]):
        axes = refitted["axis"]
        axes = search.settle(axes) if axes is _best(problem, search, list(refitted.values())) else axes
    elif not best.columns:
        axes = search_axes(search, problem.first_profile)[0]
    models = [empty, *refitted.values(), axes]
    if (projection := refitted.get("projection")) and (
        best.family == "projection" or search.criterion(projection) < search.criterion(axes)
    ):
        models += search_ranks(search, projection, problem.ranks, axes if problem.allows(axes) else empty)
    return search, models


def _resettled(problem: Problem, search: Stepwise, model: Candidate) -> Candidate:
    """A better kernel can reveal weak inputs and directions, or make others needless."""
    if model.axis_aligned:
        options = [search.settle(model)]
    else:
        options = search_ranks(search, model, problem.ranks, search.sample.empty(model.profile))
    return _best(problem, search, [model, *options])
