"""The exact GP posterior."""

import torch
from torch import Tensor

from sparsegp._objectives.memory import check_exact_fits
from sparsegp._posterior.process import ELEMENTS_PER_CHUNK, Process, whiten


def check_exact_prediction_fits(n_rows: int, device: torch.device) -> None:
    check_exact_fits(n_rows, device, n_matrices=2, instead='use predictor="neighbours" or "patchwork"')


class ExactPosterior:
    def __init__(self, process: Process, Z: Tensor, y: Tensor) -> None:
        check_exact_prediction_fits(len(Z), Z.device)
        self._process, self._Z, self._factor = process, Z, process.factor(Z)
        whitened = whiten(self._factor, (y - process.mean)[:, None])
        self._alpha = torch.linalg.solve_triangular(self._factor.mT, whitened, upper=True)[:, 0]

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        process, means, explained = self._process, [], []
        for chunk in queries.split(max(1, ELEMENTS_PER_CHUNK // len(self._Z))):
            cross = process.covariance(chunk, self._Z)
            means.append(cross @ self._alpha)
            explained.append(
                whiten(self._factor, cross.mT).square().sum(dim=0) if with_variance else means[-1] * 0
            )
        return process.mean + torch.cat(means), process.variance - torch.cat(explained)
