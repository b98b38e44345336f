"""Shortlisting inputs from a model's residuals, in time and memory linear in their number."""

import math
from collections.abc import Iterator
from itertools import zip_longest

import torch
from torch import Tensor

from sparsegp._data.quantiles import uniformised
from sparsegp._model.candidate import Candidate
from sparsegp._search.sample import Sample

_FREQUENCIES = 6
_PRODUCT_FREQUENCIES = 4
_LEADERS = 64
_COLUMNS_AT_ONCE = 512


def shortlist(
    sample: Sample, model: Candidate, pool: list[int], size: int, threshold: float = -math.inf
) -> list[int]:
    """Up to ``size`` columns of ``pool`` that may explain what ``model`` leaves over.

    Each kind of evidence nominates its best in turn: a curve in the input alone, a change in the residuals'
    spread, a product of curves in two inputs, and an interaction with the model's directions. All are on the
    scale of χ² with one degree of freedom, less the price of their own search, and must exceed
    ``threshold``.
    """
    if not pool:
        return []
    parts = [pool[i : i + _COLUMNS_AT_ONCE] for i in range(0, len(pool), _COLUMNS_AT_ONCE)]
    residual = sample.residuals(model).clamp(-4, 4)
    spread = uniformised(residual.abs()[:, None])[:, 0] * math.sqrt(12)
    curves, spreads = [], []
    for part in parts:
        angle = math.pi * (_quantiles(sample, part) + 0.5)
        waves = (
            _correlations(sample, torch.stack([residual, spread]), (k * angle).cos())
            for k in range(1, _FREQUENCIES + 1)
        )
        by_frequency = torch.stack(list(waves))
        # Neyman's smooth test: the best number of frequencies, each at a price.
        curves.append((by_frequency[:, 0] - 3).cumsum(dim=0).amax(dim=0) + 3)
        spreads.append(by_frequency[:2, 1].sum(dim=0))
    curve = torch.cat(curves)

    # An input that acts only through a product changes the residuals' spread. The inputs that do so most
    # are paired with all others, which keeps the cost linear.
    leaders = (torch.cat(spreads) + curve / 2).argsort(descending=True, stable=True)[:_LEADERS]
    partners = [pool[i] for i in leaders.tolist()] + list(model.columns)
    weighted = [(shape * residual[:, None]).mT for shape in _shapes(_quantiles(sample, partners))]
    pairs = torch.cat([_products(sample, weighted, part) for part in parts], dim=1)
    product = pairs.amax(dim=0)
    product[leaders] = torch.maximum(product[leaders], pairs[: len(leaders)].amax(dim=1))

    evidence = [curve, torch.cat(spreads) - 2, product - 2 * math.log(len(partners))]
    if model.columns and len(pool) >= _LEADERS:  # Enough columns to show what an idle one scores.
        slopes = _metric_slopes(sample, model, parts)
        deviation = slopes.median() - slopes
        evidence.append(2 * deviation / deviation.abs().median().clamp_min(1e-300) / 1.5)
    rankings = []
    for scores in evidence:
        best, order = scores.sort(descending=True, stable=True)
        rankings.append(order[best > threshold][:size].tolist())
    merged = dict.fromkeys(i for turn in zip_longest(*rankings) for i in turn if i is not None)
    return [pool[i] for i in merged][:size]


def _shapes(quantiles: Tensor) -> Iterator[Tensor]:
    """A line, then ever faster waves, each of unit variance."""
    yield quantiles * math.sqrt(12)
    for k in range(2, _PRODUCT_FREQUENCIES + 1):
        yield (k * math.pi * (quantiles + 0.5)).cos() * math.sqrt(2)


def _products(sample: Sample, weighted: list[Tensor], columns: list[int]) -> Tensor:
    """For each partner (row) and column, the best score of a pair of shapes. Faster waves pay more."""
    best = weighted[0].new_full((len(weighted[0]), len(columns)), -math.inf)
    for k, shape in enumerate(_shapes(_quantiles(sample, columns)), 1):
        for j, responses in enumerate(weighted, 1):
            best = best.maximum(_correlations(sample, responses, shape) - 6 * math.log(j * k))
    return best


def _metric_slopes(sample: Sample, model: Candidate, parts: list[list[int]]) -> Tensor:
    """∂L/∂Q_jj for each column."""
    by_chunk = []
    for sensitivity, rows in sample.sensitivities(model):
        indices = (torch.tensor(part, device=rows.device) for part in parts)
        by_chunk.append(
            torch.cat([sensitivity.metric_slopes(sample.X[rows[..., None], index]) for index in indices])
        )
    return sample.total(torch.stack(by_chunk).sum(dim=0))


def _quantiles(sample: Sample, columns: list[int]) -> Tensor:
    return uniformised(torch.cat([chunk.flatten(0, 1) for chunk in sample.inputs(columns)]))


def _correlations(sample: Sample, responses: Tensor, features: Tensor) -> Tensor:
    """N times the squared correlation of each unit-variance response (row) with each feature (column)."""
    features = features - features.mean(dim=0)
    return sample.total(responses @ features).square() / sample.total(features.square().sum(dim=0)).clamp_min(
        1e-9
    )
