"""Dropping inputs that the rule let through, but that do little for the predictions."""

import math
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from sparsegp._data.devices import cumulative_sum
from sparsegp._model.candidate import Candidate
from sparsegp._search.fitter import BRIEF_ITERATIONS
from sparsegp._search.ridge import narrowed, trend_inputs, trend_of
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# Above this many rows, most real inputs are significant, and few can be selected by luck.
_MANY_ROWS = 1000
# Shares of S's norm and of the unexplained variance. Larger ones give shorter lists and larger errors.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_VARIANCE = 0.05, 0.01
# The share by which a trend's squared error may grow so that doubtful inputs can go.
_TRIMMING_LOSS = 0.1
# A kurtosis of 4. Lower would check more fits, at a refit for each input, and lose more weak inputs.
_HEAVY_TAILS = 1.5
_SCORES_AT_ONCE = 128  # Bounds the memory, since each is tried at every point of a grid.


def with_trend_trimmed(search: Search[TableSample], model: Candidate) -> Candidate:
    """A trend is priced as one thing, so it may hold idle inputs. Drop those that are not significant.

    Where many weak inputs matter, the least significant go only for as long as the predictions can bear it.
    """
    if (trend := trend_of(model)) is None:
        return model
    found = trend_inputs(search.sample, model)
    # With many rows, an input can be significant and still negligible.
    enough = _NEGLIGIBLE_VARIANCE * search.sample.n_rows * (search.sample.n_rows > _MANY_ROWS)
    # Beside a few strong inputs, one that is barely significant is more likely idle than not.
    n_candidates, count = search.rule.n_candidates, len(found.scores)
    relevance = _relevance(torch.nn.functional.pad(found.scores, (0, n_candidates - count), value=1.0))[
        :count
    ]
    is_plain = ((found.scores > enough) & (relevance > 0.5)).tolist()
    kept = (
        set(compress(trend.columns, is_plain))
        .intersection(found.significant(n_candidates))
        .union(search.space.forced)
    )
    losses = relevance.square() * found.scores * found.leverages / search.sample.n_rows
    order = found.scores.argsort(stable=True)
    kept.update(trend.columns[i] for i in order[cumulative_sum(losses[order]) > _TRIMMING_LOSS].tolist())
    return narrowed(search.sample, model, kept, n_candidates)


def _relevance(scores: Tensor) -> Tensor:
    """The probability that each input matters, where some scores are χ² and the rest a multiple of it."""
    shares = torch.linspace(0.02, 1, 50, dtype=scores.dtype, device=scores.device)[:, None, None]
    multiples = scores.max().clamp_min(1.0) ** shares[:, 0]
    parts = scores.split(_SCORES_AT_ONCE)

    def log_densities(part: Tensor) -> tuple[Tensor, Tensor]:
        relevant = shares.log() - (multiples.log() + part / multiples) / 2
        return relevant, relevant.logaddexp((1 - shares).log() - part / 2)

    # A mean over the grid of both, weighted by how well each pair explains the scores.
    evidence = scores.new_zeros(len(shares), len(multiples))
    for _, either in map(log_densities, parts):
        evidence += either.sum(dim=-1)
    weights, result = evidence.flatten().softmax(dim=0), torch.empty_like(scores)
    for own, (relevant, either) in zip(result.split(_SCORES_AT_ONCE), map(log_densities, parts), strict=True):
        own.copy_(weights @ (relevant - either).exp().flatten(0, 1))
    return result


def is_negligible(weight: float, gain_per_row: float) -> bool:
    """Whether an input with this share of S's norm, which lowers 2 L by this much, would be dropped again."""
    return weight < _NEGLIGIBLE_WEIGHT and gain_per_row < _NEGLIGIBLE_VARIANCE / 2


def without_negligible(search: Search[Any], model: Candidate) -> Candidate:
    """Drop inputs that are significant but do not matter, as with enough rows most real inputs are.

    Such an input has a tiny share of S, and removes a tiny share of the unexplained variance. The second
    alone would also drop correlated inputs that matter together.
    """
    allowed = _NEGLIGIBLE_VARIANCE * search.sample.n_rows
    if not model.columns or search.sample.n_rows <= _MANY_ROWS:
        return model
    weights = (model.sizes / model.sizes.norm()).tolist()
    for weight, column in sorted(zip(weights, model.columns, strict=True)):
        start = model.drop([model.columns.index(column)])
        if weight < _NEGLIGIBLE_WEIGHT and search.space.allows(start):
            goal = model.loss + allowed / 2
            smaller = search.fitter.fit(search.sample, start, goal=goal)
            model = smaller if smaller.loss < goal else model
    return model


def without_lucky(search: Search[TableSample], model: Candidate, has_gaps: bool) -> Candidate:
    """Under heavy tails, which gaps bring too, drop inputs that do not clearly lower the absolute errors.

    An idle input can gain any amount of likelihood there, by setting a few odd rows apart from the others.
    """
    sample = search.sample
    is_heavy = has_gaps or search.rule.dispersion >= _HEAVY_TAILS
    if not is_heavy or sample.n_rows > _MANY_ROWS or len(model.columns) < 2:
        return model
    errors = sample.errors(model).abs()
    for _, column in sorted(zip(model.sizes.tolist(), model.columns, strict=True)):
        start = model.drop([model.columns.index(column)])
        if start.columns and search.space.allows(start):
            smaller = search.fitter.fit(sample, start, iterations=BRIEF_ITERATIONS // 2, baseline=model.loss)
            rises = (without := sample.errors(smaller).abs()) - errors
            total, squares = sample.total(torch.stack([rises.sum(), rises.square().sum()])).tolist()
            if total < math.sqrt(squares):
                model, errors = smaller, without
    return model
