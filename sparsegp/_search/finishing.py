"""The last touches to the chosen model: the plainest form, the sparsest rotation, and full precision."""

import math
from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._model.rotation import sparsest_rotation
from sparsegp._search.fitter import SEARCH_TOLERANCE
from sparsegp._search.quadratic import Wald
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# Akaike's price of a parameter. A higher one gives shorter formulas and larger errors.
_IDLE_ENTRY = 2.0
# A share of y's variance, near the least that a fit may claim.
_NO_NOISE = 1e-5
NOISELESS = 100 * _NO_NOISE
# A leave-one-out error, as a share of y's variance, below which no noise is credible. Lower would smooth more
# simulators. Then, as shares of that error, a noise that is suspect and the noise that is tried in its place.
SIMULATOR_ERROR, _SUSPECT_NOISE, _RESTORED_NOISE = 0.02, 0.08, 0.25
# In 2 L: a rise that says nothing against the noise, and one that rules it out whatever the errors say.
_INDIFFERENT, _MAX_RISE_PER_ROW = 4.0, 0.25


def plainest(search: Search[Any]) -> Candidate:
    """The best model, or one without curves if that fits noiseless data with at most twice the error.

    Curves level off at the edge of the data, which costs more there than they gain inside.
    """
    limit = search.score(search.best) + 2 * math.log(2) * search.sample.n_rows
    plain = (leader for leader in search.leaders if not leader.extras and search.score(leader) < limit)
    exact = next(
        (leader for leader in plain if leader.on_host.hyper[1].exp() < _NO_NOISE),
        None,
    )
    is_noiseless = search.unexplained < NOISELESS  # And not merely interpolated.
    return exact if exact is not None and search.best.extras and is_noiseless else search.best


def credible_noise(search: Search[TableSample]) -> float:
    """A floor for the noise if the best model interpolates rows that it cannot predict, and otherwise 0.

    A rough kernel can stand in for noise, and beats it in L where the noise is uneven. A simulator differs:
    its errors are small, or else noise makes both them and L worse.
    """
    sample, model = search.sample, search.best
    if not model.columns:
        return 0.0
    error = sample.squared_error(model)
    if error < SIMULATOR_ERROR or model.hyper[1].exp() > _SUSPECT_NOISE * error:
        return 0.0
    noisier = search.fitter.fit(sample, model, min_noise=(floor := _RESTORED_NOISE * error))
    rise = 2 * (noisier.loss - model.loss)
    predicts_better = rise < _MAX_RISE_PER_ROW * sample.n_rows and sample.squared_error(noisier) < error
    return floor if rise < _INDIFFERENT or predicts_better else 0.0


def without_idle_drifts(search: Search[TableSample], model: Candidate) -> Candidate:
    """A very slow drift is much like the mean, so L hardly minds its size. Intervals would."""
    for i in model.noise.drifts if model.inputs else []:
        hyper, span = model.hyper.clone(), model.noise_span
        hyper[1] += (1 - model.noise.shares(hyper[span])[1 + i]).log()
        hyper[span.start + i] = model.noise.bounds[i][0]
        steadier = model.replace(hyper=hyper)
        if 2 * (float(search.sample.losses([steadier])[0]) - model.loss) < _IDLE_ENTRY:
            model = search.fitter.fit(search.sample, steadier, iterations=0)
    return model


def tidied(search: Search[Any], model: Candidate) -> Candidate:
    """`sparsest`, finished in float64."""
    options: dict[str, Any] = {"tolerance": SEARCH_TOLERANCE / 10, "iterations": 5, "precise": True}
    return search.fitter.fit(search.sample, sparsest(search, model), **options)


def sparsest(search: Search[Any], model: Candidate) -> Candidate:
    """Rotate S to its sparsest form, and zero the entries that the data does not need."""
    fitter, sample = search.fitter, search.sample
    if model.family == "projection" and model.rank > 1 and not model.extras:
        rotated = fitter.fit(sample, model.replace(S=sparsest_rotation(model.S)), iterations=0)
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
        sparser = fitter.fit(sample, start.replace(S=start.S * kept.to(start.S.device)), goal=goal)
        # A user's priors, or a mask on S, can make even the rotation worse.
        model = next(form for form in (sparser, rotated, model) if form.loss <= goal + SEARCH_TOLERANCE)
    return model
