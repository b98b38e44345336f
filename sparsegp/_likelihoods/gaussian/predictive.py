"""The distribution of new rows under the Gaussian likelihood."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from sparsegp._likelihoods.predictive import Calibration, Predictive, link_covariance
from sparsegp._likelihoods.warp import Warp

_BISECTIONS = 24


class WarpedNormal(Predictive):
    """The latent variable is the working response of a row that is no gross error: f plus the noise.

    It is a mixture, of the chosen model and its noisier rivals. An unlikely rival widens the sd alone.
    """

    def __init__(
        self, mean: Tensor, variance: Tensor, noise: Tensor, calibration: Calibration, warp: Warp | None
    ) -> None:
        self._of_chosen = calibration.inflation * (variance + calibration.mean_variance + noise)
        self._variance = self._of_chosen + calibration.rival_noise
        rest = 1 - sum(chance for chance, _ in calibration.noisier)
        self._chances, self._excesses = np.array([[rest, 0.0], *calibration.noisier]).T
        self.latent_mean, self.latent_std, self._noise = mean, self._variance.sqrt(), noise
        self._calibration, self._warp, self._own_std = calibration, warp, calibration.constant_std

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = self._sound_moments()
        return mean, self._calibration.widening * std

    def interval(self, level: float) -> Tensor:
        half = _half_width(self._calibration.sizes, level) * self._match_std(level)
        return self._unwarp(torch.stack([self.latent_mean - half, self.latent_mean + half]))

    def mean_band(self, z: float) -> Tensor:
        centre, half = self.latent_mean, z * (self._variance - self._noise).clamp_min(0).sqrt()
        if self._warp is not None:
            centre = self._warp(self._warp.moments(centre, self.latent_std)[0])
        return self._unwarp(torch.stack([centre, centre - half, centre + half]))

    def covariance(self, root: Tensor) -> Tensor:
        matrix, std = root @ root.mT, self._sound_moments()[1]
        if self._warp is None or self._own_std:
            matrix.mul_(std).mul_(std[:, None])
        else:
            matrix = link_covariance(self._warp.inverse, self.latent_mean, self.latent_std, matrix)
        # Gross errors strike each row alone, so they widen only the diagonal.
        matrix.diagonal().copy_((self._calibration.widening * std).square())
        return matrix

    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        own, (mean, std) = scores.new_tensor(random.standard_normal(scores.shape)), self._sound_moments()
        excess = scores.new_tensor(random.choice(self._excesses, (len(scores), 1), p=self._chances))
        warped = self.latent_mean + (self._of_chosen + excess).sqrt() * scores
        values = mean + std * scores if self._own_std else self._unwarp(warped)
        return values + math.sqrt(self._calibration.widening**2 - 1) * std * own

    def _match_std(self, level: float) -> Tensor:
        """That of the normal whose interval at this level is the mixture's, by bisection."""
        stds = (self._of_chosen + self._of_chosen.new_tensor(self._excesses)[:, None]).sqrt()
        chances, z = stds.new_tensor(self._chances), NormalDist().inv_cdf((1 + level) / 2)
        low, high = stds.aminmax(dim=0)
        for _ in range(_BISECTIONS if len(stds) > 1 else 0):
            middle = (low * high).sqrt()
            is_short = chances @ (z * middle / stds / math.sqrt(2)).erf() < level
            low, high = middle.where(is_short, low), high.where(is_short, middle)
        return high

    def _sound_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of a y that is no gross error."""
        mean, std = self.latent_mean, self.latent_std
        if self._own_std:
            return torch.zeros_like(mean), torch.full_like(std, self._own_std)
        return (mean, std) if self._warp is None else self._warp.moments(mean, std)

    def _unwarp(self, values: Tensor) -> Tensor:
        return values if self._warp is None else self._warp.inverse(values)


def _half_width(sizes: list[float], level: float) -> float:
    """An interval's half-width in standard deviations, given any quantiles of the absolute errors."""
    normal = NormalDist().inv_cdf((1 + level) / 2)
    if not sizes:
        return normal
    size = float(np.interp(level * (len(sizes) + 1), np.arange(len(sizes) + 1), [0.0, *sizes]))
    return max(size, normal) if level >= 0.9 else size
