"""How far predictions err, in the GP's own standard deviations, as leave-one-out errors show it."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import torch

from sparsegp._data.shards import total
from sparsegp._model.candidate import Candidate
from sparsegp._posterior.process import whiten
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.response.outliers import MEDIAN_SIZE
from sparsegp._search.response.review import MIN_ROWS_TO_REVIEW
from sparsegp._search.response.tails import fitted_tails
from sparsegp._search.response.view import View
from sparsegp._search.samples.table import TableSample

# A gross error counts as this many standard deviations at most. More would let one typo set the spread.
_MAX_COUNTED = 10.0
_MAX_STORED = 1000


@dataclass(frozen=True)
class Spread:
    inflation: float = 1.0
    """The factor on the GP's variance, for a row that is no gross error."""
    widening: float = 1.0
    """The further factor on the standard deviation that gross errors bring."""
    sizes: list[float] = field(default_factory=list)
    """Evenly spaced quantiles of the absolute errors, gross ones included, unless the errors look normal."""
    mean_variance: float = 0.0
    """The doubt in the constant mean, which matters where rows share errors."""
    error: float | None = None
    """The root mean square of the kept rows' errors, in units of ``y_scale``."""

    def multiple(self, level: float) -> float:
        """The half-width of an interval, in inflated standard deviations."""
        normal = NormalDist().inv_cdf((1 + level) / 2)
        if not self.sizes:
            return normal
        position = level * (len(self.sizes) + 1)
        size = float(np.interp(position, np.arange(len(self.sizes) + 1), [0.0, *self.sizes]))
        return max(size, normal) if level >= 0.9 else size


def calibrated(view: View, model: Candidate, n_rows: int) -> Spread:
    problem = view.problem
    noise = float(model.hyper[1].exp())
    if problem.fewest_rows < MIN_ROWS_TO_REVIEW or view.extremes[0] == view.extremes[1] or not problem.pool:
        return Spread(
            _optimism(_n_fitted(model), n_rows), mean_variance=0.0 if model.inputs else noise / n_rows
        )
    sample = next(problem.all_rows(model))
    blocks = LeaveOneOut(sample, model)
    optimism = _optimism(_n_fitted_if_independent(sample, model), n_rows)
    y, aside = problem.y[blocks.rows], view.aside[blocks.rows]
    errors, variances = blocks.errors(y[:, None], aside)
    errors = errors[:, 0]
    # A new row shares no error with these, so it is measured against the whole of the noise.
    sizes = errors.abs() / torch.where(aside, variances.clamp_min(noise), variances).sqrt()
    in_y = errors if view.warp is None else view.y[blocks.rows] - view.warp.inverse(y - errors)
    sums = torch.stack([sizes[~aside].square().sum(), in_y[~aside].square().sum(), (~aside).sum()])
    squares, squares_in_y, count = total(sums, problem.distributed).tolist()
    misfit = max(1.0, squares / count) if model.inputs else 1.0
    sizes = (sizes / math.sqrt(misfit)).sort().values
    gross = (errors.abs() / (misfit * variances.clamp_min(noise)).sqrt())[aside].clamp(1, _MAX_COUNTED)
    is_normal = fitted_tails(sizes * MEDIAN_SIZE / sizes.median().clamp_min(1e-300)).is_normal
    stored = sizes if len(sizes) <= _MAX_STORED else sizes.quantile(_levels(sizes))
    mean_variance = 0.0
    if model.noise.shared or not model.inputs:
        mean_variance = noise * len(y) / len(problem.y) / _mean_precision(sample, model)
    return Spread(
        inflation=optimism * misfit,
        widening=math.sqrt(1 + float((gross.square() - 1).sum()) / len(y)),
        sizes=[] if is_normal or (model.noise.shared and not aside.any()) else stored.tolist(),
        mean_variance=mean_variance,
        error=math.sqrt(optimism * squares_in_y / count),
    )


def _n_fitted(model: Candidate) -> int:
    return int(model.entries.count_nonzero()) + (len(model.hyper) - len(model.noise.bounds)) * bool(
        model.inputs
    )


def _optimism(n_fitted: float, n_rows: int) -> float:
    """Fitting d values flatters L by about d, as a variance too small by exp(2 d / N) would."""
    return math.exp(2 * min(n_fitted / n_rows, 1.0))


def _n_fitted_if_independent(sample: TableSample, model: Candidate) -> float:
    """Where rows share both an error and their inputs, a fitted value uses up several of them."""
    if not model.noise.shared:
        return _n_fitted(model)
    sums = []
    for X, rows in zip(sample.inputs(model.inputs), sample.chunks, strict=True):
        (R,) = model.noise.matrix(sample.keys[rows], model.hyper[model.noise_span])
        scales = R.diagonal(dim1=1, dim2=2).sqrt()
        R = R / scales[..., None] / scales[:, None]
        sums.append(torch.stack([(R @ X * X).sum(), X.square().sum(), R.square().sum()]))
    shared, own, squares = torch.stack(sums).sum(dim=0).tolist()
    return float(_n_fitted(model) * shared / max(own, 1e-300) + squares / sample.n_rows)


def _mean_precision(sample: TableSample, model: Candidate) -> float:
    """How many independent rows would fix the mean as well as these do."""
    if model.noise.is_plain:
        return sample.n_rows
    ones = (
        whiten(root, torch.ones_like(root[..., :1])) for root in sample.noise_roots(model) if root is not None
    )
    return sum(float(part.square().sum()) for part in ones)


def _levels(like: torch.Tensor) -> torch.Tensor:
    return torch.arange(1, _MAX_STORED + 1, dtype=like.dtype, device=like.device) / (_MAX_STORED + 1)
