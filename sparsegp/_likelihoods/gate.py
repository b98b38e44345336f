"""Whether a row has an amount at all, for a y that is often exactly zero."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._likelihoods.predictive import Predictive
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale

# The normal scores at which the amounts' quantiles are found. More would make intervals a little narrower.
_SCORES = np.arange(0, 4.01, 0.1)


class Gate(NamedTuple):
    """The log odds of a y above zero are a constant, a curve in each of some inputs, and a line in f."""

    log_odds: float = 0.0
    curves: tuple[NoiseCurve, ...] = ()
    slope: float = 0.0
    """In the mean of f, since a row is seldom empty where the amounts are large."""

    @classmethod
    def from_json(cls, log_odds: float, curves: Sequence[list[object]], slope: float) -> Self:
        return cls(log_odds, tuple(map(NoiseCurve._make, curves)), slope)

    def chances(self, X: Tensor, f: Tensor | float = 0.0) -> Tensor:
        return (self.log_odds + NoiseScale(self.curves)(X).log() + self.slope * f).sigmoid()

    def renumber(self, table: Sequence[int], signs: Tensor) -> Self:
        """As `NoiseScale.renumber`."""
        return self._replace(curves=NoiseScale(self.curves).renumber(table, signs).curves)


class WithZeros(Predictive):
    """Rows that have their ``amounts`` with these ``chances``, and are otherwise 0."""

    def __init__(self, amounts: Predictive, chances: Tensor, n_rows: int) -> None:
        self.latent_mean, self.latent_std = amounts.latent_mean, amounts.latent_std
        self._amounts, self._chances, self._n_rows = amounts, chances, n_rows

    def moments(self) -> tuple[Tensor, Tensor]:
        (mean, std), chances = self._amounts.moments(), self._chances
        return chances * mean, (chances * (std.square() + (1 - chances) * mean.square())).sqrt()

    def interval(self, level: float) -> Tensor:
        lower, upper = torch.stack([self._amounts.interval(2 * NormalDist().cdf(z) - 1) for z in _SCORES], 1)
        quantiles = torch.cat([lower.flip(0), upper[1:]])
        shares = 1 - self._chances.new_tensor([[1 + level], [1 - level]]) / (2 * self._chances)
        places = torch.special.ndtri(shares.clamp(0, 1)).clamp(-_SCORES[-1], _SCORES[-1])
        places = (places + _SCORES[-1]) / _SCORES[1]
        # Rounded outwards, so that each end is a value that y can take.
        index = torch.stack([places[0].floor(), places[1].ceil()]).long().clamp(0, len(quantiles) - 1)
        return quantiles.gather(0, index) * (shares > 0)

    def mean_band(self, z: float) -> Tensor:
        band, chances = self._amounts.mean_band(z), self._chances
        of_gate = z**2 * band[0].square() * chances * (1 - chances) / self._n_rows
        halves = ((chances * (band - band[0])).square() + of_gate).sqrt()
        return (chances * band[0] + halves * band.new_tensor([[0], [-1], [1]])).clamp_min(0)

    def covariance(self, root: Tensor) -> Tensor:
        matrix = self._amounts.covariance(root).mul_(self._chances).mul_(self._chances[:, None])
        matrix.diagonal().copy_(self.moments()[1].square())
        return matrix

    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        amounts = self._amounts.sample(scores, random)
        return amounts * (amounts.new_tensor(random.random_sample(amounts.shape)) < self._chances)
