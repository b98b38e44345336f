"""Choosing the likelihood: the best model so far is refitted under each rival, and the evidence decides."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from sparsegp._likelihoods import Likelihood
from sparsegp._likelihoods.tilts import LOG_2PI
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search


def choose_likelihood(search: Search[TableSample], rivals: Sequence[Likelihood]) -> Likelihood:
    """The search's own likelihood, or the rival under which y is likelier."""
    own, model = search.sample, search.likeliest
    if not rivals:
        return own.likelihood
    blocks, n_aside = [block for chunk in own.chunks for block in chunk], 0
    score = search.rule(model) + _convert(own)
    if (aside := own.likelihood.aside) is not None and aside.any():
        # A rival must explain the gross errors too. As such, they could have been anywhere in y's range.
        rows, y = aside.nonzero()[:, 0], own.likelihood.y
        rows = rows[: (n_aside := math.ceil(len(rows) * own.n_rows / len(own.likelihood.kept)))]
        blocks = [torch.cat([block, rows[i :: len(blocks)]]) for i, block in enumerate(blocks)]
        width = own.likelihood.scale * float(y.max() - y.min())
        score += 2 * n_aside * (1 + math.log(width * own.n_rows / n_aside))
    best = score, own.likelihood
    for rival in rivals:
        sample = TableSample(replace(own.table, likelihood=rival), blocks, is_quick=own.is_quick)
        start = replace(model.with_values(mean=sample.empty.parameters["mean"]), sites=sample.empty.sites)
        goal = (best[0] - _convert(sample) - search.rule.price(model)) / 2
        fitted = search.fitter.fit(sample, start, tolerance=1.0, goal=goal)
        score = min(search.rule(fitted), search.rule(sample.empty)) + _convert(sample)
        best = min(best, (score, rival), key=lambda pair: pair[0])
    return best[1]


def _convert(sample: TableSample) -> float:
    """What takes 2 L to the density of y in the user's units, with the price of any warp."""
    likelihood = sample.likelihood
    constant = LOG_2PI + 2 * math.log(likelihood.scale) if likelihood.is_normal else 0.0
    return likelihood.price(sample) + sample.n_rows * constant
