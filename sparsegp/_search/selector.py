"""The estimator's selection: the stages of the search, with reviews of y between them."""

from sparsegp._model.candidate import Candidate
from sparsegp._search.finishing import SIMULATOR_ERROR, credible_noise
from sparsegp._search.fitter import Fitter
from sparsegp._search.problem import SEARCH_ROWS, Problem
from sparsegp._search.response.review import Review, reviewed, smoothed
from sparsegp._search.response.view import View
from sparsegp._search.response.warping import warp_costs
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import complete, confirmed, finished, first_stage, likeliest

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
        self._is_quick = True

    def select(self) -> tuple[Search[TableSample], Candidate]:
        """The last search and its winner, tidied."""
        search = self._begun(self.view)
        self._on_all_rows = [likeliest(search)]
        # The first kernel is too rough for a simulator, and would call for a warp that a smooth one does not.
        if search.unexplained > SIMULATOR_ERROR:
            search = self._against_own_scale(self._settled(search))
        complete(search)
        view, change = self._review(search, is_final=True)
        if change > _LARGE_CHANGE:
            complete(search := self._settled(self._begun(view)))
            view, change = self._review(search, is_final=True)
        if (floor := credible_noise(search)) or view is not self.view or view.given.is_in_blocks:
            self.view = view  # The change is small, so the best model so far still serves.
            search = confirmed(search, view.problem, floor)
        return search, finished(search, view.problem, has_gaps=view.gap_noise is not None)

    def _review(self, search: Search[TableSample], is_final: bool) -> Review:
        model = search.best if is_final else likeliest(search)
        judge = smoothed(search, model) if self._robust else None
        return reviewed(self.view, model, judge, self._on_all_rows, is_final)

    def _begun(self, view: View) -> Search[TableSample]:
        self.view, self._fitter.best = view, None
        problem = view.problem
        search = first_stage(
            problem.sample(SEARCH_ROWS, is_quick=self._is_quick), problem.space, self._fitter
        )
        if search.sample.is_quick and search.lack_of_fit:  # Small blocks can miss a sharp signal altogether.
            self._is_quick = False
            return self._begun(view)
        return search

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
    score, sample = search.rule(likeliest(search)), search.sample
    if view.warp is None:
        return score
    return score + float(warp_costs(view.y[sample.rows], [view.warp], sample.distributed))
