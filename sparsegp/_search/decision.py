"""From a finished search to the final model: the checks in their order, the sparsest S, and the last fit."""

from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._model.rotation import sparsest_rotation
from sparsegp._search import checks
from sparsegp._search.fitter import BRIEF_ITERATIONS
from sparsegp._search.quadratic import Wald
from sparsegp._search.rule import AKAIKE_PRICE
from sparsegp._search.samples.base import SEARCH_TOLERANCE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trim_trend


def decide(search: Search[TableSample]) -> Candidate:
    """Choose and fit the estimator's model."""
    search.fitter.progress.announce("finishing")
    if (ridge := checks.find_better_ridge(search)) is not None:
        # Its variances were chosen by cross-validation, which a refit would undo.
        return search.fitter.fit(search.sample, trim_trend(search, ridge), iterations=0, precise=True)
    model = checks.prefer_plain_kernel(search)
    if (trimmed := trim_trend(search, model)) is not model:
        model = search.fit(trimmed)
    model = checks.drop_negligible(search, model)
    model = checks.drop_outlier_driven(search, model)
    return finish(search, model)


def finish(search: Search[Any], model: Candidate) -> Candidate:
    """Make S sparse, and give the model a close fit in float64, unless one on larger blocks is to follow."""
    model, sample = _sparsify(search, model), search.sample
    if isinstance(sample, TableSample) and sample.is_quick and model.columns:
        return model
    return search.fitter.fit(
        sample, model, tolerance=SEARCH_TOLERANCE / 10, iterations=BRIEF_ITERATIONS // 2, precise=True
    )


def _sparsify(search: Search[Any], model: Candidate) -> Candidate:
    """Rotate S to its sparsest form, and zero the entries that the data does not need."""
    fitter, sample = search.fitter, search.sample
    if model.family == "projection" and model.rank > 1 and not model.by_column:
        rotated = fitter.fit(sample, model.replace(S=sparsest_rotation(model.S)), iterations=0)
        wald, kept = Wald(rotated, 1), (rotated.S != 0).cpu()
        while True:
            statistics = wald.statistics()
            spare = kept & (kept.sum(dim=0) > 1) & (kept.sum(dim=1, keepdim=True) > 1)
            entries = spare.mT.flatten().nonzero()[:, 0].tolist()
            weakest = min(entries, key=statistics.__getitem__, default=None)
            if weakest is None or statistics[weakest] > AKAIKE_PRICE:
                break
            wald.zero(weakest)
            kept[weakest % model.rank, weakest // model.rank] = False
        start = wald.model()
        goal = model.loss + AKAIKE_PRICE * (int(rotated.S.count_nonzero()) - int(kept.sum()))
        sparser = fitter.fit(sample, start.replace(S=start.S * kept.to(start.S.device)), goal=goal)
        # A user's priors, or a mask on S, can make even the rotation worse.
        model = next(form for form in (sparser, rotated, model) if form.loss <= goal + SEARCH_TOLERANCE)
    return model
