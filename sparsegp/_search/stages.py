"""The stages of a table's search: explore a sample of its blocks, review y, and confirm on more rows."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sparsegp._data.shards import total_count
from sparsegp._likelihoods import Likelihood
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import SIMULATOR_ERROR
from sparsegp._objectives.fitted import FittedModel
from sparsegp._search import loop
from sparsegp._search.checks import choose_noise_floor, refutes_rounding, restore_noise
from sparsegp._search.choice import Rivals, choose_likelihood
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals import FIRST, LOCAL, WHOLE
from sparsegp._search.proposals.axes import screen_again
from sparsegp._search.proposals.columns import add_column, drop_columns
from sparsegp._search.proposals.jumps import add_jump, move_jump
from sparsegp._search.proposals.kernels import change_kernel
from sparsegp._search.proposals.levels import change_levels
from sparsegp._search.proposals.linear import start_trend
from sparsegp._search.rule import Rule
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Proposal, Search
from sparsegp._search.table import CONFIRMATION_ROWS, SEARCH_ROWS, Table
from sparsegp._search.trend import trim_trend
from sparsegp._search.uneven_noise import weigh_noise

# In 2 L for each row, what a warp must do for y's own distribution to get a start. Less costs time.
_SKEWED = 0.1
# Each review of y that changes the unexplained variance by more than these logs starts the search again: its
# first stage, or the whole of it. Smaller ones, and more reviews, cost time.
_NOTABLE_CHANGE, _LARGE_CHANGE, _EARLY_REVIEWS = 0.05, 0.5, 3
# The factor on S that starts a more local rival, since a refit seldom leaves a smooth fit by itself.
_MORE_LOCAL = 10.0
# A table of over twice these rows settles its model's form on this many. More would only cost time.
_FORM_ROWS = 6400


class _FirstStage(NamedTuple):
    """The search that saw every row, and its best model before any review."""

    search: Search[TableSample]
    model: Candidate


def search_table(table: Table, fitter: Fitter, rivals: Rivals | None = None) -> Search[TableSample]:
    """Search, while first the axis-aligned model and then the winner review the likelihood.

    One of ``rivals`` may take its place after the first stage. The result's sample has the table with the
    likelihood that they settled on.
    """
    search = _begin(table, fitter, is_quick=True)
    first = _FirstStage(search, search.likeliest)
    # The first kernel is too rough for a simulator, and would call for a warp that a smooth one does not.
    if search.unexplained > SIMULATOR_ERROR:
        search = _try_even_scale(_settle(search, first))
    if rivals and (chosen := choose_likelihood(search, rivals)) is not search.sample.likelihood:
        return search_table(replace(table, likelihood=chosen), fitter)
    complete(search)
    table, change = _review(search, first, is_final=True)
    if change > _LARGE_CHANGE:
        complete(search := _begin(table, fitter, search.sample.is_quick))
        table, change = _review(search, first, is_final=True)
    if refutes_rounding(search):
        table = replace(table, likelihood=table.likelihood.without_floor())
    if table.space.uneven_noise:
        table = weigh_noise(search, table)
    is_partial = table.is_in_blocks or search.sample.is_quick
    if (floor := choose_noise_floor(search)) or table is not search.sample.table or is_partial:
        return confirm(search, table, floor)
    return search


def screen(sample: TableSample, fitter: Fitter) -> Search[TableSample]:
    """Begin a search, with the axis-aligned model and the trend."""
    space = sample.table.space
    search = Search(sample, space, Rule(sample.n_rows, len(space.pool)), fitter)
    fitter.progress.announce("screening inputs")
    loop.run(search, FIRST)
    loop.run(search, [start_trend, change_levels])
    return search


def complete(search: Search[TableSample]) -> None:
    """Raise the prices by what the best model so far shows of the noise's tails, and try every proposal."""
    if (dispersion := search.sample.likelihood.dispersion(search.sample, search.likeliest)) > 1:
        search.rule = replace(search.rule, dispersion=dispersion)
        search.tried = {job for job in search.tried if job[0] is not drop_columns}
    search.fitter.progress.announce("searching projections")
    loop.run(search, WHOLE)


def confirm(search: Search[TableSample], table: Table, floor: float) -> Search[TableSample]:
    """Refit and improve the leaders of ``search``: on more rows, on another y, or with a noise floor."""
    search.fitter.progress.announce("confirming")
    # Trimming makes refits on many rows cheaper. On the same rows, it would only be charged for its choice.
    winner = trim_trend(search, search.best) if table.is_in_blocks else search.best
    cut = partial(table.sample, is_quick=True, scatter=bool(winner.columns), min_noise=floor)
    is_large = total_count(len(table.likelihood.kept) > 2 * _FORM_ROWS, table.X.device, table.distributed)
    sample = cut(_FORM_ROWS if is_large else CONFIRMATION_ROWS, winner)
    proposals = [*LOCAL, *([] if search.best.inputs else FIRST), change_levels]
    if not sample.is_quick:  # On many rows, the kernel is chosen again once S is final.
        proposals.append(change_kernel)
    if sample.n_rows <= MAX_EXACT_ROWS and not search.sample.is_quick:
        wider = Search(sample, table.space, replace(search.rule, n_rows=sample.n_rows), search.fitter)
        return _improve(wider, [winner, *search.leaders], proposals)
    # Refits are dear here, and each leader has had its room to improve. A direction can still overtake the
    # axes on more rows, but terms go on only with the winner.
    leaders = [winner, *(leader for leader in search.leaders if not leader.form[1:])]
    wider = _improve(_move(search, sample), leaders, [screen_again] * (not is_large) + proposals)
    if not is_large:
        return wider
    # The form is now settled, and all the rows have their say on the inputs.
    proposals = [screen_again, *([add_column, change_levels] if wider.best.inputs else FIRST)]
    # A weak input may need a direction of its own, which only an axis-aligned model would give it.
    lacks_axes = not wider.best.axis_aligned and table.space.unused(wider.best)
    axes = [leader for leader in wider.leaders if lacks_axes and leader.form == ("axis",)]
    return _improve(_move(wider, cut(CONFIRMATION_ROWS, wider.best)), [wider.best, *axes], proposals)


def _move(search: Search[TableSample], sample: TableSample) -> Search[TableSample]:
    """A search on other rows, in which a new line has no head start."""
    rule = replace(search.rule, n_rows=sample.n_rows)
    known = min(search.unexplained, search.known_unexplained)
    return Search(sample, sample.table.space, rule, search.fitter, head_start=0.0, known_unexplained=known)


def _improve(
    search: Search[TableSample], starts: list[Candidate], proposals: list[Proposal]
) -> Search[TableSample]:
    # The first has shown itself the best, so its noise needs no floor.
    if search.sample.is_quick and starts[0].inputs:
        starts = [search.fitter.fit(search.sample, starts[0]), *starts[1:]]
        search.fitted.add(starts[0])
    for start in starts:
        if start.inputs and str(start.form) not in search.lines:
            loop.consider(search, start, str(start.form))
    loop.run(search, proposals)
    return search


def _begin(table: Table, fitter: Fitter, is_quick: bool) -> Search[TableSample]:
    """`screen` a sample of ``table``. Small blocks can miss a sharp signal, so a poor fit gets large ones."""
    search = screen(table.explore() if is_quick else table.sample(SEARCH_ROWS), fitter)
    return _begin(table, fitter, is_quick=False) if search.sample.is_quick and search.lack_of_fit else search


def _review(search: Search[TableSample], first: _FirstStage, is_final: bool) -> tuple[Table, float]:
    """The table as `Likelihood.review` leaves it, and the size of the change."""
    table, model = search.sample.table, search.best if is_final else search.likeliest
    judge = restore_noise(search, model) if table.likelihood.robust else model
    rivals = [first.model]
    if is_final and model.columns:
        rivals.append(model.replace(S=model.S * _MORE_LOCAL))
    if is_final and len(table.likelihood.kept) < len(table.X):  # The rows aside may lie past a step.
        rivals += [*add_jump(*first), *move_jump(first.search, model)]
    likelihood, change = table.likelihood.review(table, judge, rivals, is_final, partial(_refit, search))
    return table if likelihood is table.likelihood else replace(table, likelihood=likelihood), change


def _refit(search: Search[TableSample], likelihood: Likelihood, model: Candidate) -> FittedModel:
    table = replace(search.sample.table, likelihood=likelihood)
    sample = table.explore(model)
    return next(table.cover(model)).factorise(search.fitter.fit(sample, model, tolerance=1.0))


def _settle(search: Search[TableSample], first: _FirstStage) -> Search[TableSample]:
    """Review and begin again, until a review changes little."""
    for _ in range(_EARLY_REVIEWS):
        table, change = _review(search, first, is_final=False)
        if change < _NOTABLE_CHANGE:
            break
        search = _begin(table, search.fitter, search.sample.is_quick)
    return search


def _try_even_scale(search: Search[TableSample]) -> Search[TableSample]:
    """The better of ``search`` and one on a skewed y's most even scale. A model favours its own scale."""
    table = search.sample.table
    even, change = table.likelihood.review(table, search.sample.empty, None, False, partial(_refit, search))
    if change < _SKEWED or not even.is_warped:
        return search
    other = _begin(replace(table, likelihood=even), search.fitter, search.sample.is_quick)
    return min(
        search,
        other,
        key=lambda each: each.rule(each.likeliest) + each.sample.likelihood.price(each.sample),
    )
