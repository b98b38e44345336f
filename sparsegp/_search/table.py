"""The search on a table: explore a sample of its blocks, confirm on more, and tidy the winner."""

from dataclasses import replace

from sparsegp._data.skew import unskewed
from sparsegp._model.candidate import Candidate
from sparsegp._search import loop
from sparsegp._search.finishing import tidied, without_negligible
from sparsegp._search.fitter import Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.proposals import FIRST, FORMS, LOCAL, STARTS
from sparsegp._search.proposals.columns import one_column_fewer
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.state import Proposal, Search

# Heavier tails than this come from a few gross values. Pricing them in full would hide every true input.
_MAX_DISPERSION = 2.5


def select(problem: Problem, fitter: Fitter) -> tuple[Search[TableSample], Candidate]:
    """The last search and its winner, tidied."""
    scores = unskewed(problem.y, problem.distributed)
    if scores is None:
        search = _searched(problem, fitter)
    else:
        # The same inputs matter on any monotone scale of y, so they are chosen on one that suits L.
        first = _searched(replace(problem, y=scores), fitter)
        if chosen := sorted(without_negligible(first, first.best).columns):
            search = _searched(replace(problem, pool=chosen, forced=chosen), fitter)
            search.space = replace(search.space, pool=problem.pool)
        else:
            search = Search(problem.sample(SEARCH_ROWS), problem.space, first.rule, fitter)
    fitter.announce("finishing")
    return search, tidied(search, without_negligible(search, search.best))


def explore(sample: TableSample, space: Space, fitter: Fitter, forms: list[Proposal]) -> Search[TableSample]:
    """Search from nothing."""
    search = Search(sample, space, Rule(sample.n_rows, len(space.pool)), fitter)
    fitter.announce("screening inputs")
    loop.run(search, FIRST)
    _calibrate(search)
    fitter.announce("searching projections")
    loop.run(search, LOCAL + STARTS + forms)
    return search


def _calibrate(search: Search[TableSample]) -> None:
    """Raise the prices by what the axis-aligned fit shows of the noise's tails."""
    sample = search.sample
    residuals = sample.residuals(min(search.compared, key=search.rule))
    kurtosis = float(sample.total(residuals.pow(4).sum())) / sample.n_rows
    # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
    if (dispersion := min((kurtosis - 1) / 2, _MAX_DISPERSION)) > 1:
        search.rule = replace(search.rule, dispersion=dispersion)
        search.tried = {job for job in search.tried if job[0] is not one_column_fewer}


def _searched(problem: Problem, fitter: Fitter) -> Search[TableSample]:
    forms = FORMS if problem.profile is None else []
    search = explore(problem.sample(SEARCH_ROWS), problem.space, fitter, forms)
    if not search.sample.total(problem.y.new_tensor([problem.n_blocks > 1])):  # In any process.
        return search
    fitter.announce("confirming on more rows")
    sample = problem.sample(CONFIRMATION_ROWS, search.best)
    wider = Search(sample, problem.space, replace(search.rule, n_rows=sample.n_rows), fitter)
    for leader in search.leaders:
        if leader.columns and leader.family not in wider.lines:
            loop.consider(wider, leader, leader.family)
    loop.run(wider, LOCAL + ([] if search.best.columns else FIRST) + forms)
    return wider
