"""The default selection: search on a sample of blocks, confirm on more, choose the kernel, and tidy S."""

import math
from dataclasses import replace

from sparsegp._data.skew import unskewed
from sparsegp._model.candidate import Candidate
from sparsegp._search.axes import search_axes
from sparsegp._search.criterion import Criterion
from sparsegp._search.finishing import tidied, without_negligible
from sparsegp._search.fitter import Fitter
from sparsegp._search.hidden import search_hidden
from sparsegp._search.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.ranks import search_projections, search_ranks
from sparsegp._search.sample import Sample
from sparsegp._search.smoothness import with_other_kernels
from sparsegp._search.stepwise import Stepwise

_MAX_DISPERSION = 2.5


def select(problem: Problem, fitter: Fitter) -> tuple[Stepwise, Candidate, list[Candidate]]:
    """The last search, the chosen model, and the models compared on its rows, the winner first."""
    scores = unskewed(problem.y, problem.distributed)
    if scores is None:
        return _select(problem, fitter)
    # The same inputs matter on any monotone scale of y, so they are chosen on one that suits the likelihood.
    fitter.context = "normal scores"
    model = _select(replace(problem, y=scores), fitter)[1]
    fitter.context = ""
    if not model.columns:
        search = _search_on(problem, fitter, problem.sample(SEARCH_ROWS))
        empty = fitter.offer(search.sample.empty(problem.first_profile))
        return search, empty, [empty]
    chosen = sorted(model.columns)
    search, model, compared = _select(replace(problem, pool=chosen, forced=chosen), fitter)
    return replace(search, pool=problem.pool), model, compared


def _select(problem: Problem, fitter: Fitter) -> tuple[Stepwise, Candidate, list[Candidate]]:
    search = _search_on(problem, fitter, problem.sample(SEARCH_ROWS))
    fitter.announce("screening inputs")
    axes, loose = search_axes(search, problem.first_profile)
    search = _search_on(problem, fitter, search.sample, _calibrated(search, axes))
    axes = search.prune(axes)
    models = [fitter.offer(search.sample.empty(problem.first_profile)), fitter.offer(axes)]
    fitter.announce("searching projections")
    if (seed := loose if loose.columns else axes).columns:
        rival = axes if problem.allows(axes) else replace(axes, loss=math.inf)
        models += search_projections(search, seed, problem.ranks, rival)
    models += search_hidden(problem, search, _best(problem, search, models))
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
