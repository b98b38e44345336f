"""Choosing the likelihood: the best model so far is refitted under each rival, and the evidence decides."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._likelihoods import Likelihood
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

Rivals = Callable[[Tensor | None], list[Likelihood]]
"""The other likelihoods on offer, given a mask of any rows that they are to set aside."""

# A rival may leave out a gross error that is past the other rows' y by this many times their range. Nearer
# ones are often the tail that it is there to explain.
_BLATANT = 2.0


def choose_likelihood(search: Search[TableSample], rivals: Rivals) -> Likelihood:
    """The search's own likelihood, or the rival under which y is likelier."""
    own, model = search.sample, search.likeliest
    best = None
    for rival in _offer(own.likelihood, rivals):
        best = best or (search.rule(model) + _convert(own, own), own.likelihood)
        sample = TableSample(replace(own.table, likelihood=rival), _extend(own, rival), is_quick=own.is_quick)
        start = replace(model.with_values(mean=sample.empty.parameters["mean"]), sites=sample.empty.sites)
        offset = _convert(sample, own)
        goal = (best[0] - offset - search.rule.price(model)) / 2
        fitted = search.fitter.fit(sample, start, tolerance=1.0, goal=goal)
        score = min(search.rule(fitted), search.rule(sample.empty)) + offset
        best = min(best, (score, rival), key=lambda pair: pair[0])
    return own.likelihood if best is None else best[1]


def _offer(own: Likelihood, rivals: Rivals) -> Iterator[Likelihood]:
    # A distributed fit has no rivals, and its processes must not branch on their own rows.
    if own.distributed or own.aside is None or len(own.kept) == len(own.y) or not own.varies:
        yield from rivals(None)
        return
    # A code would pass for a pile, whose one value is far likelier than any density.
    is_code, (low, high) = own.aside & own.codes, own.extremes
    yield from rivals(is_code if is_code.any() else None)
    is_blatant = (own.y - own.y.clamp(low, high)).abs() > _BLATANT * (high - low)
    if (is_blatant & ~is_code).any():
        yield from rivals(is_blatant | is_code)


def _sample_aside(own: TableSample) -> Tensor:
    """The sample's share of the rows that its likelihood has set aside."""
    aside = own.likelihood.aside
    rows = own.rows[:0] if aside is None else aside.nonzero()[:, 0]
    return rows[: math.ceil(len(rows) * own.n_rows / len(own.likelihood.kept))]


def _extend(own: TableSample, rival: Likelihood) -> list[Tensor]:
    """The sample's blocks, with those of its rows aside that ``rival`` keeps."""
    blocks, rows = own.blocks, _sample_aside(own)
    rows = rows if rival.aside is None else rows[~rival.aside[rows]]
    return [torch.cat([block, rows[i :: len(blocks)]]) for i, block in enumerate(blocks)]


def _convert(sample: TableSample, own: TableSample) -> float:
    """What takes 2 L to the density of y in the user's units, on ``own`` and its share of the rows aside."""
    offset, n_rows = sample.likelihood.normalise(sample), own.n_rows + len(_sample_aside(own))
    if n_aside := n_rows - sample.n_rows:  # A gross error could have been anywhere in y's range.
        width = own.likelihood.scale * float(own.likelihood.y.max() - own.likelihood.y.min())
        offset += 2 * n_aside * (1 + math.log(width * n_rows / n_aside))
    return offset
