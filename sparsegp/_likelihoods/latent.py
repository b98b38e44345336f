"""The base of any likelihood but the Gaussian: y depends on a latent u, which is f plus normal noise."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from sparsegp._data.rows import WEIGHT, RowFacts
from sparsegp._likelihoods.base import Data, Likelihood, Rows
from sparsegp._likelihoods.gaussian.likelihood import Gaussian
from sparsegp._likelihoods.held_out import hold_out
from sparsegp._likelihoods.keys import make_keys
from sparsegp._likelihoods.predictive import Calibration, Predictive, link_covariance, measure_optimism
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import Noise
from sparsegp._model.parameters import Block
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.propagation import Sites, Tilt
from sparsegp._objectives.sites import SiteObjective

# In u, whose spread is about 1. A mean of y that no shift within this can meet is left as it is.
_MAX_SHIFT = 3.0
# A direction can be turned until it parts a few more rows by luck, where y says only on which side of a step
# each is. This factor on its price trades false inputs against missed ones.
_DISPERSION = 1.5
# The rows on which the shift and the errors are measured.
_MAX_MEASURED = 40_000


@dataclass(frozen=True, eq=False)
class LatentLikelihood(Likelihood):
    """Given u, the rows are independent, and each one's log density is concave in u.

    u should have a spread of about 1. Its noise may be weighted or shared, as the Gaussian likelihood's is.
    """

    sites: Tensor | None = None
    """Once frozen: of shape (responses, 2, rows), each row's working response and its weight."""
    shifts: tuple[float, ...] = (0.0,)
    """For each response, what a prediction adds to u, so that the mean of y is right over the table."""

    noise_bounds: ClassVar[tuple[float, float]]
    """Of the variance of u's noise."""
    settings: ClassVar[tuple[str, ...]] = ()
    """The names of its further fields, which a file keeps."""

    @classmethod
    def observe(cls, y: np.ndarray, facts: RowFacts, device: torch.device, **fields: Any) -> Self:
        """Of y as it is, with the noise that ``facts`` call for."""
        values = torch.tensor(y, dtype=torch.float64, device=device)
        keys, known = make_keys(facts, values, distributed=False)
        noise = Noise.of(known)
        return cls(values, None if noise.is_plain else keys, noise, **fields)

    @abstractmethod
    def tilt(self, rows: Tensor, response: int) -> Tilt:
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
    def n_responses(self) -> int:
        return len(self.shifts)

    @property
    def responses(self) -> Tensor:
        """A row for each response, of the values whose mean `moments` gives."""
        return self.y[None]

    @property
    def blocks(self) -> list[Block]:
        low, high = self.noise_bounds
        return [Block("log_noise", [(math.log(low), math.log(high))]), self.noise.block]

    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        chunks, count = sample.chunks, self.n_responses
        return partial(
            SiteObjective,
            targets=[self.y[rows] for rows in chunks],
            noise=self.noise,
            keys=[] if self.noise.is_plain else [self.row_keys[rows] for rows in chunks],
            n_further=sum(len(block.bounds) for block in self.blocks[1:]),
            tilts=[self.tilt(rows[:, None], response) for response in range(count) for rows in chunks],
        )

    def identity(self, rows: Tensor) -> tuple[object, ...]:
        return *super().identity(rows), self.noise, *(getattr(self, name) for name in self.settings)

    def dispersion(self, sample: Rows, model: Candidate) -> float:
        return _DISPERSION

    @property
    def is_warped(self) -> bool:
        return True

    def as_gaussian(self) -> Likelihood:
        centre, scale = float(self.y.mean()), float(self.y.std(correction=0)) or 1.0
        y = (self.y - centre) / scale
        centre, scale = self.centre + self.scale * centre, self.scale * scale
        return Gaussian(y, self.keys, self.noise, centre=centre, scale=scale)

    def freeze(
        self, table: Data, average: Average, counts: Tensor, n_rows: int, n_fitted: float
    ) -> tuple[Self, Average]:
        found = self.y.new_empty(len(Sites._fields), self.n_responses, len(self.y))
        for sample in table.cover(average.pooled, is_quick=False):
            for i, factor in enumerate(sample.factorise_average(average).factors):
                assert factor.sites is not None
                response, chunk = divmod(i, len(sample.chunks))
                found[:, response, sample.chunks[chunk]] = torch.stack(
                    torch.broadcast_tensors(*factor.sites)
                )[:, :, 0]
        kept = self
        if self.aside is not None:
            kept = replace(self, y=self.y[self.kept], keys=self.row_keys[self.kept], aside=None)
        sites = Sites(*found[..., self.kept])
        precisions = kept.row_keys[:, WEIGHT] * sites.own_noise / (sites.own_noise + sites.variance)
        kept = replace(kept, sites=torch.stack([sites.response, precisions], dim=1))
        rows = torch.arange(0, len(kept.y), math.ceil(len(kept.y) / _MAX_MEASURED), device=self.y.device)
        means, variances = sites.cavity_mean[:, rows], sites.cavity_variance[:, rows]
        if not average.inputs:
            means, variances = sites.latent_mean[:, rows], torch.zeros_like(variances)
        elif table.n_blocks > 1:  # The predictor sees more than a row's block.
            X, marginals, share = table.X[self.kept], sample.marginals(average.inputs), 1 / self.n_responses
            parts = [
                hold_out(each, X, marginals, self.noise, own.observations, share=share)
                for own, each in kept.split(average)
            ]
            (rows, *_), errors, variances = map(torch.stack, zip(*parts, strict=True))
            means = sites.response[:, rows] - errors
            variances = (variances - (sites.own_noise + sites.variance)[:, rows]).clamp_min(0)
        inflation, noise = measure_optimism(n_fitted, n_rows), average.pooled.noise_variance
        frozen = kept._measure(rows, means, variances, noise, counts[self.kept], inflation)
        return self._add_tail(replace(frozen, recorded=None)), average

    def _add_tail(self, frozen: Self) -> Self:
        """The rows aside are so far out that their errors may be taken from the mean of y."""
        if self.aside is None or self.recorded is None:
            return frozen
        given = replace(self, y=(self.y.new_tensor(self.recorded) - self.centre) / self.scale)
        counts, error = ~(self.aside & given.codes), frozen.calibration.error or 0.0
        errors = given.y[far := (self.aside & counts).nonzero()[:, 0]] - frozen.y.mean()
        if (tail := given.find_tail(far, errors, error, int(counts.sum()))) is None:
            return frozen
        whole = math.sqrt(error**2 + float(errors.square().sum()) / tail.n_rows)
        calibration = replace(
            frozen.calibration, whole_error=whole, whole_spread=float(given.y[counts].std())
        )
        return replace(frozen, tail=tail, calibration=calibration)

    def _measure(
        self, rows: Tensor, means: Tensor, variances: Tensor, noise: float, counts: Tensor, inflation: float
    ) -> Self:
        """With its shifts and its errors, from the moments of f at ``rows`` when each is left out."""
        weights, stds = counts * self.row_weights, (inflation * (variances + noise)).sqrt()
        by_response = zip(self.responses[:, rows], means, stds, strict=True)
        shifts = tuple(self._find_shift(*own, weights[rows]) for own in by_response)
        means = means + means.new_tensor(shifts)[:, None]
        spread = math.sqrt(float(self.moments(means, torch.full_like(means, noise**0.5))[1].mean()))
        frozen = self.calibrate(rows, means, stds, inflation)
        calibration = replace(frozen.calibration, noise=spread)
        return replace(frozen, shifts=shifts, calibration=calibration)

    @property
    def row_weights(self) -> Tensor:
        """How much each row counts in a mean of y."""
        return self.row_keys[:, WEIGHT]

    def calibrate(self, rows: Tensor, means: Tensor, stds: Tensor, inflation: float) -> Self:
        """With its errors measured, from the moments of these rows' u, with each row left out."""
        errors = self.responses[:, rows] - self.moments(means, stds)[0]
        error = math.sqrt(inflation * float(errors.square().mean()))
        return replace(self, calibration=Calibration(inflation, error=error))

    def _find_shift(self, y: Tensor, mean: Tensor, std: Tensor, weights: Tensor) -> float:
        def excess(shift: float) -> float:
            return float(weights @ (self.moments(mean + shift, std)[0] - y))

        if not excess(-_MAX_SHIFT) < 0 < excess(_MAX_SHIFT):
            return 0.0
        return float(brentq(excess, -_MAX_SHIFT, _MAX_SHIFT))

    @property
    def observations(self) -> tuple[Tensor, Tensor]:
        assert self.sites is not None
        keys = self.row_keys.clone()
        ((response, keys[:, WEIGHT]),) = self.sites
        return response, keys

    def hold_sites(self) -> Likelihood:
        return Gaussian(*self.observations, replace(self.noise, weighted=True))

    def predict(self, average: Average, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        inflation, mean = self.calibration.inflation, self.limit_extrapolation(average.pooled, mean)
        return _Mixture(self, mean + self.shifts[0], inflation * variance, inflation * noise)

    def conditional_mean(self, model: Candidate, f: Tensor, noise: Tensor) -> Tensor:
        return self.moments(f + self.shifts[0], (self.calibration.inflation * noise).sqrt())[0]

    def noise_std(self, model: Candidate) -> float:
        return self.scale * self.calibration.noise

    def save(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        assert self.sites is not None
        fields = {
            "likelihood": self.name,
            "y_mean": self.centre,
            "y_scale": self.scale,
            "noise": asdict(self.noise),
            "spread": asdict(self.calibration),
            "settings": {name: getattr(self, name) for name in ("shifts", *self.settings)},
        }
        return fields, {"y": self.y, "sites": self.sites} | ({} if self.keys is None else {"keys": self.keys})

    @classmethod
    def load(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        settings: dict[str, Any] = {name: tuple(values) for name, values in header["settings"].items()}
        return cls(
            tensors["y"],
            tensors.get("keys"),
            Noise(tuple(header["noise"]["shared"]), header["noise"]["weighted"]),
            centre=header["y_mean"],
            scale=header["y_scale"],
            calibration=Calibration(**header["spread"]),
            sites=tensors["sites"],
            **settings,
        )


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

    def sample(self, root: Tensor, count: int, random: np.random.RandomState) -> Tensor:
        normals = root.new_tensor(random.standard_normal((count, len(root))))
        return self._likelihood.draw(self.latent_mean + self.latent_std * (normals @ root.mT), random)

    def _given(self, f: Tensor) -> Tensor:
        """The mean of y at a row of values of f for each new row."""
        return self._likelihood.moments(f, self._noise.sqrt()[:, None].expand_as(f))[0]
