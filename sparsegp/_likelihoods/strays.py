"""Rows that stray from the value at which the model is sure to find them, such as a bound or a grade."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.target import Target
from sparsegp._likelihoods.predictive import Predictive


class WithStrays(Predictive):
    """Rows that are ``usual``, but for a rare one with any of the values of the ``target``, all alike.

    In all, at least one row in N is that far off, as in Laplace's rule, and fewer if the ``worst`` error was
    less than the spread of those values. So strays are too rare to move an interval.
    """

    def __init__(self, usual: Predictive, target: Target, worst: float) -> None:
        self.latent_mean, self.latent_std = usual.latent_mean, usual.latent_std
        self._usual, self._values = usual, target.distinct
        self._variance, self._mean = torch.var_mean(self._values, correction=0)
        self._least_rate = (worst**2 / self._variance).clamp_max(1) / len(target)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._usual.moments()

    @cached_property
    def _rates(self) -> Tensor:
        """A row has strays only in so far as its own variance falls short of theirs."""
        mean, std = self._moments
        squares = self._variance + (mean - self._mean).square()
        return (self._least_rate - std.square() / squares).clamp_min(0)

    def moments(self) -> tuple[Tensor, Tensor]:
        (mean, std), rates = self._moments, self._rates
        between = (1 - rates) * (mean - self._mean).square()
        return mean.lerp(self._mean, rates), std.square().lerp(self._variance + between, rates).sqrt()

    def interval(self, level: float) -> Tensor:
        return self._usual.interval(level)

    def mean_band(self, z: float) -> Tensor:
        return self._usual.mean_band(z).lerp(self._mean, self._rates)

    def covariance(self, root: Tensor) -> Tensor:
        matrix = self._usual.covariance(root).mul_(1 - self._rates).mul_(1 - self._rates[:, None])
        matrix.diagonal().copy_(self.moments()[1].square())
        return matrix

    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        usual = self._usual.sample(scores, random)
        strays = usual.new_tensor(random.choice(self._values.cpu().numpy(), usual.shape))
        return torch.where(usual.new_tensor(random.random_sample(usual.shape)) < self._rates, strays, usual)
