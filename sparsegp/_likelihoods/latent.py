"""The base of any likelihood but the Gaussian: y depends on a latent u, which is f plus normal noise."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._likelihoods.base import Likelihood, Rows
from sparsegp._likelihoods.gaussian.likelihood import Gaussian
from sparsegp._likelihoods.predictive import Calibration, HeldOut, Predictive, link_covariance
from sparsegp._likelihoods.strays import WithStrays
from sparsegp._objectives.cell_sites import CellSiteObjective
from sparsegp._objectives.fitted import FittedModel
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.propagation import Sites, Tilt
from sparsegp._objectives.sites import SiteObjective

# A direction can be turned until it parts a few more rows by luck, where y says only on which side of a step
# each is. This factor on its price trades false inputs against missed ones.
_DISPERSION = 1.5


class LatentLikelihood(Likelihood):
    """Given u, the rows are independent, and each one's log density is concave in u.

    u should have a spread of about 1. Its noise may be weighted or shared, as the Gaussian likelihood's is.
    """

    @abstractmethod
    def tilt(self, rows: Tensor, output: int) -> Tilt:
        """The likelihood of these rows, of any shape, as expectation propagation needs it."""

    @abstractmethod
    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of y, where u is normal with these."""

    @abstractmethod
    def quantile(self, share: float, mean: Tensor, std: Tensor) -> Tensor:
        """Of y, where u is normal with these."""

    @abstractmethod
    def draw(self, u: Tensor, random: np.random.RandomState) -> Tensor:
        """A y for each u."""

    @property
    def error_at_piles(self) -> float:
        """How large the errors of y are beside any piles, over their usual size. Without piles it is 0."""
        return 0.0

    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        chunks, target = sample.chunks, self.target
        n_further = sum(len(block.bounds) for block in self.blocks[1:])
        tilts = [self.tilt(rows[:, None], output) for output in range(target.n_outputs) for rows in chunks]
        # A GPU gains more from replaying its sweeps than from a smaller matrix.
        if sample.X.is_cpu and (cells := self._find_cells(sample, target.y)) is not None:
            return partial(CellSiteObjective, cells=cells, noise=self.noise, n_further=n_further, tilts=tilts)
        return partial(
            SiteObjective,
            targets=[target.y[rows] for rows in chunks],
            noise=self.noise,
            keys=[] if self.noise.is_plain else [target.keys[rows] for rows in chunks],
            n_further=n_further,
            tilts=tilts,
        )

    def dispersion(self, sample: Rows, residuals: Callable[[], Tensor]) -> float:
        return _DISPERSION

    def hold_out(self, fitted: FittedModel) -> Tensor:
        each = (cast(Sites, factor.sites) for factor in fitted.factors)
        parts = (torch.broadcast_tensors(own.cavity_mean, own.cavity_variance, own.own_noise) for own in each)
        return torch.cat([torch.stack(part).flatten(1) for part in parts], dim=1)

    def observe(self, fits: Iterable[FittedModel]) -> Tensor:
        weights = self.target.keys[:, WEIGHT]
        found = torch.stack([0 * weights, weights]).repeat(self.target.n_outputs, 1, 1)
        for fitted in fits:
            for i, (factor, rows) in enumerate(fitted.beside(fitted.chunks)):
                sites, (response, own) = cast(Sites, factor.sites), found[i // len(fitted.chunks)]
                response[rows] = sites.response[:, 0]
                own[rows] = weights[rows] / (1 + sites.variance / sites.own_noise)[:, 0]
        return found

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        stds = torch.full_like(held.means, math.sqrt(held.model.noise_variance))
        if self.error_at_piles:
            usual = self.predict(calibration, held.means[0], held.variances[0], held.noises)
            misses = (self.target.y[held.rows] - usual.moments()[0]) * ~self.target.aside[held.rows]
            calibration = replace(calibration, worst_error=float(misses.abs().max()))
        return replace(calibration, noise=math.sqrt(float(self.moments(held.means, stds)[1].mean())))

    def predict(self, calibration: Calibration, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        usual = _Mixture(self, mean, calibration.inflation * variance, calibration.inflation * noise)
        worst = self.error_at_piles * (calibration.worst_error or calibration.error or 0.0)
        return WithStrays(usual, self.target, worst) if worst else usual

    def as_gaussian(self) -> Likelihood:
        return Gaussian.of(self.target)[0]


class _Mixture(Predictive):
    """The latent variable is u, from the moments of f and the variance of u's noise."""

    def __init__(self, likelihood: LatentLikelihood, mean: Tensor, variance: Tensor, noise: Tensor) -> None:
        self.latent_mean, self.latent_std, self._likelihood = mean, (variance + noise).sqrt(), likelihood
        self._variance, self._noise = variance, noise

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._likelihood.moments(self.latent_mean, self.latent_std)
        return mean, variance.clamp_min(1e-300).sqrt()

    def interval(self, level: float) -> Tensor:
        shares = (1 - level) / 2, (1 + level) / 2
        return torch.stack(
            [self._likelihood.quantile(own, self.latent_mean, self.latent_std) for own in shares]
        )

    def mean_band(self, z: float) -> Tensor:
        half, mean = z * self._variance.sqrt(), self.moments()[0]
        low, high = (self._given(self.latent_mean[:, None] + side * half[:, None])[:, 0] for side in (-1, 1))
        return torch.stack([mean, low.minimum(mean), high.maximum(mean)])

    def covariance(self, root: Tensor) -> Tensor:
        """Rows share f alone, and the mean of y given f is smooth even where y itself jumps with u."""
        of_f, std = self._variance.clamp_min(1e-300).sqrt(), self.moments()[1]
        scaled = root * (self.latent_std / of_f)[:, None]
        correlation = (scaled @ scaled.mT).clamp_(-1, 1).fill_diagonal_(1)
        matrix = link_covariance(self._given, self.latent_mean, of_f, correlation)
        # The quadrature may overstate a part that is nearly the whole.
        excess = (matrix.diagonal().sqrt() / std).clamp_min(1)
        matrix.div_(excess).div_(excess[:, None]).diagonal().copy_(std.square())
        return matrix

    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        return self._likelihood.draw(self.latent_mean + self.latent_std * scores, random)

    def _given(self, f: Tensor) -> Tensor:
        """The mean of y at a row of values of f for each new row."""
        return self._likelihood.moments(f, self._noise.sqrt()[:, None].expand_as(f))[0]
