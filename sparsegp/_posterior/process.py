"""A fitted model as the predictors see it: a prior on projected points."""

import copy
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.rows import N_KEYS, plain_keys
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise
from sparsegp._model.parameters import Parameters
from sparsegp._model.profiles import Profile, correlation
from sparsegp._posterior.slopes import Correlation, linearised, squared_distances

Features = Callable[[Tensor], Tensor]

# A covariance is built in at least this many strips, so that their temporaries are small beside it.
_STRIPS = 16
FAR = 0.25
"""A query is far if it is outside the training range by this share of it. Less would flag ordinary rows."""
# In lengthscales, how far past the data a kernel is followed in any case. Beyond, it falls back to the mean.
_FOLLOWED = 0.4


class LeftOut(NamedTuple):
    """The errors of some training ``rows`` when each is predicted from the others, and their variances."""

    rows: Tensor
    errors: Tensor
    variances: Tensor


class Posterior(Protocol):
    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        """The mean, and the variance without noise. The variance is meaningful only if asked for.

        Both have a first derivative by queries that require one.
        """

    def covariance(self, queries: Tensor) -> Tensor:
        """Among the queries, without noise. Its diagonal is the variance of `predict`."""


class Measurable(Posterior, Protocol):
    def leave_out(self) -> LeftOut:
        """For all of its rows, or a fair sample of them."""


class Stationary(NamedTuple):
    """A kernel of variance ``signal``, on the coordinates ``span`` of a point."""

    profile: Profile
    shape: Tensor
    signal: Tensor
    span: slice = slice(None)

    def between(self, z1: Tensor, z2: Tensor) -> Tensor:
        compute = Correlation.apply if z1.requires_grad or z2.requires_grad else correlation
        return compute(self.profile, self.shape, z1[..., self.span], z2[..., self.span]).mul_(self.signal)

    def between_queries(self, z1: Tensor, z2: Tensor) -> Tensor:
        """`between`, but slower, and exact for points that are very far out."""
        matrix = squared_distances(self.profile, z1[:, self.span], z2[:, self.span])
        self.profile.fill(matrix, torch.empty_like(matrix), self.shape, with_slope=False)
        return matrix.mul_(self.signal)


class Process:
    """The covariances of a sum of ``kernels``, with the mean and the noise of ``parameters``.

    A point is each kernel's S x. If their spans end, that is followed by whatever ``features`` reads to give
    the terms' Φ, and last by the row's keys.
    """

    def __init__(
        self,
        kernels: Sequence[Stationary],
        parameters: Parameters,
        features: Features | None = None,
        form: Noise | None = None,
    ) -> None:
        self._form = form or Noise()
        self._shared, self.mean = parameters["shared_errors"], parameters["mean"]
        self._kernels, self.profile, self._rank = kernels, kernels[0].profile, kernels[-1].span.stop
        self.features, self._noise = features, parameters["log_noise"].exp()
        origin = self.mean.new_zeros(1, self._rank or 1)
        self.kernel_variance = self._kernel(origin, origin)[0, 0]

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
        matrix = points.new_zeros(len(points), len(points))
        strip = max(1, elements_per_chunk(points.device) // len(points))
        for rows, out in zip(points.split(strip), matrix.split(strip), strict=True):
            for kernel in self._kernels:
                out.add_(kernel.between_queries(rows, points))
        return matrix if self.features is None else matrix.addmm_(own := self.features(points), own.mT)

    def expansion(self, z: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """From points to ``covariance(points, z) @ weights``, with the terms' coefficients summed once."""
        if (features := self.features) is None:
            return lambda points: self._kernel(points, z) @ weights
        coefficients = features(z).mT @ weights
        return lambda points: self._kernel(points, z) @ weights + features(points) @ coefficients

    def variance(self, points: Tensor) -> Tensor:
        features = points[..., :0] if self.features is None else self.features(points)
        return self.kernel_variance + features.square().sum(dim=-1)

    def noise(self, points: Tensor) -> Tensor:
        if self._rank is None:
            return self._noise.expand(points.shape[:-1])
        return self._noise * self._form.diagonal(points[..., -N_KEYS:], self._shared)

    def _kernel(self, z1: Tensor, z2: Tensor) -> Tensor:
        return reduce(Tensor.add_, (kernel.between(z1, z2) for kernel in self._kernels))

    def factor(self, z: Tensor) -> Tensor:
        """The Cholesky factor of K + σ² I. One triangle is built and factorised in place, to save memory."""
        n = z.shape[-2]
        matrix = z.new_zeros(*z.shape[:-1], n)
        strip = elements_per_chunk(z.device, on_cpu=2**17) // z[..., 0].numel()
        strip = max(1, min(strip, max(n // _STRIPS, _STRIPS**2)))
        failed = torch.empty(z.shape[:-2], dtype=torch.int32, device=z.device)
        features, noise = None if self.features is None else self.features(z), self.noise(z)
        for jitter in (0.0, 1e-10, 1e-8, 1e-6):
            for start in range(0, n, strip):
                rows, later = z[..., start : start + strip, :], z[..., start:, :]
                out = matrix[..., start : start + strip, start:].copy_(self._kernel(rows, later))
                for part, _ in self._form.parts(rows[..., -N_KEYS:], later[..., -N_KEYS:], self._shared):
                    out += self._noise * part
            diagonal = matrix.diagonal(dim1=-2, dim2=-1).fill_(self.kernel_variance)
            if features is not None:
                flat = features.reshape(-1, *features.shape[-2:])
                matrix.view(-1, n, n).baddbmm_(flat, flat.mT)
            diagonal.mul_(1 + jitter).add_(noise)
            torch.linalg.cholesky_ex(matrix.mT, out=(matrix.mT, failed))
            if not (failed.any() | diagonal.isnan().any()):  # CUDA can report success for NaN.
                return matrix.mT
        raise ValueError("the fitted covariance is not positive definite: is the kernel valid at this rank?")


class Embedding:
    """A model as a `Process` and its points. Its inputs are a table's first columns, of ``marginals``.

    Each kernel's coordinates are held within any ``limits``, so that the function stays level far out.
    """

    def __init__(
        self, average: Average, marginals: Marginals, noise: Noise, limits: Tensor | None = None
    ) -> None:
        self._members, self._marginals, self._rank, kernels = average.members, marginals, 0, []
        for weight, model in self._members:
            span = slice(self._rank, self._rank + max(model.rank, 1))
            signal, self._rank = weight * model.parameters["log_signal"].exp(), span.stop
            kernels.append(Stationary(model.profile, model.parameters["shape"], signal, span))
        self._terms = [
            own.scale_variance(weight) for weight, model in self._members for own in model.fitted_terms
        ]
        self._kernels, self._limits = kernels, limits
        self.process = Process(kernels, average.pooled.parameters, self._features(), noise)

    def find_limits(self, X: Tensor) -> Tensor:
        """The ``limits`` for these training rows: a row of lows and a row of highs."""
        low, high = self._locate(X).aminmax(dim=0)
        margin = (FAR * (high - low)).clamp_min(_FOLLOWED)
        return torch.stack([low - margin, high + margin])

    def points(self, X: Tensor, keys: Tensor | None = None) -> Tensor:
        """The process's points for standardised inputs. Without keys, they are new rows of weight 1."""
        any_terms = any(model.terms for _, model in self._members)
        return torch.column_stack(
            [
                self._hold(self._locate(X)),
                X[:, : None if any_terms else 0],
                plain_keys(X) if keys is None else keys,
            ]
        )

    def unseen(self, X: Tensor) -> Tensor:
        """Features with standard normal coefficients: `Term.unseen`, and how a held kernel may go on."""
        parts = [
            term.unseen(X[:, list(columns)], self._marginals[columns])
            * term.variances(weights, shared)[:, 0].sqrt()
            for term, columns, weights, shared in self._terms
        ]
        excess = ((position := self._locate(X)) - self._hold(position)).tanh()
        parts += [excess[:, kernel.span] * (2 * kernel.signal).sqrt() for kernel in self._kernels]
        return torch.cat(parts, dim=1)

    def _locate(self, X: Tensor) -> Tensor:
        return torch.column_stack([self._project(model, X) for _, model in self._members])

    def _hold(self, position: Tensor) -> Tensor:
        return position if self._limits is None else position.clamp(*self._limits)

    def _project(self, model: Candidate, X: Tensor) -> Tensor:
        if not model.columns:  # The kernel is a constant. Rows are set a hair apart, to be partitioned.
            return 1e-9 * X[:, :1].tanh()
        x = X[:, list(model.columns)]
        if model.warped:
            x = self._marginals[model.columns].warp(x, model.by_column["blend"])
        return x @ model.S.mT

    def _features(self) -> Features | None:
        def features(points: Tensor) -> Tensor:
            x = points[..., self._rank :]
            parts = [
                term.features(x[..., list(columns)], self._marginals[columns], weights, shared)
                for term, columns, weights, shared in self._terms
            ]
            return torch.cat(parts, dim=-1)

        return features if self._terms else None


def whiten(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def streamed(
    predict: Callable[[Tensor], tuple[Tensor, Tensor]], queries: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """``predict`` on chunks of ``size`` queries.

    Results go straight into place. Small tensors kept between the large ones would fragment the heap.
    """
    mean, variance = queries.new_empty(len(queries)), queries.new_empty(len(queries))
    for start in range(0, len(queries), max(1, size)):
        chunk = slice(start, start + max(1, size))
        mean[chunk], variance[chunk] = linearised(predict, queries[chunk])
    return mean, variance
