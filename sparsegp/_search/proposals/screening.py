"""Shortlisting inputs from a model's residuals, in time and memory linear in their number."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from sparsegp._data.devices import cumulative_sum, sums_by_index
from sparsegp._data.quantiles import uniformised
from sparsegp._data.workers import map_batches
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.fitted import pool_scores
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample

# More columns than this are screened before any is fitted or scored, whose cost grows as their square.
MAX_COLUMNS_AT_ONCE = 48
# The fastest wave that is looked for, in half periods, alone and in a product. More find faster curves, and
# give idle inputs more chances.
_FREQUENCIES, _PRODUCT_FREQUENCIES = 6, 4
# Smaller cells show finer detail, and hold fewer pairs of rows to show it by.
_ROWS_PER_CELL, _MAX_CELLS_A_SIDE = 4, 24
_COLUMNS_PER_PART, _VALUES_PER_PART = 512, 2**18  # These bound the memory.


def shortlist(sample: TableSample, model: Candidate, pool: list[int], size: int) -> list[int]:
    """Up to ``size`` columns of ``pool`` that may explain what ``model`` leaves over.

    Each kind of evidence nominates its best in turn: a curve in the input alone, a change in the residuals'
    spread, a product of curves in two inputs, and an interaction with the model's directions.
    """
    if not pool:
        return []
    parts = _divide(sample, pool)
    quantiles = sample.map(partial(_quantiles, sample), parts)
    by_response = [_weigh(sample, model, quantiles, residual) for residual in sample.residuals(model)]
    evidence = [torch.stack(by_response).sum(dim=0)]
    if model.columns:
        evidence.append(-_metric_slopes(sample, model, parts)[None])
    rankings = torch.cat(evidence).argsort(descending=True, stable=True)[:, :size].tolist()
    merged = dict.fromkeys(i for turn in zip(*rankings, strict=True) for i in turn)
    return [pool[i] for i in merged][:size]


def score_residuals(sample: TableSample, model: Candidate, pool: list[int]) -> float:
    """The χ² of the plainest curve or product that ``model`` leaves over, less the choice of a partner."""
    quantiles = sample.map(partial(_quantiles, sample), _divide(sample, pool))
    each = [_weigh(sample, model, quantiles, residual) for residual in sample.residuals(model)]
    curve, _, product = torch.stack(each).amax(dim=(0, 2)).tolist()
    return float(max(curve, product - 2 * math.log(min(len(pool), MAX_COLUMNS_AT_ONCE))))


def _weigh(sample: TableSample, model: Candidate, quantiles: list[Tensor], residual: Tensor) -> Tensor:
    """Three rows of evidence for each column: of a curve, of a change in the spread, and of a product."""
    residual, width = residual.clamp(-4, 4), quantiles[0].shape[1]
    responses = torch.stack([residual, uniformised(residual.abs()[:, None])[:, 0] * math.sqrt(12)])
    curves, spreads = zip(*sample.map(partial(_score_waves, sample, responses), quantiles), strict=True)
    curve = torch.cat(curves)

    # An input that acts only through a product changes the residuals' spread. The inputs that do so most
    # are paired with all others, which keeps the cost linear.
    leaders = (torch.cat(spreads) + curve / 2).argsort(descending=True, stable=True)[:MAX_COLUMNS_AT_ONCE]
    used = [_quantiles(sample, list(model.columns))] if model.columns else []
    own = [quantiles[part][:, i, None] for part, i in (divmod(j, width) for j in leaders.tolist())]
    partners = torch.cat(own + used, dim=1)
    weighted = [(shape * residual[:, None]).mT for shape in _shapes(partners, _PRODUCT_FREQUENCIES)]
    pairs = torch.cat(sample.map(partial(_products, sample, weighted), quantiles), dim=1)
    product = pairs.amax(dim=0)
    product[leaders] = torch.maximum(product[leaders], pairs[: len(leaders)].amax(dim=1))

    # A curve too fast for the waves above. It nominates only where it stands clear of all idle inputs.
    lagged = torch.cat(sample.map(partial(_lagged_sums, residual), quantiles))
    fast = sample.total(lagged) / math.sqrt(sample.n_rows)
    curve = curve.maximum(fast.clamp_min(0).square() - 2 * math.log(len(curve)))
    return torch.stack([curve, torch.cat(spreads), product])


def linear_scores(sample: TableSample, model: Candidate, columns: list[int]) -> list[float]:
    """For each column, the χ² of a line through the model's residuals."""
    scores = sample.total(sample.residuals(model) @ sample.gather(columns)).square() / sample.n_rows
    return pool_scores(scores).tolist()


def slow_wave_scores(sample: TableSample, response: Tensor, columns: list[int]) -> Tensor:
    """For each column, the χ² of a slope and a bend in a ``response`` of unit variance."""

    def score(part: list[int]) -> Tensor:
        shapes = _shapes(_quantiles(sample, part), 2)
        return torch.cat([_correlations(sample, response[None], shape) for shape in shapes]).sum(dim=0)

    return torch.cat(sample.map(score, _divide(sample, columns)))


def neighbour_agreement(sample: TableSample, residual: Tensor, columns: list[int]) -> Tensor:
    """For each column, how alike the residuals of rows are that are neighbours in it: a normal score."""
    sums = sample.map(lambda part: _lagged_sums(residual, sample.gather(part)), _divide(sample, columns))
    return sample.total(torch.cat(sums)) / math.sqrt(sample.n_rows)


def cell_agreement(sample: TableSample, residual: Tensor, pairs: list[tuple[int, int]]) -> Tensor:
    """For each pair of columns, how alike the residuals are within the cells of a grid: a normal score."""
    side = min(max(2, round(math.sqrt(sample.n_rows / _ROWS_PER_CELL))), _MAX_CELLS_A_SIDE)
    place = {column: i for i, column in enumerate(sorted({column for pair in pairs for column in pair}))}
    strips = ((_quantiles(sample, list(place)) + 0.5) * side).long().clamp(0, side - 1).mT.contiguous()
    positions = torch.tensor([[place[column] for column in pair] for pair in pairs], device=strips.device)
    residual = residual.clamp(-4, 4)

    def sum_cells(part: Tensor) -> Tensor:
        grids = torch.arange(len(part), device=strips.device)[:, None]
        cells = ((grids * side + strips[part[:, 0]]) * side + strips[part[:, 1]]).flatten()
        sums, squares = (
            sums_by_index(values.repeat(len(part)), cells, len(part) * side**2).view(len(part), -1)
            for values in (residual, residual.square())
        )
        return torch.stack([(sums.square() - squares).sum(dim=1), squares.square().sum(dim=1)])

    parts = map_batches(sum_cells, positions.split(max(1, _VALUES_PER_PART // len(residual))))
    products, fourths = sample.total(torch.cat(parts, dim=1))
    return products / (2 * (fourths - sample.total(residual.pow(4).sum())).clamp_min(1.0)).sqrt()


def _divide(sample: TableSample, columns: list[int]) -> list[list[int]]:
    """Parts of a bounded size. Many rows make at least two, which threads can share."""
    size = min(_COLUMNS_PER_PART, math.ceil(len(columns) / (1 + (sample.n_rows > MAX_EXACT_ROWS))))
    return [columns[start : start + size] for start in range(0, len(columns), size)]


def _score_waves(sample: TableSample, responses: Tensor, quantiles: Tensor) -> tuple[Tensor, Tensor]:
    """For each column, the evidence of a curve in the first response, and of a slow one in the second."""
    waves = [_correlations(sample, responses, shape) for shape in _shapes(quantiles, _FREQUENCIES)]
    by_frequency = torch.stack(waves)
    # Neyman's smooth test: the best number of frequencies, each at a price.
    return cumulative_sum(by_frequency[:, 0] - 3).amax(dim=0) + 3, by_frequency[:2, 1].sum(dim=0)


def _lagged_sums(residual: Tensor, X: Tensor) -> Tensor:
    in_order = residual[X.argsort(dim=0, stable=True)]
    return (in_order[1:] * in_order[:-1]).sum(dim=0)


def _shapes(quantiles: Tensor, count: int) -> Iterator[Tensor]:
    """A line, then ever faster waves, each of unit variance."""
    yield quantiles * math.sqrt(12)
    for k in range(2, count + 1):
        yield (k * math.pi * (quantiles + 0.5)).cos() * math.sqrt(2)


def _products(sample: TableSample, weighted: list[Tensor], quantiles: Tensor) -> Tensor:
    """For each partner (row) and column, the best score of a pair of shapes. Faster waves pay more."""
    best = weighted[0].new_full((len(weighted[0]), quantiles.shape[1]), -math.inf)
    for k, shape in enumerate(_shapes(quantiles, _PRODUCT_FREQUENCIES), 1):
        for j, responses in enumerate(weighted, 1):
            best = best.maximum(_correlations(sample, responses, shape) - 6 * math.log(j * k))
    return best


def _metric_slopes(sample: TableSample, model: Candidate, parts: list[list[int]]) -> Tensor:
    """∂L/∂Q_jj for each column."""
    by_chunk = []
    for factor, rows in sample.factorise(model, precise=False).beside(sample.chunks):
        indices = (torch.tensor(part, device=rows.device) for part in parts)
        by_chunk.append(
            torch.cat([factor.metric_slopes(sample.X[rows[..., None], index]) for index in indices])
        )
    return sample.total(torch.stack(by_chunk).sum(dim=0))


def _quantiles(sample: TableSample, columns: list[int]) -> Tensor:
    return uniformised(sample.gather(columns))


def _correlations(sample: TableSample, responses: Tensor, features: Tensor) -> Tensor:
    """N times the squared correlation of each unit-variance response (row) with each feature (column)."""
    features = features - features.mean(dim=0)
    return sample.total(responses @ features).square() / sample.total(features.square().sum(dim=0)).clamp_min(
        1e-9
    )
