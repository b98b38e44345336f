"""The stages of a table's search: screen a sample of its blocks, complete it, and confirm on more rows."""

from dataclasses import replace
from functools import partial

from sparsegp._data.shards import total_count
from sparsegp._fit.noise_floor import choose_noise_floor
from sparsegp._fit.uneven_noise import weigh_noise
from sparsegp._model.candidate import Candidate
from sparsegp._search import loop
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals import FIRST, LOCAL, WHOLE
from sparsegp._search.proposals.axes import screen_again
from sparsegp._search.proposals.columns import add_column, drop_columns
from sparsegp._search.proposals.kernels import change_kernel
from sparsegp._search.proposals.levels import change_levels
from sparsegp._search.proposals.linear import add_line, start_trend
from sparsegp._search.rule import Rule
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Proposal, Search
from sparsegp._search.table import CONFIRMATION_ROWS, Table
from sparsegp._search.trend import trim_trend

# A table of over twice these rows settles its model's form on this many. More would only cost time.
_FORM_ROWS = 6400


def begin(sample: TableSample, fitter: Fitter) -> Search[TableSample]:
    """A search that knows only the empty model."""
    space = sample.table.space
    return Search(sample, space, Rule(sample.n_rows, len(space.pool), given=frozenset(space.forced)), fitter)


def screen(search: Search[TableSample]) -> Search[TableSample]:
    """Find the axis-aligned model and the trend."""
    search.fitter.progress.announce("screening inputs")
    loop.run(search, FIRST)
    loop.run(search, [start_trend, change_levels])
    return search


def complete(search: Search[TableSample], proposals: list[Proposal] = WHOLE) -> None:
    """Raise the prices by what the best model so far shows of the noise's tails, and try every proposal."""
    sample = search.sample
    if (dispersion := sample.likelihood.dispersion(sample, partial(sample.residuals, search.likeliest))) > 1:
        search.rule = replace(search.rule, dispersion=dispersion)
        search.tried = {job for job in search.tried if job[0] is not drop_columns}
    search.fitter.progress.announce("searching projections")
    loop.run(search, proposals)


def confirm(search: Search[TableSample], table: Table) -> Search[TableSample]:
    """Refit and improve the leaders of ``search``: on more rows, or on y as ``table`` now has it."""
    if floor := choose_noise_floor(search):
        table = replace(table, least_noise=floor)
    elif table.space.uneven_noise:
        table = weigh_noise(search, table)
    if table is search.sample.table and not (table.is_in_blocks or search.sample.is_quick):
        return search
    search.fitter.progress.announce("confirming")
    # Trimming makes refits on many rows cheaper. On the same rows, it would only be charged for its choice.
    winner = trim_trend(search, search.best) if table.is_in_blocks else search.best
    cut = partial(table.sample, is_quick=True, scatter=bool(winner.columns))
    is_large = total_count(len(table.target.kept) > 2 * _FORM_ROWS, table.X.device, table.distributed)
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
    wider = _improve(_move(search, sample), leaders, [screen_again] * (not is_large) + proposals + [add_line])
    if not is_large:
        return wider
    # The form is now settled, and all the rows have their say on the inputs.
    proposals = [screen_again, *([add_column, change_levels, add_line] if wider.best.inputs else FIRST)]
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
