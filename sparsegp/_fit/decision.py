"""From a finished search to the final model: checks on its choice, the sparsest S, and the last fit."""

import math
from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS
from sparsegp._model.rotation import sparsest_rotation
from sparsegp._model.terms import Trend
from sparsegp._search import loop
from sparsegp._search.fitter import BRIEF_ITERATIONS
from sparsegp._search.proposals.columns import drop_each_column
from sparsegp._search.proposals.swaps import NEAR_DUPLICATE, swap_column
from sparsegp._search.quadratic import Wald
from sparsegp._search.rule import AKAIKE_PRICE
from sparsegp._search.samples.base import SEARCH_TOLERANCE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import cross_validate_ridge, entry_scores, trend_of, trim_trend

# A share of y's variance, near the least that a fit may claim.
_NO_NOISE = NOISELESS / 100
# In 2 L, what a ridge fit must win by, since its penalty is chosen by the same errors. Less admits noise.
_RIDGE_MARGIN = 10.0


def decide(search: Search[TableSample], n_outputs: int = 1) -> Candidate:
    """Choose and fit the model of one of this many outputs."""
    search.fitter.progress.announce("finishing")
    loop.run(search, [swap_column, drop_each_column])
    if (ridge := _find_better_ridge(search, _RIDGE_MARGIN + 2 * math.log(n_outputs))) is not None:
        # Its variances were chosen by cross-validation, which a refit would undo.
        return search.fitter.fit(search.sample, trim_trend(search, ridge), iterations=0, precise=True)
    model = _prefer_plain_kernel(search)
    trimmed, thinned = _trim(search, model), _thin_duplicates(search, model)
    if thinned is not None and search.score(thinned) < search.score(trimmed) + AKAIKE_PRICE:
        return finish(search, thinned)
    return finish(search, trimmed)


def _trim(search: Search[TableSample], model: Candidate) -> Candidate:
    return model if (trimmed := trim_trend(search, model)) is model else search.fit(trimmed)


def _thin_duplicates(search: Search[TableSample], model: Candidate) -> Candidate | None:
    """The model with only the best line of each set of near duplicates, if it has any.

    Under one prior for all the weights they share an effect, and each seems significant.
    """
    if (trend := trend_of(model)) is None:
        return None
    sample, columns = search.sample, list(trend.columns)
    kept = [i for i, column in enumerate(columns) if column in search.space.forced]
    are_alike = sample.correlate(columns, columns).abs() >= NEAR_DUPLICATE
    if are_alike.sum() == len(columns):
        return None
    scores = entry_scores(sample, model.without_term(trend), trend)
    for i in scores.argsort(descending=True, stable=True).tolist():
        kept += [i] * (i not in kept and not are_alike[i, kept].any())
    return _trim(search, search.fit(model.with_term_on(trend, [columns[i] for i in sorted(kept)])))


def _prefer_plain_kernel(search: Search[Any]) -> Candidate:
    """The best model, or one without curves if that fits noiseless data with at most twice the error.

    Curves flatten near the edge of the data, which costs more there than they gain inside.
    """
    limit = search.score(search.best) + 2 * math.log(2) * search.sample.n_rows
    plain = (leader for leader in search.leaders if not leader.by_column and search.score(leader) < limit)
    exact = next((leader for leader in plain if leader.noise_variance < _NO_NOISE), None)
    is_noiseless = search.unexplained < NOISELESS  # And not merely interpolated.
    return exact if exact is not None and search.best.by_column and is_noiseless else search.best


def _find_better_ridge(search: Search[TableSample], margin: float) -> Candidate | None:
    """A cross-validated trend in all the inputs, if it predicts clearly better than the best model.

    L can be unfair to a ridge fit. On spectra, the weights that predict well are far larger in the faint
    directions than in the strong ones, and a prior wide enough for those is charged for all of them.
    """
    sample, pool, best = search.sample, search.space.numeric, search.best
    if not (search.space.any_terms and pool and set(search.space.forced) <= set(pool)):
        return None
    if not sample.likelihood.has_free_scale or (best.family == "trend" and set(best.inputs) >= set(pool)):
        return None
    ridge, error = cross_validate_ridge(sample, best, Trend(tuple(pool)))
    return ridge if sample.n_rows * math.log(error) + margin < _score(sample, best) else None


def _score(sample: TableSample, model: Candidate) -> float:
    """The leave-one-out error on the scale of 2 L, with a price for each entry fitted to the same rows."""
    error = sample.factorise(model).squared_error
    return sample.n_rows * math.log(error) + AKAIKE_PRICE * int(model.entries.count_nonzero())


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
