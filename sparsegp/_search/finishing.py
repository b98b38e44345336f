"""The last touches to the chosen model: negligible inputs, the sparsest rotation, and full precision."""

from sparsegp._model.candidate import Candidate
from sparsegp._model.rotation import sparsest_rotation
from sparsegp._search.problem import Problem
from sparsegp._search.quadratic import Wald
from sparsegp._search.stepwise import Stepwise

_NEGLIGIBLE_WEIGHT = 0.05
_NEGLIGIBLE_VARIANCE = 0.01
_MANY_ROWS = 1000
_IDLE_ENTRY = 2.0
_FINAL_TOLERANCE = 1e-2


def without_negligible(problem: Problem, search: Stepwise, model: Candidate) -> Candidate:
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
        if weight < _NEGLIGIBLE_WEIGHT and problem.allows(start):
            goal = model.loss + allowed / 2
            smaller = search.fitter.fit(search.sample, start, goal=goal)
            model = smaller if smaller.loss < goal else model
    return model


def tidied(search: Stepwise, model: Candidate) -> Candidate:
    """Rotate S to its sparsest form, zero the entries that the data does not need, and finish in float64."""
    fitter, sample = search.fitter, search.sample
    if model.family == "projection" and model.rank > 1:
        model = fitter.fit(sample, model.changed(S=sparsest_rotation(model.S)), iterations=0)
        wald, kept = Wald(model, 1), (model.S != 0).cpu()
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
        goal = model.loss + _IDLE_ENTRY * (int(model.S.count_nonzero()) - int(kept.sum()))
        sparser = fitter.fit(sample, start.changed(S=start.S * kept.to(start.S.device)), goal=goal)
        model = sparser if sparser.loss <= goal else model
    return fitter.fit(sample, model, tolerance=_FINAL_TOLERANCE, iterations=5, precise=True)
