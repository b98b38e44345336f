"""The base of any likelihood but the Gaussian. All that it must do follows from its distribution."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sparsegp._data.rows import WEIGHT, RowFacts
from sparsegp._likelihoods.base import Data, Likelihood, Rows
from sparsegp._likelihoods.keys import make_keys
from sparsegp._likelihoods.predictive import (
    Calibration,
    Predictive,
    link_covariance,
    link_moments,
    quadrature,
)
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import Noise
from sparsegp._model.parameters import Block, Parameters
from sparsegp._objectives.base import to_host
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.laplace import LaplaceObjective

_BISECTIONS = 60


@dataclass(frozen=True, eq=False)
class LaplaceLikelihood(Likelihood):
    """Given f, the rows are independent, and each one's log density is concave in f.

    y is as the user gave it, and a row's weight multiplies its log density. Each of the abstract methods acts
    on every element of f, and reads the values of ``own_blocks`` from ``parameters``.
    """

    sites: Tensor | None = None
    """Once frozen: a row of working responses at the mode of f, and a row of their weights."""

    own_blocks: ClassVar[tuple[Block, ...]] = ()

    @abstractmethod
    def log_density(self, y: Tensor, f: Tensor, parameters: Parameters) -> Tensor:
        """log p(y | f), which autograd differentiates three times."""

    @abstractmethod
    def conditional_moments(self, f: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The mean and the variance of y given f."""

    @abstractmethod
    def distribution(self, f: np.ndarray, parameters: Parameters) -> Any:
        """p(y | f) as a frozen distribution of SciPy's, for intervals and samples."""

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
        for name, labels in (("groups", facts.groups), ("order", facts.times)):
            if labels is not None:
                raise ValueError(
                    f"{name} cannot be used with the {cls.name} likelihood: its rows share no errors"
                )
        values = torch.tensor(y, dtype=torch.float64, device=device)
        likelihood = cls(values, make_keys(facts, values, distributed)[0], Noise(weighted=True), distributed)
        if not likelihood.varies:  # The likeliest f may then be infinite, as for counts that are all zero.
            raise ValueError(f"y is {y[0]:g} in every row, and the {cls.name} likelihood needs it to vary")
        return likelihood

    @property
    def blocks(self) -> list[Block]:
        # The working weights carry the whole of the noise, so its variance at a weight of 1 is 1.
        return [Block("log_noise", [(0.0, 0.0)]), self.noise.block, *self.own_blocks]

    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        chunks = sample.chunks
        return partial(
            LaplaceObjective,
            targets=[self.y[rows] for rows in chunks],
            weights=[self.row_keys[rows, WEIGHT] for rows in chunks],
            log_density=self._log_density_of_values,
            n_further=self._own.size,
        )

    @cached_property
    def _own(self) -> Parameters:
        return Parameters.of(self.own_blocks, self.y)

    def _log_density_of_values(self, y: Tensor, f: Tensor, values: Tensor) -> Tensor:
        return self.log_density(y, f, self._own.at(values))

    def freeze(
        self, table: Data, average: Average, counts: Tensor, n_rows: int, n_fitted: float
    ) -> tuple[Self, Average]:
        sites, model = self.y.new_empty(2, len(self.y)), average.winner
        for sample in table.cover(model):
            fitted = sample.factorise(model)
            for rows, (response, root) in zip(fitted.chunks, fitted.observe(), strict=True):
                assert root is not None
                sites[:, rows] = torch.stack([response, root.diagonal(dim1=1, dim2=2).pow(-2)])
        calibration = Calibration(mean_variance=0.0 if model.inputs else float(1 / sites[1].sum()))
        return replace(self, sites=sites, calibration=calibration, distributed=False), average

    @property
    def observations(self) -> tuple[Tensor, Tensor]:
        assert self.sites is not None
        keys = self.row_keys.clone()
        response, keys[:, WEIGHT] = self.sites
        return response, keys

    def predict(self, average: Average, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        return _Mixture(self, average.pooled, mean, (variance + self.calibration.mean_variance).sqrt())

    def conditional_mean(self, model: Candidate, f: Tensor, noise: Tensor) -> Tensor:
        return self.conditional_moments(f, model.parameters)[0]

    def noise_std(self, model: Candidate) -> float:
        """Where f is at its constant mean."""
        return float(self.conditional_moments(model.parameters["mean"], model.parameters)[1].sqrt())

    def save(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        assert self.sites is not None
        fields = {"likelihood": self.name, "spread": vars(self.calibration)}
        return fields, {"y": self.y, "keys": self.row_keys, "sites": self.sites}

    @classmethod
    def load(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        calibration, noise = Calibration(**header["spread"]), Noise(weighted=True)
        return cls(tensors["y"], tensors["keys"], noise, calibration=calibration, sites=tensors["sites"])


class _Mixture(Predictive):
    """p(y | f), averaged over a normal f."""

    def __init__(self, likelihood: LaplaceLikelihood, model: Candidate, mean: Tensor, std: Tensor) -> None:
        self.latent_mean, self.latent_std = mean, std.clamp_min(torch.finfo(std.dtype).eps)
        self._moments_given = partial(likelihood.conditional_moments, parameters=model.parameters)
        self._distribution_given = partial(likelihood.distribution, parameters=model.on_host.parameters)

    def _link(self, f: Tensor) -> Tensor:
        return self._moments_given(f)[0]

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, between = link_moments(self._link, self.latent_mean, self.latent_std)
        nodes, weights = quadrature(self.latent_mean, self.latent_std)
        return mean, (between.square() + self._moments_given(nodes)[1] @ weights).sqrt()

    def interval(self, level: float) -> Tensor:
        """The mixture's quantiles, by bisection between those of its components."""
        nodes, weights = map(to_host, quadrature(self.latent_mean, self.latent_std))
        components, shares = self._distribution_given(nodes), np.array([[1 - level], [1 + level]]) / 2
        quantiles = components.ppf(shares[..., None])
        low, high = quantiles.min(axis=-1), quantiles.max(axis=-1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_enough = components.cdf(middle[..., None]) @ weights >= shares
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        is_discrete = isinstance(components.dist, stats.rv_discrete)
        return self.latent_mean.new_tensor(np.floor(high) if is_discrete else high)

    def mean_band(self, z: float) -> Tensor:
        ends = (self._link(self.latent_mean + sign * z * self.latent_std) for sign in (-1, 1))
        return torch.stack([self.moments()[0], *ends])

    def covariance(self, root: Tensor) -> Tensor:
        matrix = link_covariance(self._link, self.latent_mean, self.latent_std, root @ root.mT)
        matrix.diagonal().copy_(self.moments()[1].square())
        return matrix

    def sample(self, root: Tensor, count: int, random: np.random.RandomState) -> Tensor:
        f = self.latent_mean + self.latent_std * (
            root.new_tensor(random.standard_normal((count, len(root)))) @ root.mT
        )
        return root.new_tensor(self._distribution_given(to_host(f)).rvs(size=f.shape, random_state=random))
