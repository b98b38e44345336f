"""Rows that stray from the value at which the model is sure to find them, such as a bound or a grade."""

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.target import Target
from sparsegp._likelihoods.predictive import Predictive


class WithStrays(Predictive):
    """Rows that are ``usual``, but for a rare one with any of the values of the ``target``, all alike.

    That is one row in N, as in Laplace's rule, and fewer if the ``worst`` error was less than the spread of
    those values. So strays are too rare to move an interval.
    """

    def __init__(self, usual: Predictive, target: Target, worst: float) -> None:
        self.latent_mean, self.latent_std = usual.latent_mean, usual.latent_std
        self._usual, self._values = usual, target.distinct
        self._variance, self._mean = torch.var_mean(self._values, correction=0)
        self._rate = (worst**2 / self._variance).clamp_max(1) / len(target)

    def moments(self) -> tuple[Tensor, Tensor]:
        (mean, std), rate = self._usual.moments(), self._rate
        between = (1 - rate) * (mean - self._mean).square()
        return mean.lerp(self._mean, rate), std.square().lerp(self._variance + between, rate).sqrt()

    def interval(self, level: float) -> Tensor:
        return self._usual.interval(level)

    def mean_band(self, z: float) -> Tensor:
        return self._usual.mean_band(z).lerp(self._mean, self._rate)

    def covariance(self, root: Tensor) -> Tensor:
        matrix = self._usual.covariance(root).mul_((1 - self._rate) ** 2)
        matrix.diagonal().copy_(self.moments()[1].square())
        return matrix

    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        usual = self._usual.sample(scores, random)
        strays = usual.new_tensor(random.choice(self._values.cpu().numpy(), usual.shape))
        return torch.where(usual.new_tensor(random.random_sample(usual.shape)) < self._rate, strays, usual)
