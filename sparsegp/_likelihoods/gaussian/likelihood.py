"""y, or a warp of it, is f plus normal noise, except in the rows that lie far from the fit."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.inputs import standardised
from sparsegp._data.rows import REPLICATE, WEIGHT
from sparsegp._data.shards import moments, total
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Inspection, Likelihood, Rows
from sparsegp._likelihoods.gaussian.outliers import LEAST_LIMIT, MEDIAN_SIZE, fit_tails
from sparsegp._likelihoods.gaussian.predictive import WarpedNormal
from sparsegp._likelihoods.gaussian.review import has_rows_to_review, review
from sparsegp._likelihoods.predictive import Calibration, HeldOut, Predictive
from sparsegp._likelihoods.rounding import round_to_float32, rounding_variance
from sparsegp._likelihoods.tilts import LOG_2PI
from sparsegp._likelihoods.warp import Warp, price_warps
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import LEAST_NOISE
from sparsegp._objectives.cells import CellObjective
from sparsegp._objectives.fitted import FittedModel
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.gaussian import gaussian_loss

# A share of y's variance. A y of a few values is a class more than a rounding, and may well be exact.
_MAX_ROUNDING = 0.1
# Heavier tails than this come from a few large values. Pricing them in full would hide every true input.
_MAX_DISPERSION = 2.5
# A gross error counts at most as this many standard deviations, or as another row's y in place of its own.
# More would let one typo set the spread.
_MAX_COUNTED = 10.0
_MAX_STORED = 1000
_SHARED_BY = {
    "replicates": "rows with identical inputs",
    "groups": "the rows of a group",
    "rough drift": "rows that are near in time",
}


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """Its target is standardised over the kept rows, and is not warped."""

    gap_noise: Tensor | None = None
    """What each row's missing inputs add to the inverse of its weight."""
    given: Target | None = None
    """The target before any `revise`."""

    name, noise_bounds, has_free_scale = "gaussian", (LEAST_NOISE, 4.0), True
    # A small weight already lets the data call on the broad GP. A larger one only dilutes a true direction.
    broad_weights: ClassVar = (1 / 3, 1 / 9)
    max_broad_columns = 48
    noise_kept = 0.5  # A few large values could otherwise drive it to zero.

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        values, (mean,), (spread,) = standardised(
            target.values.cpu().numpy(), target.y.device, target.distributed
        )
        centre, scale = target.centre + target.scale * float(mean), target.scale * float(spread)
        given = replace(target, values=values, bounds=None, centre=centre, scale=scale)
        return [cls(given, given=given).revise(target.aside, 0.0, None)]

    def revise(self, aside: Tensor, bend: float, gap_noise: Tensor | None) -> Self:
        """The given y without the rows ``aside``, standardised anew, and warped unless ``bend`` is 0."""
        given = self.given or self.target
        weights = ~aside * given.weights.clamp_max(1)  # A few precise rows must not set the scale.
        mean, scale = _weighted_moments(given.y, weights, given.distributed)
        target = replace(
            given if gap_noise is None else given.with_key(WEIGHT, 1 / self.relative_noise(gap_noise)),
            values=round_to_float32((given.values - mean) / scale),
            aside=aside,
            centre=given.centre + given.scale * mean,
            scale=given.scale * scale,
        )
        warp = None
        if bend and target.varies:
            warped = Warp(bend, *target.extremes)(target.y)
            warp = Warp(bend, *target.extremes, *_weighted_moments(warped, weights, target.distributed))
        return replace(self, target=target, warp=warp, gap_noise=gap_noise)

    def weigh(self, factors: Tensor, rows: Tensor, sizes: Tensor) -> Self:
        """No row stays aside whose error its factor explains."""
        aside = self.target.aside.clone()
        aside[rows] &= sizes > LEAST_LIMIT * factors[rows].sqrt()
        return super(Gaussian, self.revise(aside, self.bend, self.gap_noise)).weigh(factors, rows, sizes)

    def relative_noise(self, gap_noise: Tensor | None) -> Tensor:
        """Each row's own noise variance with this ``gap_noise``, over that of a whole row of weight 1."""
        return 1 / self.target.weights + (0.0 if gap_noise is None else gap_noise)

    @property
    def bend(self) -> float:
        return 0.0 if self.warp is None else self.warp.bend

    @cached_property
    def response(self) -> Tensor:
        """The working response, which is rounded as y is."""
        return self.target.y if self.warp is None else round_to_float32(self.warp(self.target.y))

    @property
    def named_scale(self) -> tuple[float, str]:
        if self.warp:
            return 1.0, "on a standardised log-like scale of the target"
        return self.target.scale, "in the target's units"

    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        if (cells := self._find_cells(sample, self.response)) is not None:
            return partial(CellObjective, cells=cells, noise=self.noise)
        return partial(
            FusedObjective,
            targets=[self.response[rows] for rows in sample.chunks],
            noise=self.noise,
            keys=[] if self.noise.is_plain else [self.target.keys[rows] for rows in sample.chunks],
            n_further=len(self.noise.block.bounds),
        )

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        y, weights, n_rows = self.response[sample.rows], self.target.keys[sample.rows, WEIGHT], sample.n_rows
        sums = torch.stack([weights.sum(), weights @ y, weights @ y**2, weights.log().sum()])
        count, weighted, squares, log_weights = total(sums, sample.distributed).tolist()
        squares = max(squares - weighted**2 / count, 0.0)
        log_noise = math.log(max(squares / n_rows, 1e-300))
        loss = float(gaussian_loss(np.array([squares, -log_weights / 2]), n_rows, log_noise))
        return {
            "log_noise": log_noise,
            "mean": weighted / count,
        }, None if self.noise.shared and squares else loss

    def noise_floor(self, sample: Rows) -> float:
        return min(rounding_variance(self.response[sample.rows], sample.distributed), _MAX_ROUNDING)

    def dispersion(self, sample: Rows, residuals: Callable[[], Tensor]) -> float:
        # A fit can set the rare values of a class or a count apart by luck, so there y's own tails count too.
        _, mean, spread = moments(y := self.response[sample.rows], sample.distributed)
        is_coarse = self.noise_floor(sample) == _MAX_ROUNDING
        fourths = (own.pow(4).sum() for own in [residuals(), *[(y - mean) / spread] * is_coarse])
        kurtosis = max(float(total(own, sample.distributed)) for own in fourths) / sample.n_rows
        # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
        return max(1.0, min((kurtosis - 1) / 2, math.inf if is_coarse else _MAX_DISPERSION))

    def price(self, sample: Rows) -> float:
        of_warp = price_warps(self.target.y[sample.rows], [self.warp], sample.distributed) if self.warp else 0
        return float(of_warp) + sample.n_rows * (LOG_2PI + 2 * math.log(self.target.scale))

    def review(self, inspection: Inspection) -> tuple[Self, float]:
        return review(self, inspection)

    def hold_out(self, fitted: FittedModel) -> Tensor:
        """The variance of f has the noise in it, since predictions need only their sum."""
        left_out = fitted.leave_one_out(y := self.response[fitted.rows], self.target.aside[fitted.rows])
        return torch.stack([y - left_out.errors, left_out.variances, 0 * y])

    def observe(self, fits: Iterable[FittedModel]) -> Tensor:
        y = self.target.y
        return torch.stack([self.warp(y) if self.warp else y, self.target.keys[:, WEIGHT]])[None]

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        """How far the errors exceed those that the model expects, and their distribution if it is odd."""
        target, is_empty, is_shared = self.target, not held.model.inputs, bool(self.noise.shared)
        if is_empty or is_shared:
            calibration = replace(calibration, mean_variance=held.model.noise_variance / held.n_independent)
        if is_empty and self.warp and torch.equal(target.keys[:, WEIGHT], target.weights):
            calibration = replace(calibration, constant_std=math.sqrt(1 + 1 / len(target)))
        if not (has_rows_to_review(target) and target.varies):
            return replace(calibration, error=None)
        stds = (held.variances[0] + held.noises).sqrt()
        sizes = (self.response[held.rows] - held.means[0]).abs() / stds
        is_kept = ~target.aside[held.rows]
        squares, count = total(
            torch.stack([sizes[is_kept].square().sum(), is_kept.sum()]), target.distributed
        )
        misfit = 1.0 if is_empty else max(1.0, float(squares / count))
        limits = (math.sqrt(2 / misfit) / stds).clamp_min(_MAX_COUNTED)
        gross = (sizes / math.sqrt(misfit)).minimum(limits).clamp_min(1)[held.is_gross]
        sizes = (sizes[is_kept | held.is_gross] / math.sqrt(misfit)).sort().values
        is_normal = fit_tails(sizes * MEDIAN_SIZE / sizes.median().clamp_min(1e-300)).is_normal
        if len(sizes) > _MAX_STORED:
            sizes = sizes.quantile(sizes.new_tensor(np.arange(1, _MAX_STORED + 1) / (_MAX_STORED + 1)))
        return replace(
            calibration,
            inflation=calibration.inflation * misfit,
            widening=math.sqrt(1 + float((gross.square() - 1).sum()) / len(held.rows)),
            sizes=[] if is_normal or (is_shared and is_kept.all()) else sizes.tolist(),
        )

    def predict(self, calibration: Calibration, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        return WarpedNormal(mean, variance, noise, calibration, self.warp)

    def as_gaussian(self) -> Self:
        return replace(self, warp=None)

    def describe(self, model: Candidate) -> list[str]:
        skewed = "The target is skewed, so it was fitted on a log-like scale, and intervals are asymmetric."
        found = [skewed] * bool(self.warp and model.inputs)
        if sharing := [words for name, words in _SHARED_BY.items() if name in self.noise.shared]:
            share = 1 - float(self.noise.shares(model.parameters["shared_errors"])[0])
            labels = self.target.keys[:, REPLICATE]
            if "replicates" not in self.noise.shared or len(labels.unique()) < len(labels):
                found.append(f"{share:.0%} of the noise's variance is shared by {' or '.join(sharing)}.")
            elif self.noise.weighted:
                found.append(f"{share:.0%} of a median row's noise variance does not shrink with its weight.")
        return found


def _weighted_moments(values: Tensor, weights: Tensor, distributed: bool) -> tuple[float, float]:
    """The mean, and the standard deviation or else 1."""
    count, weighted = total(torch.stack([weights.sum(), weights @ values]), distributed)
    mean = weighted / count
    variance = total((weights @ (values - mean).square())[None], distributed) / count
    centre, scale = torch.stack([mean, variance[0].sqrt()]).tolist()
    return centre, scale or 1.0
