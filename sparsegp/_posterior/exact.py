"""The exact GP posterior."""

import math

import torch
from torch import Tensor

from sparsegp._checks.memory import check_exact_fits
from sparsegp._data.devices import elements_per_chunk
from sparsegp._model.profiles import KernelProfile, Profile
from sparsegp._posterior.process import LeftOut, Process, streamed, whiten

# The inverse's diagonal is found in this many parts, each of which skips the zeros above it. A GPU's products
# are quicker on a multiple of the second figure.
_PARTS, _ALIGNED = 8, 16


def check_exact_prediction_fits(n_rows: int, device: torch.device, profile: Profile | None) -> None:
    check_exact_fits(
        n_rows,
        device,
        n_matrices=3 if isinstance(profile, KernelProfile) else 2,
        what="an exact prediction from",
        instead='use predictor="neighbours" or "patchwork"',
    )


class ExactPosterior:
    def __init__(self, process: Process, Z: Tensor, y: Tensor) -> None:
        check_exact_prediction_fits(len(Z), Z.device, process.profile)
        self._process, self._Z = process, Z
        self._kept_factor: Tensor | None = None
        self._chunk_size = max(1, elements_per_chunk(Z.device) // len(Z))
        whitened = whiten(self._factor, (y - process.mean)[:, None])
        self._alpha = torch.linalg.solve_triangular(self._factor.mT, whitened, upper=True)[:, 0]
        self._kernel, self._features = process.with_features(None), self._features_of(Z)
        self._coefficients = self._features.mT @ self._alpha

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        def condition(chunk: Tensor) -> tuple[Tensor, Tensor]:
            cross, features = self._kernel.covariance(chunk, self._Z), self._features_of(chunk)
            mean = self._process.mean + cross @ self._alpha + features @ self._coefficients
            if not with_variance:
                return mean, torch.zeros_like(mean)
            prior = self._process.kernel_variance + features.square().sum(dim=1)
            return mean, prior - self._whitened(cross, features).square().sum(dim=0)

        return streamed(condition, queries, self._chunk_size)

    def covariance(self, queries: Tensor) -> Tensor:
        whitened = queries.new_empty(len(queries), len(self._Z))
        for chunk, out in zip(queries.split(self._chunk_size), whitened.split(self._chunk_size), strict=True):
            out.copy_(self._whitened(self._kernel.covariance(chunk, self._Z), self._features_of(chunk)).mT)
        return self._process.among(queries).addmm_(whitened, whitened.mT, alpha=-1)

    def covariance_within(self, sets: Tensor) -> Tensor:
        """`covariance` for each small set of queries, (..., q, coordinates), with a first derivative."""
        queries = sets.flatten(0, -2)
        whitened = self._whitened(self._kernel.covariance(queries, self._Z), self._features_of(queries))
        whitened = whitened.mT.unflatten(0, sets.shape[:-1])
        return self._process.covariance(sets, sets) - whitened @ whitened.mT

    def leave_out(self, start: int = 0) -> LeftOut:
        """For the rows from ``start`` on. The last rows need only the factor's last corner."""
        factor, n, parts = self._factor, len(self._Z), []
        step = _ALIGNED * math.ceil((n - start) / _PARTS / _ALIGNED)
        for first in range(start, n, step):
            units = torch.eye(n - first, min(step, n - first), dtype=factor.dtype, device=factor.device)
            parts.append(whiten(factor[first:, first:], units).square().sum(dim=0))
        variances = 1 / torch.cat(parts)
        return LeftOut(
            torch.arange(start, n, device=factor.device), self._alpha[start:] * variances, variances
        )

    def release_factor(self) -> None:
        """Free the memory that only a variance needs. The next one factorises again."""
        self._kept_factor = None

    @property
    def _factor(self) -> Tensor:
        if (factor := self._kept_factor) is None:
            with torch.inference_mode(False):
                factor = self._kept_factor = self._process.factor(self._Z)
        return factor

    def _features_of(self, points: Tensor) -> Tensor:
        features = self._process.features
        return points.new_zeros(len(points), 0) if features is None else features(points)

    def _whitened(self, cross: Tensor, features: Tensor) -> Tensor:
        """The queries' covariance with the rows, from the kernel's part of it and their features."""
        return whiten(
            self._factor, (cross.addmm(features, self._features.mT) if features.numel() else cross).mT
        )
