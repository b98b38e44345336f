"""The search on a table: explore a sample of its blocks, confirm on more, and tidy the winner."""

import math
from dataclasses import replace

from sparsegp._model.candidate import Candidate
from sparsegp._search import loop
from sparsegp._search.finishing import SIMULATOR_ERROR, credible_noise, plainest, tidied
from sparsegp._search.fitter import Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, MAX_EXACT_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.proposals import FIRST, LOCAL, WHOLE
from sparsegp._search.proposals.columns import fewer_columns
from sparsegp._search.proposals.kernels import other_kernels
from sparsegp._search.proposals.levels import other_levels
from sparsegp._search.proposals.linear import linear_trend
from sparsegp._search.response.review import Review, reviewed, smoothed
from sparsegp._search.response.view import View
from sparsegp._search.response.warping import warp_costs
from sparsegp._search.ridge_check import better_kernel, better_ridge
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.state import Search
from sparsegp._search.trimming import with_trend_trimmed, without_lucky, without_negligible

# Heavier tails than this come from a few gross values. Pricing them in full would hide every true input.
_MAX_DISPERSION = 2.5
# In 2 L for each row, what a warp must do for y's own distribution to get a start. Less costs time.
_SKEWED = 0.1
# Each review of y that changes the unexplained variance by more than these logs starts the search again: its
# first stage, or the whole of it. Smaller ones, and more reviews, cost time.
_NOTABLE_CHANGE, _LARGE_CHANGE, _EARLY_REVIEWS = 0.05, 0.5, 3


class Selector:
    """Searches, and lets first the axis-aligned model and then the winner review how y is seen.

    ``view`` is always the y that the fitter's best model is of, so that an interrupted fit can use both.
    """

    def __init__(self, problem: Problem, fitter: Fitter, robust: bool) -> None:
        self.view, self._fitter, self._robust = View.of(problem), fitter, robust
        self._on_all_rows: list[Candidate] = []

    def select(self) -> tuple[Search[TableSample], Candidate]:
        """The last search and its winner, tidied."""
        search = self._begun(self.view)
        self._on_all_rows = [_likeliest(search)]
        # The first kernel is too rough for a simulator, and would call for a warp that a smooth one does not.
        if search.unexplained > SIMULATOR_ERROR:
            search = self._against_own_scale(self._settled(search))
        _complete(search)
        view, change = self._review(search, is_final=True)
        if change > _LARGE_CHANGE:
            _complete(search := self._settled(self._begun(view)))
            view, change = self._review(search, is_final=True)
        floor, is_in_blocks = credible_noise(search), view.y.new_tensor([view.given.n_blocks > 1])
        if floor or view is not self.view or search.sample.total(is_in_blocks):
            self.view = view  # The change is small, so the best model so far still serves.
            search = _confirmed(search, view.problem, floor)
        return search, _finished(search, has_gaps=view.gap_noise is not None)

    def _review(self, search: Search[TableSample], is_final: bool) -> Review:
        model = search.best if is_final else _likeliest(search)
        judge = smoothed(search, model) if self._robust else None
        return reviewed(self.view, model, judge, self._on_all_rows, is_final)

    def _begun(self, view: View) -> Search[TableSample]:
        self.view, self._fitter.best = view, None
        return first_stage(view.problem.sample(SEARCH_ROWS), view.problem.space, self._fitter)

    def _settled(self, search: Search[TableSample]) -> Search[TableSample]:
        for _ in range(_EARLY_REVIEWS):
            view, change = self._review(search, is_final=False)
            if change < _NOTABLE_CHANGE:
                break
            search = self._begun(view)
        return search

    def _against_own_scale(self, search: Search[TableSample]) -> Search[TableSample]:
        """A model favours the scale that it was fitted on. So a skewed y also gets a start on an even one."""
        view = self.view
        rival, change = reviewed(view, search.sample.empty, None, [], is_final=False)
        if change < _SKEWED or not rival.bend:
            return search
        other = self._begun(rival)
        if _score_of_y(other, rival) < _score_of_y(search, view):
            return other
        self.view = view
        self._fitter.judge_by(search.score)
        self._fitter.offer(search.best)
        return search


def _score_of_y(search: Search[TableSample], view: View) -> float:
    score, sample = search.rule(_likeliest(search)), search.sample
    if view.warp is None:
        return score
    return score + float(warp_costs(view.y[sample.rows], [view.warp], sample.distributed))


def explore(sample: TableSample, space: Space, fitter: Fitter) -> Search[TableSample]:
    """Search from nothing."""
    _complete(search := first_stage(sample, space, fitter))
    return search


def first_stage(sample: TableSample, space: Space, fitter: Fitter) -> Search[TableSample]:
    """The axis-aligned model and the trend."""
    search = Search(sample, space, Rule(sample.n_rows, len(space.pool)), fitter)
    fitter.announce("screening inputs")
    loop.run(search, FIRST)
    loop.run(search, [linear_trend, other_levels])
    return search


def _complete(search: Search[TableSample]) -> None:
    _calibrate(search)
    search.fitter.announce("searching projections")
    loop.run(search, WHOLE)


def _likeliest(search: Search[TableSample]) -> Candidate:
    """The rule's best model, even if the user's choices rule it out."""
    return min(search.compared, key=search.rule)


def _finished(search: Search[TableSample], has_gaps: bool) -> Candidate:
    search.fitter.announce("finishing")
    if (ridge := better_ridge(search)) is not None:
        # Its variances were chosen by cross-validation, which a refit would undo.
        return search.fitter.fit(search.sample, with_trend_trimmed(search, ridge), iterations=0, precise=True)
    model = plainest(search)
    if (trimmed := with_trend_trimmed(search, model)) is not model:
        model = search.fit(trimmed)
    if model.family == "trend":
        model = better_kernel(search, model) or model
    return tidied(search, without_lucky(search, without_negligible(search, model), has_gaps))


def _calibrate(search: Search[TableSample]) -> None:
    """Raise the prices by what the axis-aligned fit shows of the noise's tails.

    A fit can set the rare values of a class or a count apart by luck, so there y's own tails count too.
    """
    sample = search.sample
    models = [_likeliest(search), *[sample.empty] * sample.is_coarse]
    kurtosis = (
        max(float(sample.total(sample.residuals(model).pow(4).sum())) for model in models) / sample.n_rows
    )
    # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
    if (dispersion := min((kurtosis - 1) / 2, math.inf if sample.is_coarse else _MAX_DISPERSION)) > 1:
        search.rule = replace(search.rule, dispersion=dispersion)
        search.tried = {job for job in search.tried if job[0] is not fewer_columns}


def _confirmed(search: Search[TableSample], problem: Problem, floor: float) -> Search[TableSample]:
    """The leaders of ``search`` refitted and improved: on more rows, on another y, or with a noise floor."""
    fitter = search.fitter
    fitter.announce("confirming")
    winner = with_trend_trimmed(search, search.best)
    sample = problem.sample(CONFIRMATION_ROWS, winner)
    sample.least_noise = max(sample.least_noise, floor)
    wider = Search(sample, problem.space, replace(search.rule, n_rows=sample.n_rows), fitter)
    # A direction can overtake the axes on more rows. There, terms go on only with the winner, to save time.
    is_large = sample.n_rows > MAX_EXACT_ROWS
    for leader in [winner, *(leader for leader in search.leaders if not (is_large and leader.form[1:]))]:
        if leader.inputs and str(leader.form) not in wider.lines:
            loop.consider(wider, leader, str(leader.form))
    loop.run(wider, LOCAL + ([] if search.best.inputs else FIRST) + [other_levels, other_kernels])
    return wider
