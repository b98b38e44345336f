"""Axis-aligned starts (ARD). Columns join in groups, since an input may show only beside another."""

import math
from collections.abc import Iterator

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, shortlist
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A small group is not drowned by its idle columns. A large one reaches further down the shortlist.
_GROUP_SIZES = (6, 20)


def screened_groups(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """All columns at once where there are few enough, and otherwise shortlists from the residuals."""
    sample, space = search.sample, search.space
    narrow = len(space.pool) <= min(MAX_COLUMNS_AT_ONCE, sample.n_rows)
    if model.family == "projection" or (model.columns and (narrow or _was_screened(search, model))):
        return
    if not model.columns and (narrow or space.forced):
        yield _with_group(model, space.pool if narrow else space.forced)
        # Among many idle columns a fit can miss what screening finds in y itself.
        if space.forced or not search.poorness:
            return
    nominees = shortlist(sample, model, space.unused(model), _GROUP_SIZES[-1])
    for size in _GROUP_SIZES:
        if nominees and search.is_new(start := _with_group(model, nominees[:size])):
            yield start
        if not model.columns and search.best.columns:
            return


def _was_screened(search: Search[TableSample], model: Candidate) -> bool:
    """Another kernel leaves much the same residuals."""
    return model.profile is not search.sample.empty.profile


def _with_group(model: Candidate, group: list[int]) -> Candidate:
    """The new columns together span about one lengthscale, or half of one beside others."""
    scale = (0.5 if model.columns else 1.0) / math.sqrt(len(group))
    return model.with_signal(0.7).joined(group, model.S.new_full((len(group),), scale))
