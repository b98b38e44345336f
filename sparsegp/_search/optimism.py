"""How far a model's leave-one-out errors flatter it, since the same rows chose its inputs and fitted it."""

import math
from dataclasses import replace

import numpy as np
import torch

from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.priors import Prior
from sparsegp._search import loop
from sparsegp._search.decision import decide
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals.linear import add_trend, start_trend
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of

_FOLDS = 5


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
    count += sum(max(len(own.knots) - 2, 1) for own in search.sample.likelihood.noise_scale.curves)
    if search.sample.likelihood.is_normal:
        return count + _count_trimming(search, winner)
    is_soft = average.inputs != winner.inputs
    return count + _bound_trimming(search, winner) * (1 - average.weight * is_soft)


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
    """What choosing the inputs of a trend is worth in fitted values, by making the choice again in folds.

    It is at most half of the choice's price, and counts as nothing where that is small beside the rows.
    """
    sample, trend = search.sample, trend_of(winner)
    if trend is None or sample.distributed:
        return 0.0
    if (price := search.rule.choice_price(winner, trend.columns)) < sample.n_rows / 2:
        return 0.0
    generator = torch.Generator().manual_seed(search.space.seed)
    blocks = sample.blocks
    folds = [
        torch.randperm(len(block), generator=generator, device="cpu").to(block) % _FOLDS for block in blocks
    ]
    y = sample.likelihood.observations[0][sample.rows]
    fixed, squares = sample.factorise(winner), y.new_zeros(2)
    for fold in range(_FOLDS):
        rest = sample.on_own_rows([block[own != fold] for block, own in zip(blocks, folds, strict=True)])
        again = Search(rest, search.space, replace(search.rule, n_rows=rest.n_rows), Fitter())
        if (others := winner.without_term(trend)).inputs:
            loop.consider(again, others, "without the trend")
        loop.run(again, [start_trend, add_trend])
        is_out = torch.cat(folds) == fold
        for i, fitted in enumerate((sample.factorise(decide(again)), fixed)):
            squares[i] += (fitted.leave_one_out(y, is_out).errors * is_out).square().sum()
    return min(max(sample.n_rows * math.log(squares[0] / squares[1]), 0.0), price) / 2


def _bound_trimming(search: Search[TableSample], winner: Candidate) -> float:
    """The same where folds would be dear: all the leave-one-out log loss that the choice seems to save."""
    sample, trend = search.sample, trend_of(winner)
    if trend is None or not (price := search.rule.choice_price(winner, trend.columns)):
        return 0.0
    whole = search.fit(winner.with_term_on(trend, search.space.numeric))
    before, after = (sample.factorise(model).squared_error for model in (whole, winner))
    return min(max(sample.n_rows * math.log(before / after), 0.0), price) / 2
