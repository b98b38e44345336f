"""The last touches to the chosen model: negligible inputs, the sparsest rotation, and full precision."""

from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._model.rotation import sparsest_rotation
from sparsegp._search.fitter import SEARCH_TOLERANCE
from sparsegp._search.quadratic import Wald
from sparsegp._search.state import Search

# Shares of S's norm and of the unexplained variance. Larger ones give shorter lists and larger errors.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_VARIANCE = 0.05, 0.01
_MANY_ROWS = 1000
# Akaike's price of a parameter. A higher one gives shorter formulas and larger errors.
_IDLE_ENTRY = 2.0


def without_negligible(search: Search[Any], model: Candidate) -> Candidate:
    """Drop inputs that are significant but do not matter, as with enough rows most real inputs are.

    Such an input has a tiny share of S, and removes a tiny share of the unexplained variance. The second
    alone would also drop correlated inputs that matter together.
    """
    allowed = _NEGLIGIBLE_VARIANCE * search.sample.n_rows
    if not model.columns or search.sample.n_rows <= _MANY_ROWS:
        return model
    weights = (model.S.norm(dim=0) / model.S.norm()).tolist()
    for weight, column in sorted(zip(weights, model.columns, strict=True)):
        start = model.without([model.columns.index(column)])
        if weight < _NEGLIGIBLE_WEIGHT and search.space.allows(start):
            goal = model.loss + allowed / 2
            smaller = search.fitter.fit(search.sample, start, goal=goal)
            model = smaller if smaller.loss < goal else model
    return model


def tidied(search: Search[Any], model: Candidate) -> Candidate:
    """Rotate S to its sparsest form, zero the entries that the data does not need, and finish in float64."""
    fitter, sample = search.fitter, search.sample
    if model.family == "projection" and model.rank > 1:
        rotated = fitter.fit(sample, model.changed(S=sparsest_rotation(model.S)), iterations=0)
        wald, kept = Wald(rotated, 1), (rotated.S != 0).cpu()
        while True:
            statistics = wald.statistics()
            spare = kept & (kept.sum(dim=0) > 1) & (kept.sum(dim=1, keepdim=True) > 1)
            entries = spare.mT.flatten().nonzero()[:, 0].tolist()
            weakest = min(entries, key=statistics.__getitem__, default=None)
            if weakest is None or statistics[weakest] > _IDLE_ENTRY:
                break
            wald.zero(weakest)
            kept[weakest % model.rank, weakest // model.rank] = False
        start = wald.model()
        goal = model.loss + _IDLE_ENTRY * (int(rotated.S.count_nonzero()) - int(kept.sum()))
        sparser = fitter.fit(sample, start.changed(S=start.S * kept.to(start.S.device)), goal=goal)
        # A user's priors, or a mask on S, can make even the rotation worse.
        model = next(form for form in (sparser, rotated, model) if form.loss <= goal + SEARCH_TOLERANCE)
    return fitter.fit(sample, model, tolerance=SEARCH_TOLERANCE / 10, iterations=5, precise=True)
