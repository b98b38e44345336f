"""The exact GP posterior."""

import torch
from torch import Tensor

from sparsegp._checks.memory import check_exact_fits
from sparsegp._posterior.process import ELEMENTS_PER_CHUNK, Process, streamed, whiten


def check_exact_prediction_fits(n_rows: int, device: torch.device) -> None:
    check_exact_fits(n_rows, device, n_matrices=2, instead='use predictor="neighbours" or "patchwork"')


class ExactPosterior:
    def __init__(self, process: Process, Z: Tensor, y: Tensor) -> None:
        check_exact_prediction_fits(len(Z), Z.device)
        self._process, self._Z, self._factor = process, Z, process.factor(Z)
        whitened = whiten(self._factor, (y - process.mean)[:, None])
        self._alpha = torch.linalg.solve_triangular(self._factor.mT, whitened, upper=True)[:, 0]

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        def condition(chunk: Tensor) -> tuple[Tensor, Tensor]:
            cross = self._process.covariance(chunk, self._Z)
            explained = whiten(self._factor, cross.mT).square().sum(dim=0) if with_variance else 0
            return self._process.mean + cross @ self._alpha, self._process.variance(chunk) - explained

        return streamed(condition, queries, ELEMENTS_PER_CHUNK // len(self._Z))
