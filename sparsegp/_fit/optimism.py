"""How far a model's leave-one-out errors flatter it, since the same rows chose its inputs and fitted it."""

import math

import numpy as np
import torch
from scipy.special import softmax

from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.priors import Prior
from sparsegp._search.rule import TEMPERATURE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of

# A rival that adds less than this share to the noise variance would only slow the intervals.
_NEGLIGIBLE = 1e-3


def weigh_noisier_rivals(search: Search[TableSample], chosen: Candidate) -> list[list[float]]:
    """The probability of each model compared that has more noise than the winner, and its excess variance."""
    if not search.sample.likelihood.has_free_scale:
        return []
    best_last = sorted(search.compared, key=search.score, reverse=True)
    models = {model.structure: model for model in best_last}.values()
    weights = softmax([-search.score(model) / (2 * TEMPERATURE) for model in models])
    noise = max(chosen.noise_variance, search.best.noise_variance)
    pairs = zip(weights.tolist(), (model.noise_variance - noise for model in models), strict=True)
    return [[weight, excess] for weight, excess in pairs if weight * excess > _NEGLIGIBLE * noise]


def count_entries(model: Candidate) -> int:
    """The number of values that were fitted in ``model``, apart from those of the shared errors."""
    others = model.parameters.size - len(model.parameters["shared_errors"])
    return int(model.entries.count_nonzero()) + others * bool(model.inputs)


def count_freedoms(search: Search[TableSample], average: Average) -> float:
    """The number of freely fitted values that would flatter the errors as much as making ``average`` did."""
    count: float = count_entries(winner := average.winner)
    if average.broad is not None:
        count += average.weight * (_count_shrunk(search.sample, average.broad) - count)
    # A noise curve has about two coefficients fewer than it has knots.
    count += sum(max(len(own.knots) - 2, 1) for own in search.sample.table.noise_scale.curves)
    is_soft = average.inputs != winner.inputs
    return count + _count_trimming(search, winner) * (1 - average.weight * is_soft)


def _count_shrunk(sample: TableSample, model: Candidate) -> float:
    """The number of a model's values, less the share in each that its prior decides."""
    prior = Prior.of(model.blocks(sample.likelihood.blocks, sample.n_rows))
    if prior is None or model.information is None:
        return model.parameters.size
    slopes = np.where(prior.is_of_log, model.theta, 1.0)
    information = to_host(model.information) * slopes * slopes[:, None]
    # A value that is held, or has a flat prior, may have no information. It then counts for nothing.
    precision = prior.precision * (information.diagonal() > 0)
    known = torch.from_numpy(information + np.diag(precision.diagonal() == 0))
    return float(torch.linalg.solve(known, torch.from_numpy(information - precision)).trace())


def _count_trimming(search: Search[TableSample], winner: Candidate) -> float:
    """What choosing a trend's inputs is worth in fitted values: all the log loss that it seems to save."""
    sample, trend = search.sample, trend_of(winner)
    if trend is None or not (price := search.rule.choice_price(winner, trend.columns)):
        return 0.0
    whole = search.fit(winner.with_term_on(trend, search.space.numeric))
    before, after = (sample.factorise(model).squared_error for model in (whole, winner))
    return min(max(sample.n_rows * math.log(before / after), 0.0), price) / 2
