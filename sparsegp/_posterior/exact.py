"""The exact GP posterior."""

import torch
from torch import Tensor

from sparsegp._checks.memory import check_exact_fits
from sparsegp._data.devices import elements_per_chunk
from sparsegp._model.profiles import KernelProfile, Profile
from sparsegp._posterior.process import Process, streamed, whiten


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
        self._process, self._Z, self._factor = process, Z, process.factor(Z)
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

    def _features_of(self, points: Tensor) -> Tensor:
        features = self._process.features
        return points.new_zeros(len(points), 0) if features is None else features(points)

    def _whitened(self, cross: Tensor, features: Tensor) -> Tensor:
        """The queries' covariance with the rows, from the kernel's part of it and their features."""
        return whiten(
            self._factor, (cross.addmm(features, self._features.mT) if features.numel() else cross).mT
        )
