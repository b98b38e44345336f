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
    if model.inputs:
        # The plain model has already seen all the columns of a narrow table. Another kernel changes little.
        seen = (narrow and model.form == ("axis",)) or model.profile is not sample.empty.profile
        if seen or not model.axis_aligned or not search.contends(model):
            return
    elif narrow or space.forced:
        yield with_group(model, space.pool if narrow else space.forced)
        # Among many idle columns a fit can miss what screening finds in y itself.
        if space.forced or not search.poorness:
            return
    nominees = shortlist(sample, model, space.unused(model), _GROUP_SIZES[-1])
    for size in _GROUP_SIZES[: 1 if narrow and model.inputs else None]:
        if nominees and search.is_new(start := with_group(model, nominees[:size])):
            yield start
        if not model.columns and search.best.columns:
            return


def with_group(model: Candidate, group: list[int]) -> Candidate:
    """The new columns together span about one lengthscale, or half of one beside others."""
    scale = (0.5 if model.columns else 1.0) / math.sqrt(len(group))
    scale *= float(model.hyper[1].exp().sqrt()) if model.extras else 1.0  # A curve is in the units of y.
    return model.with_signal(0.7).joined(group, model.S.new_tensor(scale))
