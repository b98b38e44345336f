"""The search for the best axis-aligned model (ARD), which also seeds the projections."""

import math

from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import Profile
from sparsegp._search.screening import shortlist
from sparsegp._search.stepwise import MAX_SCORED_COLUMNS, Stepwise

_FEW, _MANY = 6, 20
_ROWS_PER_COLUMN = 5
_ROUNDS = 12
_FIRST_ITERATIONS = 12
_LOOSE_LIMIT = 1.0
_DOUBTFUL_FIT = 0.12
# A column that the all-at-once fit rejected needs evidence of this many times its price to be tried again.
_SECOND_CHANCE = 3.0


def search_axes(search: Stepwise, profile: Profile) -> tuple[Candidate, Candidate]:
    """The best axis-aligned model, and a looser one that still has its doubtful columns.

    Columns join in groups, since an input may show only beside another: all at once where there are few
    enough, and then in shortlists screened from the residuals.
    """
    sample, criterion = search.sample, search.criterion
    best = loose = empty = sample.empty(profile)
    narrow = len(search.pool) <= min(MAX_SCORED_COLUMNS, max(_MANY, sample.n_rows // _ROWS_PER_COLUMN))
    if narrow or search.forced:
        loose, tight = _with_group(search, best, search.pool if narrow else search.forced)
        best = tight if search.forced else min(best, tight, key=criterion)
    if best.columns and not search.forced and criterion.explained(best, empty) < _DOUBTFUL_FIT:
        # A fit to noise can mask in its residuals what screening would find in y itself.
        wider, tight = _with_group(search, empty, shortlist(sample, empty, search.pool, _FEW))
        best, loose = (tight, wider) if criterion(tight) < criterion(best) else (best, loose)
    for _ in range(_ROUNDS):
        threshold = _SECOND_CHANCE * criterion.column_price(best, 1) if narrow and best.columns else -math.inf
        nominees = shortlist(sample, best, search.unused(best), _FEW if narrow else _MANY, threshold)
        for group in dict.fromkeys([tuple(nominees[:_FEW]), tuple(nominees)] if nominees else []):
            wider, tight = _with_group(search, best, list(group))
            if set(tight.columns) != set(best.columns) and criterion(tight) < criterion(best):
                best, loose = tight, wider
                break
            loose = loose if loose.columns else wider
        else:
            break
    grown = search.grow(best)
    return (best, loose) if grown is best else (search.prune(grown), loose if narrow else grown)


def _with_group(search: Stepwise, model: Candidate, group: list[int]) -> tuple[Candidate, Candidate]:
    """Fit with all of ``group`` added, and prune: first lightly, then in full."""
    scale = 0.5 / math.sqrt(len(group)) if model.columns else 1 / math.sqrt(len(group))
    wide = search.fit(
        with_signal(model, 0.7).joined(group, model.S.new_full((len(group),), scale)),
        iterations=_FIRST_ITERATIONS,
    )
    loose = search.thinned(wide, _LOOSE_LIMIT)
    return loose, search.prune(loose)


def with_signal(model: Candidate, share: float) -> Candidate:
    """``model``, or for the empty one a start with this share of y's variance as signal."""
    if model.columns:
        return model
    hyper = model.hyper.clone()
    hyper[0], hyper[1] = math.log(share), math.log(1 - share)
    return model.changed(hyper=hyper)
