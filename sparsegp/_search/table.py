"""The stages of a table's search: explore a sample of its blocks, confirm on more, and tidy the winner."""

import math
from dataclasses import replace

from sparsegp._model.candidate import Candidate
from sparsegp._search import loop
from sparsegp._search.finishing import plainest, sparsest, tidied, without_idle_drifts
from sparsegp._search.fitter import BRIEF_ITERATIONS, Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, MAX_EXACT_ROWS, Problem
from sparsegp._search.proposals import FIRST, LOCAL, WHOLE
from sparsegp._search.proposals.axes import screen_again
from sparsegp._search.proposals.columns import drop_columns
from sparsegp._search.proposals.kernels import change_kernel
from sparsegp._search.proposals.levels import change_levels
from sparsegp._search.proposals.linear import start_trend
from sparsegp._search.ridge_check import better_kernel, better_ridge
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.state import Search
from sparsegp._search.trimming import with_trend_trimmed, without_lucky, without_negligible

# Heavier tails than this come from a few large values. Pricing them in full would hide every true input.
_MAX_DISPERSION = 2.5


def explore(sample: TableSample, space: Space, fitter: Fitter) -> Search[TableSample]:
    """Search from nothing."""
    complete(search := first_stage(sample, space, fitter))
    return search


def first_stage(sample: TableSample, space: Space, fitter: Fitter) -> Search[TableSample]:
    """The axis-aligned model and the trend."""
    search = Search(sample, space, Rule(sample.n_rows, len(space.pool)), fitter)
    fitter.announce("screening inputs")
    loop.run(search, FIRST)
    loop.run(search, [start_trend, change_levels])
    return search


def complete(search: Search[TableSample]) -> None:
    _calibrate(search)
    search.fitter.announce("searching projections")
    loop.run(search, WHOLE)


def likeliest(search: Search[TableSample]) -> Candidate:
    """The rule's best model, even if the user's choices rule it out."""
    return min(search.compared, key=search.rule)


def finished(search: Search[TableSample], problem: Problem, has_gaps: bool) -> Candidate:
    search.fitter.announce("finishing")
    if (ridge := better_ridge(search)) is not None:
        # Its variances were chosen by cross-validation, which a refit would undo.
        return search.fitter.fit(search.sample, with_trend_trimmed(search, ridge), iterations=0, precise=True)
    model = plainest(search)
    if (trimmed := with_trend_trimmed(search, model)) is not model:
        model = search.fit(trimmed)
    if model.family == "trend":
        model = better_kernel(search, model) or model
    model = without_lucky(search, without_negligible(search, model), has_gaps)
    model = without_idle_drifts(search, model)
    if not (model.columns and search.sample.is_quick):
        return tidied(search, model)
    # It won on quick blocks, and ends on those of the likelihood itself.
    sample = problem.sample(CONFIRMATION_ROWS, model := sparsest(search, model))
    sample.least_noise = max(sample.least_noise, search.sample.least_noise)
    search.fitter.judge_by(lambda model: math.inf)
    return search.fitter.fit(sample, model, iterations=BRIEF_ITERATIONS)


def _calibrate(search: Search[TableSample]) -> None:
    """Raise the prices by what the axis-aligned fit shows of the noise's tails.

    A fit can set the rare values of a class or a count apart by luck, so there y's own tails count too.
    """
    sample = search.sample
    models = [likeliest(search), *[sample.empty] * sample.is_coarse]
    kurtosis = (
        max(float(sample.total(sample.residuals(model).pow(4).sum())) for model in models) / sample.n_rows
    )
    # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
    if (dispersion := min((kurtosis - 1) / 2, math.inf if sample.is_coarse else _MAX_DISPERSION)) > 1:
        search.rule = replace(search.rule, dispersion=dispersion)
        search.tried = {job for job in search.tried if job[0] is not drop_columns}


def confirmed(search: Search[TableSample], problem: Problem, floor: float) -> Search[TableSample]:
    """The leaders of ``search`` refitted and improved: on more rows, on another y, or with a noise floor."""
    fitter = search.fitter
    fitter.announce("confirming")
    winner = with_trend_trimmed(search, search.best)
    sample = problem.sample(CONFIRMATION_ROWS, winner, is_quick=True)
    sample.least_noise = max(sample.least_noise, floor)
    # A direction can overtake the axes on more rows. There, terms go on only with the winner, to save time.
    is_large, rule = sample.n_rows > MAX_EXACT_ROWS, replace(search.rule, n_rows=sample.n_rows)
    wider = Search(sample, problem.space, rule, fitter, earlier=search if is_large else None)
    for leader in [winner, *(leader for leader in search.leaders if not (is_large and leader.form[1:]))]:
        if leader.inputs and str(leader.form) not in wider.lines:
            loop.consider(wider, leader, str(leader.form))
    loop.run(
        wider,
        [screen_again, *LOCAL] + ([] if search.best.inputs else FIRST) + [change_levels, change_kernel],
    )
    return wider
