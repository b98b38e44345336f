"""The search on a table: explore a sample of its blocks, confirm on more, and tidy the winner."""

from dataclasses import replace

from sparsegp._data.skew import unskewed
from sparsegp._model.candidate import Candidate
from sparsegp._search import loop
from sparsegp._search.finishing import plainest, tidied
from sparsegp._search.fitter import Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.proposals import FIRST, LOCAL, WHOLE
from sparsegp._search.proposals.columns import fewer_columns
from sparsegp._search.proposals.kernels import other_kernels
from sparsegp._search.ridge_check import better_ridge
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.state import Search
from sparsegp._search.trimming import with_trend_trimmed, without_lucky, without_negligible

# Heavier tails than this come from a few gross values. Pricing them in full would hide every true input.
_MAX_DISPERSION = 2.5


def select(problem: Problem, fitter: Fitter) -> tuple[Search[TableSample], Candidate]:
    """The last search and its winner, tidied."""
    scores = unskewed(problem.y, problem.distributed)
    search = _searched(problem if scores is None else replace(problem, y=scores), fitter)
    model = _finished(search)
    if scores is None:
        return search, model
    # The same inputs matter on any monotone scale of y, so they were chosen on one that suits L.
    if chosen := sorted(model.inputs):
        on_y = _searched(replace(problem, pool=chosen, forced=chosen), fitter)
        model = _finished(on_y)
        # The rejected inputs are priced against all the candidates.
        on_y.space, on_y.rule = problem.space, replace(on_y.rule, n_candidates=len(problem.pool))
        return on_y, model
    on_y = Search(problem.sample(SEARCH_ROWS), problem.space, search.rule, fitter)
    return on_y, on_y.best


def explore(sample: TableSample, space: Space, fitter: Fitter) -> Search[TableSample]:
    """Search from nothing."""
    search = Search(sample, space, Rule(sample.n_rows, len(space.pool)), fitter)
    fitter.announce("screening inputs")
    loop.run(search, FIRST)
    _calibrate(search)
    fitter.announce("searching projections")
    loop.run(search, WHOLE)
    return search


def _finished(search: Search[TableSample]) -> Candidate:
    search.fitter.announce("finishing")
    if (ridge := better_ridge(search)) is not None:
        # Its variances were chosen by cross-validation, which a refit would undo.
        return search.fitter.fit(search.sample, with_trend_trimmed(search, ridge), iterations=0, precise=True)
    model = plainest(search)
    if (trimmed := with_trend_trimmed(search, model)) is not model:
        model = search.fit(trimmed)
    return tidied(search, without_lucky(search, without_negligible(search, model)))


def _calibrate(search: Search[TableSample]) -> None:
    """Raise the prices by what the axis-aligned fit shows of the noise's tails."""
    sample = search.sample
    residuals = sample.residuals(min(search.compared, key=search.rule))
    kurtosis = float(sample.total(residuals.pow(4).sum())) / sample.n_rows
    # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
    if (dispersion := min((kurtosis - 1) / 2, _MAX_DISPERSION)) > 1:
        search.rule = replace(search.rule, dispersion=dispersion)
        search.tried = {job for job in search.tried if job[0] is not fewer_columns}


def _searched(problem: Problem, fitter: Fitter) -> Search[TableSample]:
    search = explore(problem.sample(SEARCH_ROWS), problem.space, fitter)
    if not search.sample.total(problem.y.new_tensor([problem.n_blocks > 1])):  # In any process.
        return search
    fitter.announce("confirming on more rows")
    winner = with_trend_trimmed(search, search.best)
    sample = problem.sample(CONFIRMATION_ROWS, winner)
    wider = Search(sample, problem.space, replace(search.rule, n_rows=sample.n_rows), fitter)
    # A direction can overtake the axes on more rows. Terms go on only with the winner, to save time.
    for leader in [winner, *(leader for leader in search.leaders if not leader.terms)]:
        if leader.inputs and str(leader.form) not in wider.lines:
            loop.consider(wider, leader, str(leader.form))
    loop.run(wider, LOCAL + ([] if search.best.inputs else FIRST) + [other_kernels])
    return wider
