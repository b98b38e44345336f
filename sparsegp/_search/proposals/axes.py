"""Axis-aligned starts (ARD). Columns join in groups, since an input may show only beside another."""

import math
from collections.abc import Iterator

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, shortlist
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A small group is not drowned by its idle columns. A large one reaches further down the shortlist.
_GROUP_SIZES = (6, 20)
# As a share of the largest scale. More would undo the fit of inputs that are merely weak.
_FAINT = 0.02


def add_screened_groups(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield all columns at once where there are few enough, and otherwise shortlists from the residuals."""
    sample, space = search.sample, search.space
    narrow = len(space.pool) <= min(MAX_COLUMNS_AT_ONCE, sample.n_rows)
    if model.inputs:
        # The plain model has already seen all the columns of a narrow table. Another kernel changes little.
        seen = (narrow and model.form == ("axis",)) or model.profile is not sample.empty.profile
        if seen or not model.axis_aligned or not search.contends(model):
            return
    elif narrow or space.forced:
        yield add_group(model, space.pool if narrow else space.forced)
        # Among many idle columns a fit can miss what screening finds in y itself.
        if space.forced or not search.lack_of_fit:
            return
    nominees = shortlist(sample, model, space.unused(model), _GROUP_SIZES[-1])
    for size in _GROUP_SIZES[: 1 if narrow and model.inputs else None]:
        if nominees and search.is_new(start := add_group(model, nominees[:size])):
            yield start
        if not model.columns and search.best.columns:
            return


def screen_again(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield one more shortlist for the best axis-aligned model, whose own blocks show more than others."""
    is_first = model is next((leader for leader in search.leaders if leader.family == "axis"), None)
    if not is_first or search.memo.setdefault("screened again", model) is not model:
        return
    # An input that earlier blocks showed only as a faint line is stuck at that scale, so it joins anew.
    sizes = model.sizes
    faint = (sizes < _FAINT * sizes.max()).nonzero()[:, 0].tolist()
    nominees = shortlist(search.sample, model, search.space.unused(model), _GROUP_SIZES[0])
    if group := [model.columns[i] for i in faint] + nominees:
        yield add_group(model.drop(faint), group)


def add_group(model: Candidate, group: list[int]) -> Candidate:
    """Add columns that together span about one lengthscale, or half of one beside others."""
    scale = (0.5 if model.columns else 1.0) / math.sqrt(len(group))
    scale *= math.sqrt(model.noise_variance) if model.by_column else 1.0  # A curve is in the units of y.
    return model.with_signal().add_columns(group, model.S.new_tensor(scale))
