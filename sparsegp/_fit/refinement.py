"""What thousands of rows can pay for once the inputs are chosen: a full S, a second scale and a last fit."""

import math

from sparsegp._data.devices import elements_per_chunk
from sparsegp._fit.optimism import count_entries
from sparsegp._model.candidate import Candidate
from sparsegp._model.two_scales import TwoScales
from sparsegp._search.proposals.kernels import step_kernel
from sparsegp._search.rule import WORTHWHILE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS

# The rows on which the offers are compared, those of a block, and the iterations: time, against a closer fit.
_ROWS, _ITERATIONS = {"cpu": (8000, 128), "cuda": (16_000, 512)}, 8
# In 2 L for each row: a gain that is not worth an iteration, and how far an offer may trail and still win by
# its leave-one-out errors.
_TOLERANCE, _BEHIND = 0.0006, 0.04
# The starts of a second scale: the log of its factor on S, and the share of the noise that it takes over.
_FINER, _OF_NOISE = (1.2, 2.4, 3.6), 0.3
# The rows that the last fit may go through, over all its iterations, and the fewest of those.
_LAST_ROWS, _FEWEST_ITERATIONS = {"cpu": 100_000, "cuda": 1_000_000}, 2


def refine(search: Search[TableSample], model: Candidate) -> Candidate:
    """The model that predicts from the inputs of ``model``, if that was chosen on small blocks."""
    if not (search.sample.is_quick and model.columns):
        return model
    search.fitter.progress.announce("refining")
    contest, space = _Contest(search, model), search.space
    numeric = [j for j in model.inputs if j in model.columns or j in space.numeric]
    may_fill = space.can_fill(len(numeric))
    if may_fill and model.rank < len(numeric) + model.axis_aligned:
        # A full S often does the work of the curves, at far less cost.
        is_full = model.by_column and contest.offer([contest.model.without_curves().to_full(numeric)])
        if is_full or contest.offer([contest.model.to_full(numeric)]):
            contest = _Contest(search, contest.model)  # Other rows are near each other now.
    for step in (1, -1) if space.kernel is None else ():
        before = contest.model
        while contest.offer(step_kernel(contest.model, step)):
            pass
        if contest.model is not before:
            break
    if space.any_terms:
        # A rough kernel may only stand in for detail, which a smoother one has at its second scale.
        smoother = [each.replace(S=each.S / 2) for each in step_kernel(contest.model, 1)[:1]]
        kept = [contest.offer(_add_scale(contest.sample, each)) for each in [contest.model, *smoother]]
        # Fine detail may lie along directions that the broad shape has no use for.
        if may_fill and not any(kept) and contest.model.rank < len(numeric):
            contest.offer(_add_scale(contest.sample, contest.model.to_full(numeric)))
    return _fit_all_rows(search, contest.model)


class _Contest:
    """The best model so far, on blocks that are local in the projection with which it began."""

    def __init__(self, search: Search[TableSample], model: Candidate) -> None:
        self._search, table = search, search.sample.table
        max_rows, block_rows = _ROWS[table.X.device.type]
        self.sample = table.sample(max_rows, model, is_quick=True, small_rows=block_rows)
        self.model, self._score = self._fit(model)

    def offer(self, starts: list[Candidate]) -> bool:
        """Refit the best of ``starts``, and keep it if it gains more than its further values cost."""
        if not (starts and self._search.space.allows(starts[0])):
            return False
        start = starts[int(self.sample.losses(starts).argmin())] if starts[1:] else starts[0]
        n_rows, n_further = self.sample.n_rows, max(0, count_entries(start) - count_entries(self.model))
        price = WORTHWHILE * n_rows + self._search.rule.refinement_price(
            n_further, self.sample.share_of_table
        )
        model, score = self._fit(start, goal=self.model.loss + _BEHIND * n_rows / 2)
        if is_better := score + price < self._score:
            self.model, self._score = model, score
        return is_better

    def _fit(self, start: Candidate, goal: float = math.inf) -> tuple[Candidate, float]:
        sample, tolerance = self.sample, _TOLERANCE * self.sample.n_rows / 2
        model = self._search.fitter.fit(sample, start, iterations=_ITERATIONS, tolerance=tolerance, goal=goal)
        return model, sample.factorise(model).blend_scores(sample.n_rows) if model.loss < goal else math.inf


def _add_scale(sample: TableSample, model: Candidate) -> list[Candidate]:
    """Starts with a second scale, whose variance is taken from the noise."""
    moved, log_noise = _OF_NOISE * model.noise_variance, model.parameters["log_noise"]
    start = model.with_profile(TwoScales(model.profile), sample.likelihood.blocks)
    start = start.with_values(log_noise=log_noise + math.log(1 - _OF_NOISE))
    log_odds = max(math.log(moved / model.signal_variance), -8.0)
    return [start.with_values(shape=[log_odds, log_factor]) for log_factor in _FINER]


def _fit_all_rows(search: Search[TableSample], model: Candidate) -> Candidate:
    """On the table's own blocks. Those that share terms are all held at once, which limits their rows."""
    table, max_rows = search.sample.table, len(search.sample.X)
    if fitted := model.adjust_for(table.covariates).fitted_terms:
        per_row = max_rows // table.n_blocks + sum(
            len(own.columns) * len(own.term.spectrum) for own in fitted
        )
        max_rows = max(CONFIRMATION_ROWS, 4 * elements_per_chunk(table.X.device, on_cpu=2**23) // per_row)
    sample = table.sample(max_rows, model)
    iterations = min(max(_LAST_ROWS[table.X.device.type] // sample.n_rows, _FEWEST_ITERATIONS), _ITERATIONS)
    return search.fitter.fit(sample, model, iterations=iterations, tolerance=_TOLERANCE * sample.n_rows / 2)
