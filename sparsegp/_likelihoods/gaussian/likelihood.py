"""y, or a warp of it, is f plus normal noise, except in the rows that lie far from the fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.inputs import standardised
from sparsegp._data.rows import REPLICATE, WEIGHT, RowFacts
from sparsegp._data.shards import moments, total
from sparsegp._likelihoods.base import Data, Likelihood, Refit, Rows
from sparsegp._likelihoods.gaussian.calibration import calibrate
from sparsegp._likelihoods.gaussian.outliers import LEAST_LIMIT
from sparsegp._likelihoods.gaussian.predictive import WarpedNormal
from sparsegp._likelihoods.gaussian.review import review
from sparsegp._likelihoods.gaussian.rounding import round_to_float32, rounding_variance
from sparsegp._likelihoods.gaussian.warp import Warp, price_warps
from sparsegp._likelihoods.keys import make_keys
from sparsegp._likelihoods.predictive import Calibration, Predictive
from sparsegp._likelihoods.tilts import LOG_2PI
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import LEAST_NOISE, NOISELESS, SIMULATOR_ERROR, Noise
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale
from sparsegp._model.parameters import Block
from sparsegp._objectives.cells import CellObjective, Cells
from sparsegp._objectives.fused import FusedObjective

_LOG_NOISE = Block("log_noise", [(math.log(LEAST_NOISE), math.log(4.0))])
# A share of y's variance. A y of a few values is a class more than a rounding, and may well be exact.
_MAX_ROUNDING = 0.1
# Heavier tails than this come from a few large values. Pricing them in full would hide every true input.
_MAX_DISPERSION = 2.5
_SHARED_BY = {
    "replicates": "rows with identical inputs",
    "groups": "the rows of a group",
    "rough drift": "rows that are near in time",
}


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """``y`` is standardised over the kept rows, and is not warped."""

    warp: Warp | None = None
    gap_noise: Tensor | None = None
    """What each row's missing inputs add to the inverse of its weight."""
    known_noise: float | None = None
    """A noise variance that the user has measured, which is the floor in place of y's rounding."""
    given: "Gaussian | None" = None
    """The likelihood before any `revise`, for as long as it can be revised."""
    n_rows: int = 0
    """Once frozen: the rows that were fitted, in all processes."""

    name = "gaussian"
    is_normal: ClassVar = True
    # A small weight already lets the data call on the broad GP. A larger one only dilutes a true direction.
    broad_weights: ClassVar = (1 / 3, 1 / 9)
    max_broad_columns: ClassVar = 48
    noise_kept: ClassVar = 0.5  # A few large values could otherwise drive it to zero.

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        facts: RowFacts,
        device: torch.device,
        *,
        has_gaps: bool,
        robust: bool,
        distributed: bool,
    ) -> Self:
        values, centre, scale = standardised(y[:, None], device, distributed)
        keys, known = make_keys(facts, values := values[:, 0], distributed)
        noise = Noise.of(known | {WEIGHT} if has_gaps else known)
        given = cls(
            values,
            None if noise.is_plain else keys,
            noise,
            distributed,
            float(centre[0]),
            float(scale[0]),
            robust=robust,
        )
        return replace(given, given=given).revise(torch.zeros_like(values, dtype=torch.bool), 0.0, None)

    def revise(self, aside: Tensor, bend: float, gap_noise: Tensor | None) -> Self:
        """The given y without the rows ``aside``, standardised anew, and warped unless ``bend`` is 0."""
        given = self.given
        assert given is not None
        weights = ~aside * given.row_keys[:, WEIGHT].clamp_max(
            1
        )  # A few precise rows must not set the scale.
        mean, scale = _weighted_moments(given.y, weights, self.distributed)
        keys = given.keys
        if keys is not None and gap_noise is not None:
            keys = keys.clone()
            keys[:, WEIGHT] = 1 / self.relative_noise(gap_noise)
        revised = replace(
            self,
            y=round_to_float32((given.y - mean) / scale),
            keys=keys,
            centre=given.centre + given.scale * mean,
            scale=given.scale * scale,
            aside=aside,
            warp=None,
            gap_noise=gap_noise,
        )
        if not (bend and revised.varies):
            return revised
        warped = Warp(bend, *revised.extremes)(revised.y)
        return replace(
            revised, warp=Warp(bend, *revised.extremes, *_weighted_moments(warped, weights, self.distributed))
        )

    def weigh(self, scale: NoiseScale, factors: Tensor, rows: Tensor, sizes: Tensor) -> Self:
        """With each row's own noise times its factor, and no row aside whose error that explains.

        ``sizes`` are the absolute standardised errors of ``rows``, without the factors.
        """
        assert self.aside is not None
        aside = self.aside.clone()
        aside[rows] &= sizes > LEAST_LIMIT * factors[rows].sqrt()
        revised = self.revise(aside, self.bend, self.gap_noise)
        keys = revised.row_keys.clone()
        keys[:, WEIGHT] = round_to_float32(keys[:, WEIGHT] / factors)
        return replace(revised, keys=keys, noise=replace(self.noise, weighted=True), noise_scale=scale)

    def relative_noise(self, gap_noise: Tensor | None) -> Tensor:
        """Each row's own noise variance with this ``gap_noise``, over that of a whole row of weight 1."""
        assert self.given is not None
        own = 1 / self.given.row_keys[:, WEIGHT]
        return own if gap_noise is None else own + gap_noise

    @property
    def bend(self) -> float:
        return 0.0 if self.warp is None else self.warp.bend

    @cached_property
    def targets(self) -> Tensor:
        """The working response. Until it is frozen it is rounded, as ``y`` is."""
        if self.warp is None:
            return self.y
        return self.warp(self.y) if self.given is None else round_to_float32(self.warp(self.y))

    @property
    def named_scale(self) -> tuple[float, str]:
        if self.is_warped:
            return 1.0, "on a standardised log-like scale of the target"
        return self.scale, "in the target's units"

    def errors_in_y(self, rows: Tensor, errors: Tensor) -> Tensor:
        """In ``y``'s units, these ``errors`` in the working response of ``rows``."""
        return errors if self.warp is None else self.y[rows] - self.warp.inverse(self.targets[rows] - errors)

    @property
    def blocks(self) -> list[Block]:
        return [_LOG_NOISE, self.noise.block]

    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        if (cells := self._find_cells(sample)) is not None:
            return partial(CellObjective, cells=cells, noise=self.noise)
        return partial(
            FusedObjective,
            targets=[self.targets[rows] for rows in sample.chunks],
            noise=self.noise,
            keys=[] if self.noise.is_plain else [self.row_keys[rows] for rows in sample.chunks],
            n_further=len(self.noise.block.bounds),
        )

    def _find_cells(self, sample: Rows) -> Cells | None:
        """The sets of rows with the same inputs, in a sample of one block where only they share errors."""
        if set(self.noise.shared) - {"replicates"} or sample.chunks[0].shape[1] < len(sample.rows):
            return None
        if sample.distributed:  # The other processes' rows are further blocks.
            return None
        keys = self.row_keys[sample.rows]
        labels = keys[:, REPLICATE] if self.noise.shared else sample.hashes
        distinct, numbers = labels.unique(return_inverse=True)
        if len(distinct) == len(labels) and not self.noise.shared:
            return None
        return Cells(numbers, len(distinct), self.targets[sample.rows], keys[:, WEIGHT])

    def identity(self, rows: Tensor) -> tuple[object, ...]:
        return self.targets[rows], self.row_keys[rows], self.noise

    def fit_empty(self, sample: Rows) -> tuple[dict[str, float], float | None]:
        y, n_rows, log_weights = self.targets[sample.rows], sample.n_rows, 0.0
        if self.noise.weighted:
            weights = self.row_keys[sample.rows, WEIGHT]
            sums = torch.cat([torch.stack([y**0, y, y**2]) @ weights, weights.log().sum()[None]])
            count, weighted, squares, log_weights = total(sums, sample.distributed).tolist()
            mean, spread = weighted / count, math.sqrt(max(squares - weighted**2 / count, 0) / n_rows)
        else:
            mean, spread = torch.stack(moments(y, sample.distributed)[1:]).tolist()
        log_noise = 2 * math.log(max(spread, 1e-150))
        loss = n_rows * (1 + log_noise) / 2 - (log_weights / 2 if spread else 0.0)
        return {"log_noise": log_noise, "mean": mean}, None if self.noise.shared and spread else loss

    def rounding_variance(self, sample: Rows) -> float:
        return rounding_variance(self.targets[sample.rows], sample.distributed)

    def noise_floor(self, sample: Rows) -> float:
        return self.known_noise or min(sample.rounding, _MAX_ROUNDING)

    def without_floor(self) -> Self:
        return replace(self, known_noise=LEAST_NOISE)

    def dispersion(self, sample: Rows, model: Candidate) -> float:
        # A fit can set the rare values of a class or a count apart by luck, so there y's own tails count too.
        is_coarse = sample.rounding > _MAX_ROUNDING
        fourths = (sample.residuals(each).pow(4).sum() for each in [model, *[sample.empty] * is_coarse])
        kurtosis = max(float(total(own, sample.distributed)) for own in fourths) / sample.n_rows
        # A variance estimate's own variance, relative to Gaussian noise, is (kurtosis − 1) / 2.
        return max(1.0, min((kurtosis - 1) / 2, math.inf if is_coarse else _MAX_DISPERSION))

    def review(
        self,
        table: Data,
        model: Candidate,
        others: Sequence[Candidate] | None,
        is_final: bool,
        refit: Refit,
    ) -> tuple[Self, float]:
        return review(self, table, model, others, is_final, refit)

    @property
    def is_warped(self) -> bool:
        return self.warp is not None

    def as_gaussian(self) -> Self:
        return replace(self, warp=None)

    def price(self, sample: Rows) -> float:
        return (
            0.0
            if self.warp is None
            else float(price_warps(self.y[sample.rows], [self.warp], sample.distributed))
        )

    def normalise(self, sample: Rows) -> float:
        return self.price(sample) + sample.n_rows * (LOG_2PI + 2 * math.log(self.scale))

    @property
    def weighs_gaps(self) -> bool:
        return self.gap_noise is not None

    def freeze(
        self, table: Data, average: Average, counts: Tensor, n_rows: int, n_fitted: float
    ) -> tuple[Self, Average]:
        (calibration, tail), kept = calibrate(self, table, average, n_rows, n_fitted), self.kept
        if not (average.inputs or self.noise.shared or self.is_warped):
            parameters = average.winner.parameters.replace({"mean": self._mean_with_copies(counts)})
            average = Average(replace(average.winner, parameters=parameters))
        frozen = type(self)(
            self.y[kept],
            None if self.keys is None else self.keys[kept],
            self.noise,
            centre=self.centre,
            scale=self.scale,
            calibration=calibration,
            noise_scale=self.noise_scale,
            tail=tail,
            warp=self.warp,
            n_rows=n_rows,
        )
        return frozen, average

    def _mean_with_copies(self, counts: Tensor) -> float:
        """The weighted mean of y. Copies cannot mislead a mean as they do a likelihood, so all count."""
        given = self.given
        assert given is not None and self.aside is not None
        mean, _ = _weighted_moments(
            given.y, counts * ~self.aside * given.row_keys[:, WEIGHT], self.distributed
        )
        return (given.centre + given.scale * mean - self.centre) / self.scale

    @property
    def observations(self) -> tuple[Tensor, Tensor]:
        return self.targets, self.row_keys

    def predict(self, average: Average, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        # With no inputs, the rows' own moments are better than those that a warp would give.
        is_constant = not (average.inputs or self.noise_scale.curves)
        own_std = math.sqrt(1 + 1 / self.n_rows) if self.is_warped and is_constant else None
        return WarpedNormal(
            self.limit_extrapolation(average.pooled, mean),
            variance,
            noise,
            self.calibration,
            self.warp,
            own_std,
        )

    @property
    def mean_needs_variance(self) -> bool:
        return self.is_warped

    def conditional_mean(self, model: Candidate, f: Tensor, noise: Tensor) -> Tensor:
        return (
            f if self.warp is None else self.warp.moments(f, (self.calibration.inflation * noise).sqrt())[0]
        )

    def limit_extrapolation(self, model: Candidate, f: Tensor) -> Tensor:
        """`Warp.limit_extrapolation`, except for a simulator, whose fit has earned trust past its y."""
        if self.warp is None:
            return f
        error = math.inf if self.calibration.error is None else self.calibration.error
        is_simulator = model.noise_variance < NOISELESS and error**2 < SIMULATOR_ERROR
        return f if is_simulator else self.warp.limit_extrapolation(f)

    def noise_std(self, model: Candidate) -> float:
        """Under a warp it varies with y, and this is its root mean square over the rows."""
        stretch = 1.0 if self.warp is None else float(self.warp.slope(self.y).pow(-2).mean().sqrt())
        return self.scale * stretch * float((model.parameters["log_noise"] / 2).exp())

    def describe(self, model: Candidate) -> list[str]:
        found = []
        if self.is_warped and model.inputs:
            found.append(
                "The target is skewed, so it was fitted on a log-like scale, and intervals are asymmetric."
            )
        if self.noise_scale.curves:
            found.append(
                "The noise varies with the inputs, and so do the intervals (heteroscedastic likelihood)."
            )
        if sharing := [words for name, words in _SHARED_BY.items() if name in self.noise.shared]:
            share = 1 - float(self.noise.shares(model.parameters["shared_errors"])[0])
            found.append(f"{share:.0%} of the noise's variance is shared by {' or '.join(sharing)}.")
        return found

    def save(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        fields = {
            "y_mean": self.centre,
            "y_scale": self.scale,
            "noise": asdict(self.noise),
            "warp": self.warp and asdict(self.warp),
            "spread": asdict(self.calibration),
            "noise_scale": self.noise_scale.curves,
            "n_distinct": self.n_rows,
        }
        return fields, {"y": self.y} | ({} if self.keys is None else {"keys": self.keys})

    @classmethod
    def load(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        noise = Noise(tuple(header["noise"]["shared"]), header["noise"]["weighted"])
        return cls(
            tensors["y"],
            None if noise.is_plain else tensors["keys"],
            noise,
            centre=header["y_mean"],
            scale=header["y_scale"],
            calibration=Calibration(**header["spread"]),
            noise_scale=NoiseScale(tuple(NoiseCurve(*own) for own in header.get("noise_scale", ()))),
            warp=header["warp"] and Warp(**header["warp"]),
            n_rows=header.get("n_distinct", header["n_rows"]),
        )


def _weighted_moments(values: Tensor, weights: Tensor, distributed: bool) -> tuple[float, float]:
    """The mean, and the standard deviation or else 1."""
    count, weighted = total(torch.stack([weights.sum(), weights @ values]), distributed)
    mean = weighted / count
    variance = total((weights @ (values - mean).square())[None], distributed) / count
    centre, scale = torch.stack([mean, variance[0].sqrt()]).tolist()
    return centre, scale or 1.0
