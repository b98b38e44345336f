"""Counts: Poisson, at a rate whose logarithm is linear in u. The noise of u is any overdispersion."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import gammaincc, ndtr

from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.predictive import link_moments, quadrature
from sparsegp._likelihoods.tilts import tilt_by_quadrature
from sparsegp._likelihoods.warp import price_any_warp
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.propagation import Tilt, Tilted

# Past this multiple of the largest count, a predicted rate grows as a line. More would follow a trend
# further, and let a far query's variance ruin its mean.
_REACH = 2.0
# In standard deviations of u, the rate above which no quantile is looked for.
_HIGHEST = 9.0
# The count that pays half of a warp's price. Lower would leave more true counts to the Gaussian likelihood.
_LARGE = 10


@dataclass(frozen=True, eq=False)
class Counts(LatentLikelihood):
    """A row's weight is the power of its Poisson probability, and divides the variance of u's noise too."""

    link: tuple[float, float, float] = (0.0, 1.0, math.inf)
    """The log rate at u = 0, its slope in u, and the log rate past which predictions go on as a line."""

    name = "counts"
    noise_bounds: ClassVar = (1e-3, 10.0)
    settings: ClassVar = ("link",)

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        if len(odd := y[(y < 0) | (y != y.round())]):
            return f"it needs whole numbers from 0, and y holds {odd[0]:g}"
        return None if np.ptp(y) else f"y is {y[0]:g} in every row"

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        y = to_host(target.y[target.kept])
        slope = math.sqrt(math.log1p(max(y.var(), y.mean()) / y.mean() ** 2))
        return [cls(target, link=(math.log(y.mean()), slope, math.log(_REACH * y.max())))]

    def tilt(self, rows: Tensor, output: int) -> Tilt:
        return partial(_tilt, self.target.values[rows], self.target.weights[rows, None], *self.link[:2])

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        y, slope = self.target.y[sample.rows], self.link[1]
        excess = math.log1p(max(float(y.var() - y.mean()), 0.0) / math.exp(2 * self.link[0])) / slope**2
        return {"log_noise": math.log(max(excess, 0.03)), "mean": -excess * slope / 2}, None

    def price(self, sample: Rows) -> float:
        """Large counts are all but continuous, and their link is then a warp, which must pay as any does.

        A probability to the power of a weight is made to sum to about 1, as in Efron's double Poisson.
        """
        y, weights = self.target.y[sample.rows], self.target.weights[sample.rows]
        saturated = y.xlogy(y) - y - (y + 1).lgamma()
        return price_any_warp(y / (y + _LARGE)) - float((weights.log() + 2 * (1 - weights) * saturated).sum())

    @property
    def named_scale(self) -> tuple[float, str]:
        return self.link[1], "in the log of the expected count"

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        rate, spread = link_moments(self._rate, mean, std)
        return rate, rate + spread.square()

    def quantile(self, share: float, mean: Tensor, std: Tensor) -> Tensor:
        """By bisection among the whole numbers."""
        most = self._rate(mean + _HIGHEST * std)
        low, high = torch.full_like(mean, -1), (most + _HIGHEST * (most.sqrt() + 1)).ceil().clamp_max(2.0**52)
        for _ in range(math.ceil(math.log2(float(high.max()) + 1))):
            middle = ((low + high) / 2).ceil()
            is_enough = self._share_up_to(middle, mean, std) >= share
            low, high = torch.where(is_enough, low, middle), torch.where(is_enough, middle, high)
        return high

    def draw(self, u: Tensor, random: np.random.RandomState) -> Tensor:
        return u.new_tensor(random.poisson(to_host(self._rate(u).clamp_max(2.0**52))))

    def describe(self, model: Candidate) -> list[str]:
        spread = math.sqrt(math.expm1(self.link[1] ** 2 * model.noise_variance))
        extra = f" Its rate varies by {spread:.0%} beyond what the inputs explain." * (spread > 0.1)
        return [f"The target was fitted as counts, which are never below 0 (counts likelihood).{extra}"]

    def _rate(self, u: Tensor) -> Tensor:
        centre, slope, knee = self.link
        log_rate = centre + slope * u
        return log_rate.clamp(-300, knee).exp() * (1 + (log_rate - knee).clamp_min(0))

    def _share_up_to(self, count: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """The chance that the time of event ``count`` + 1, a gamma variable, is above the rate.

        The quadrature is over whichever of those two is the narrower, since the other is then smooth.
        """
        centre, slope, knee = self.link
        shape, (u, weights) = count[:, None] + 1, quadrature(mean, std)
        over_rates = gammaincc(shape, self._rate(u)) @ weights
        normals = quadrature(torch.zeros_like(mean), torch.ones_like(mean))[0]
        log_times = (
            shape.log() + 3 * (1 - 1 / (9 * shape) + normals / (3 * shape.sqrt())).clamp_min(1e-9).log()
        )
        log_rates = torch.where(log_times > knee, knee + (log_times - knee).expm1(), log_times)
        over_times = ndtr(((log_rates - centre) / slope - mean[:, None]) / std[:, None]) @ weights
        return torch.where(slope * std * shape[:, 0].sqrt() > 2, over_times, over_rates)


def _tilt(
    y: Tensor, weights: Tensor, centre: float, slope: float, mean: Tensor, variance: Tensor, own_noise: Tensor
) -> Tilted:
    constant = (y + 1).lgamma()

    def log_density(u: Tensor) -> Tensor:
        log_rate = centre + slope * u
        return weights * (y * log_rate - log_rate.clamp(-30, 300).exp() - constant)

    return tilt_by_quadrature(log_density, mean, variance + own_noise)
