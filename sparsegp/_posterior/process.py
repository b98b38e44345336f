"""A fitted model as the predictors see it: a prior on projected points."""

import copy
from collections.abc import Callable
from typing import Protocol, Self

import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.rows import N_KEYS, WEIGHT
from sparsegp._model.candidate import Candidate, FittedTerm
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise, plain_keys
from sparsegp._model.parameters import Parameters
from sparsegp._model.profiles import Profile, correlation
from sparsegp._posterior.slopes import Correlation, linearised, squared_distances

Features = Callable[[Tensor], Tensor]


class Posterior(Protocol):
    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        """The mean, and the variance without noise. The variance is meaningful only if asked for.

        Both have a first derivative by queries that require one.
        """

    def covariance(self, queries: Tensor) -> Tensor:
        """Among the queries, without noise. Its diagonal is the variance of `predict`."""


class Process:
    """The covariances of a GP with a candidate's ``parameters``, and of noise of the given ``form``.

    A point is S x. Given ``rank``, that is followed by whatever ``features`` and ``noises`` read, and last by
    the row's keys. Those two give the Φ of the terms and of the noise terms.
    """

    def __init__(
        self,
        profile: Profile,
        parameters: Parameters,
        rank: int | None = None,
        features: Features | None = None,
        noises: Features | None = None,
        form: Noise | None = None,
    ) -> None:
        self._form = form or Noise()
        self._shared, self.mean = parameters["shared_errors"], parameters["mean"]
        self.profile, self._shape, self._rank = profile, parameters["shape"], rank
        self.features, self._noises = features, noises
        self._signal, self._noise = parameters["log_signal"].exp(), parameters["log_noise"].exp()
        origin = self.mean.new_zeros(1, 1)
        self.kernel_variance = correlation(profile, self._shape, origin, origin)[0, 0] * self._signal

    def with_features(self, features: Features | None) -> Self:
        twin = copy.copy(self)
        twin.features = features
        return twin

    def position(self, points: Tensor) -> Tensor:
        """The part of each point by which rows are near or far."""
        return points[..., : self._rank]

    def covariance(self, z1: Tensor, z2: Tensor) -> Tensor:
        matrix = self._kernel(z1, z2)
        return matrix if self.features is None else matrix.add_(self.features(z1) @ self.features(z2).mT)

    def among(self, points: Tensor) -> Tensor:
        """The covariance of queries with each other. Unlike training rows, some may be very far out."""
        matrix, positions = points.new_empty(len(points), len(points)), self.position(points)
        strip = max(1, elements_per_chunk(points.device) // len(points))
        for rows, out in zip(positions.split(strip), matrix.split(strip), strict=True):
            out.copy_(squared_distances(self.profile, rows, positions))
            self.profile.fill(out, torch.empty_like(out), self._shape, with_slope=False)
        matrix.mul_(self._signal)
        return matrix if self.features is None else matrix.addmm_(own := self.features(points), own.mT)

    def expansion(self, z: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """From points to ``covariance(points, z) @ weights``, with the terms' coefficients summed once."""
        if (features := self.features) is None:
            return lambda points: self._kernel(points, z) @ weights
        coefficients = features(z).mT @ weights
        return lambda points: self._kernel(points, z) @ weights + features(points) @ coefficients

    def variance(self, points: Tensor) -> Tensor:
        return self.kernel_variance + _squared_norms(self.features, points)

    def noise(self, points: Tensor) -> Tensor:
        varying = _squared_norms(self._noises, points)
        if self._rank is None:
            return self._noise + varying
        keys = points[..., -N_KEYS:]
        return self._noise * self._form.diagonal(keys, self._shared) + varying / keys[..., WEIGHT]

    def _kernel(self, z1: Tensor, z2: Tensor) -> Tensor:
        compute = Correlation.apply if z1.requires_grad or z2.requires_grad else correlation
        return compute(self.profile, self._shape, self.position(z1), self.position(z2)).mul_(self._signal)

    def factor(self, z: Tensor) -> Tensor:
        """The Cholesky factor of K + σ² I. It is built in strips and factorised in place, to save memory."""
        n = z.shape[-2]
        matrix = z.new_empty(*z.shape[:-1], n)
        strip = max(1, elements_per_chunk(z.device) // z[..., 0].numel())
        failed = torch.empty(z.shape[:-2], dtype=torch.int32, device=z.device)
        features, noise = None if self.features is None else self.features(z), self.noise(z)
        for jitter in (0.0, 1e-10, 1e-8, 1e-6):
            for start in range(0, n, strip):
                rows = z[..., start : start + strip, :]
                matrix[..., start : start + strip, :] = self._kernel(rows, z)
                for part, _ in self._form.parts(rows[..., -N_KEYS:], z[..., -N_KEYS:], self._shared):
                    matrix[..., start : start + strip, :] += self._noise * part
            diagonal = matrix.diagonal(dim1=-2, dim2=-1).fill_(self.kernel_variance)
            if features is not None:
                flat = features.reshape(-1, *features.shape[-2:])
                matrix.view(-1, n, n).baddbmm_(flat, flat.mT)
            diagonal.mul_(1 + jitter).add_(noise)
            torch.linalg.cholesky_ex(matrix.mT, out=(matrix.mT, failed))
            if not failed.any():
                return matrix.mT
        raise ValueError("the fitted covariance is not positive definite: is the kernel valid at this rank?")


class Embedding:
    """A model as a `Process` and its points. Its inputs are a table's first columns, of ``marginals``."""

    def __init__(self, model: Candidate, marginals: Marginals, noise: Noise) -> None:
        self._model, self._marginals = model, marginals
        self._rank = max(model.rank, 1)
        signals, noises = (
            [t for t in model.fitted_terms if t.term.is_noise == kind] for kind in (False, True)
        )
        self.process = Process(
            model.profile,
            model.parameters,
            self._rank,
            self._features(signals),
            self._features(noises),
            noise,
        )

    def points(self, X: Tensor, keys: Tensor | None = None) -> Tensor:
        """The process's points for standardised inputs. Without keys, they are new rows of weight 1."""
        model = self._model
        x = X[:, : len(model.columns)]
        if model.warped:
            x = self._marginals[model.columns].warp(x, model.by_column["blend"])
        # With no columns the kernel is a constant. Rows are set a hair apart, to be partitioned.
        z = x @ model.S.mT if model.columns else 1e-9 * X[:, :1].tanh()
        return torch.column_stack(
            [z, X[:, : None if model.terms else 0], plain_keys(X) if keys is None else keys]
        )

    def _features(self, terms: list[FittedTerm]) -> Features | None:
        def features(points: Tensor) -> Tensor:
            x = points[..., self._rank :]
            parts = [
                term.features(x[..., list(columns)], self._marginals[columns], weights, shared)
                for term, columns, weights, shared in terms
            ]
            return torch.cat(parts, dim=-1)

        return features if terms else None


def _squared_norms(features: Features | None, points: Tensor) -> Tensor:
    return points.new_zeros(points.shape[:-1]) if features is None else features(points).square().sum(dim=-1)


def whiten(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def streamed(
    predict: Callable[..., tuple[Tensor, Tensor]], queries: Tensor, size: int, *aligned: Tensor
) -> tuple[Tensor, Tensor]:
    """``predict`` on chunks of ``size`` queries, each with the same rows of the ``aligned`` tensors.

    Results go straight into place. Small tensors kept between the large ones would fragment the heap.
    """
    mean, variance = queries.new_empty(len(queries)), queries.new_empty(len(queries))
    for start in range(0, len(queries), max(1, size)):
        chunk = slice(start, start + max(1, size))
        mean[chunk], variance[chunk] = linearised(predict, queries[chunk], *(part[chunk] for part in aligned))
    return mean, variance
