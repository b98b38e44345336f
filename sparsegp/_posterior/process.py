"""The fitted prior, on projected points."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from sparsegp._model.profiles import Profile, correlation

ELEMENTS_PER_CHUNK = 2**21


class Posterior(Protocol):
    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        """The mean, and the variance without noise. The variance is meaningful only if asked for."""


class Process:
    """``hyper`` is log signal variance, log noise variance, mean, then the profile's shape parameters."""

    def __init__(self, profile: Profile, hyper: Tensor) -> None:
        self._profile, self._shape = profile, hyper[3:]
        self._signal, self.noise, self.mean = hyper[0].exp(), hyper[1].exp(), hyper[2]
        origin = hyper.new_zeros(1, 1)
        self.variance = self.covariance(origin, origin)[0, 0]

    def covariance(self, z1: Tensor, z2: Tensor) -> Tensor:
        return correlation(self._profile, self._shape, z1, z2).mul_(self._signal)

    def factor(self, z: Tensor) -> Tensor:
        """The Cholesky factor of K + σ² I. It is built in strips and factorised in place, to save memory."""
        n = z.shape[-2]
        matrix = z.new_empty(*z.shape[:-1], n)
        strip = max(1, ELEMENTS_PER_CHUNK // z[..., 0].numel())
        failed = torch.empty(z.shape[:-2], dtype=torch.int32, device=z.device)
        for jitter in (0.0, 1e-10, 1e-8, 1e-6):
            for start in range(0, n, strip):
                matrix[..., start : start + strip, :] = self.covariance(z[..., start : start + strip, :], z)
            matrix.diagonal(dim1=-2, dim2=-1).copy_(self.noise + (1 + jitter) * self.variance)
            torch.linalg.cholesky_ex(matrix.mT, out=(matrix.mT, failed))
            if not failed.any():
                return matrix.mT
        raise ValueError("the fitted covariance is not positive definite: is the kernel valid at this rank?")


def whiten(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def streamed(
    predict: Callable[[Tensor], tuple[Tensor, Tensor]], queries: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """``predict`` on chunks of ``size`` queries.

    Results go straight into place. Small tensors kept between the large ones would fragment the heap.
    """
    mean, variance = torch.empty(2, len(queries), dtype=torch.float64, device=queries.device)
    for start in range(0, len(queries), max(1, size)):
        chunk = slice(start, start + max(1, size))
        mean[chunk], variance[chunk] = predict(queries[chunk])
    return mean, variance
