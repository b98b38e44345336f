"""Adding or dropping the effects of a category's levels, or of an input's being missing."""

import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Levels
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# More terms at once save refits, and more often include two that say the same.
_AT_ONCE = 4


def change_levels(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the model without its idle terms of levels, and then with the most promising new ones."""
    prices = {
        term: search.rule.price(model) - search.rule.price(model.without_term(term)) for term in model.levels
    }
    if prices and search.contends(model, sum(prices.values())):
        idle = _idle(search, model, prices)
        for terms in (idle, idle[:1]):
            if terms and search.is_new(start := reduce(Candidate.without_term, terms, model)):
                yield start
    if not (offers := [term for term in search.space.levels if term not in model.terms]):
        return
    price = search.rule.price(model.with_term(offers[0], [0.0])) - search.rule.price(model)
    found = [find for find in _gains(search.sample, model, offers) if find[0] > price / 2]
    if model.inputs and not search.contends(model, sum(max(gain - price, 0) for gain, *_ in found)):
        return
    several = [find for find in found[:_AT_ONCE] if find[0] > price]
    for chosen in (several, found[:1]):
        start = model
        for _, term, log_variance in chosen:
            start = start.with_term(term, [log_variance])
        if start.n_directions <= max(search.space.ranks[-1], model.n_directions) and search.is_new(start):
            yield start


def _idle(search: Search[TableSample], model: Candidate, prices: dict[Levels, float]) -> list[Levels]:
    """The terms that may not be worth their price, weakest first. That one may gain from a refit."""
    rises = _rises(search.sample, model)
    ranked = sorted(zip(rises, model.levels, strict=True), key=lambda pair: pair[0])
    free = [
        pair for pair in ranked if search.space.allows(model.without_term(pair[1])) or not search.space.forced
    ]
    return [term for i, (rise, term) in enumerate(free) if rise < prices[term] * (1 if i else 2)]


def _rises(sample: TableSample, model: Candidate) -> list[float]:
    """The rise in 2 L without each term of levels, all else as it is."""
    fitted = sample.factorise(model)

    def measure(term: Levels) -> float:
        if not sample.shares(term):
            return 2 * (float(sample.losses([model.without_term(term)])[0]) - fitted.loss)
        return float(
            fitted.remove([Z * math.exp(model.parameters[term.label] / 2) for Z in sample.lines(term)])
        )

    return list(map(measure, model.levels))


def _gains(sample: TableSample, model: Candidate, offers: list[Levels]) -> list[tuple[float, Levels, float]]:
    """Each one's fall in 2 L, if its levels were found apart, and its best log variance. Best first."""
    variances = torch.logspace(-4, 0.5, 19, dtype=sample.X.dtype, device=sample.X.device)[:, None]
    inputs = sample.inputs([term.columns[0] for term in offers])
    marginals = sample.marginals([term.columns[0] for term in offers])

    def indicate(chunk: int) -> Tensor:
        X = inputs[chunk]
        return torch.cat(
            [term.basis(X[..., [i]], marginals[[i]])[..., 0, :] for i, term in enumerate(offers)], dim=-1
        )

    pulls, information, _ = sample.factorise(model).test(indicate)
    growth = 1 + variances[..., None] * information
    by_level = (variances[..., None] * pulls.square() / growth - growth.log()).sum(dim=1)
    falls = [own.sum(dim=1) for own in by_level.split([len(term.spectrum) for term in offers], dim=1)]
    gains, best = torch.stack(falls).max(dim=1)
    finds = zip(gains.tolist(), offers, variances[best, 0].log().tolist(), strict=True)
    return sorted(finds, key=lambda find: -find[0])
