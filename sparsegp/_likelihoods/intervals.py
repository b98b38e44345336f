"""The base of a y that rises with u, and of which a row may tell only that its u lies in an interval."""

from abc import abstractmethod
from functools import partial
from statistics import NormalDist
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.predictive import link_moments
from sparsegp._likelihoods.rounding import round_to_float32, rounding_variance
from sparsegp._likelihoods.tilts import tilt_exact, tilt_interval
from sparsegp._objectives.propagation import Tilt, Tilted


class IntervalLikelihood(LatentLikelihood):
    """A row's interval is that of the target's bounds. Where its ends meet, u is known."""

    noise_bounds: ClassVar = (1e-6, 10.0)

    @abstractmethod
    def to_latent(self, y: Tensor) -> Tensor:
        """The u at each finite bound."""

    @abstractmethod
    def from_latent(self, u: Tensor) -> Tensor:
        """The y that each u gives."""

    def limits(self, rows: Tensor) -> Tensor:
        """The least and the greatest u of these rows, stacked."""
        assert self.target.bounds is not None
        bounds = self.target.bounds[:, rows, 0]
        return torch.where(bounds.isinf(), bounds, round_to_float32(self.to_latent(bounds)))

    def tilt(self, rows: Tensor, output: int) -> Tilt:
        return partial(_tilt, *self.limits(rows))

    def noise_floor(self, sample: Rows) -> float:
        """The error of rounding in the rows whose u is known."""
        low, high = self.limits(sample.rows)
        return rounding_variance(known, distributed=False) if len(known := low[low == high]) else 0.0

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        centre, spread = link_moments(self.from_latent, mean, std)
        return centre, spread.square()

    def quantile(self, share: float, mean: Tensor, std: Tensor) -> Tensor:
        return self.from_latent(mean + NormalDist().inv_cdf(share) * std)

    def draw(self, u: Tensor, random: np.random.RandomState) -> Tensor:
        return self.from_latent(u)


def _tilt(low: Tensor, high: Tensor, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    whole = variance + own_noise
    pairs = zip(tilt_exact(low, mean, whole), tilt_interval(low, high, mean, whole), strict=True)
    return Tilted(*(torch.where(low == high, exact, censored) for exact, censored in pairs))
