"""How far a model's leave-one-out errors flatter it, since the same rows chose its inputs and fitted it."""

import math

import numpy as np
import torch
from scipy.special import softmax

from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.priors import Prior
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of

# On the rule's scores. The search has seen few of the models near its best, so their weights are flattened.
# More widens a sound fit of a few rows, and less trusts a lucky one.
_TEMPERATURE = 2.0


def measure_rival_noise(search: Search[TableSample], chosen: Candidate) -> float:
    """How far the noise variance, averaged over the models compared, exceeds that of the ``chosen`` one."""
    if not search.sample.likelihood.has_free_scale:
        return 0.0
    ranked = sorted(filter(search.space.allows, search.compared), key=search.rule, reverse=True)
    found = {model.structure: (search.rule(model), model.noise_variance) for model in ranked}
    found[chosen.structure] = search.score(search.best) - search.lead, chosen.noise_variance
    scores, noises = np.array(list(found.values())).T
    return max(float(softmax(-scores / (2 * _TEMPERATURE)) @ noises) - chosen.noise_variance, 0.0)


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
