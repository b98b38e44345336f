"""The joint distribution of new rows: their covariance, and draws from it."""

import math

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.memory import check_exact_fits
from sparsegp._posterior.draws import root_of
from sparsegp._solution.predictions import latent, unwarped_moments
from sparsegp._solution.queries import Queries
from sparsegp._solution.solution import Solution

# The most that are held at once, which is while an eigendecomposition mends rounding.
_MATRICES = 6


class Joint:
    """The model's own target is normal at the queries. Each row's moments are those of `predictions`."""

    def __init__(self, queries: Queries, predictor: str) -> None:
        self._solution = solution = queries.solution
        what, instead = "a covariance or a joint sample of", "ask for fewer rows of X at once"
        check_exact_fits(len(queries), solution.X.device, n_matrices=_MATRICES, what=what, instead=instead)
        inputs = queries.whole()
        self._centre, _, self._scale = latent(solution, inputs, predictor, with_variance=True)
        self._mean, self._std = unwarped_moments(solution, self._centre, self._scale)
        # With nothing selected, `unwarped_moments` are those of the rows themselves, whatever the warp.
        self._warp = solution.warp if solution.selected else None
        self._root = root_of(_correlation(solution, inputs, predictor, self._scale))
        self._root /= self._root.norm(dim=1, keepdim=True)

    @property
    def mean(self) -> np.ndarray:
        scaling = self._solution.scaling
        return scaling.y_mean + scaling.y_scale * self._mean.cpu().numpy()

    def covariance(self) -> np.ndarray:
        matrix = self._root @ self._root.mT
        if self._warp is None:
            matrix.mul_(self._std).mul_(self._std[:, None])
        else:
            matrix = self._warp.covariance(self._centre, self._scale, matrix)
        # Gross errors strike each row alone, so they widen only the diagonal.
        matrix.diagonal().copy_((self._solution.spread.widening * self._std).square())
        return (matrix + matrix.mT).mul_(self._solution.scaling.y_scale**2 / 2).cpu().numpy()

    def samples(self, count: int, random: np.random.RandomState) -> np.ndarray:
        """Of shape (rows, count). NumPy draws the numbers, so that a seed means the same on any device."""
        normals = torch.from_numpy(random.standard_normal((count, 2, len(self._mean)))).to(self._mean)
        shared, own = normals[:, 0] @ self._root.mT, normals[:, 1]
        if self._warp is None:
            values = self._mean + self._std * shared
        else:
            values = self._warp.inverse(self._centre + self._scale * shared)
        values += math.sqrt(self._solution.spread.widening**2 - 1) * self._std * own
        scaling = self._solution.scaling
        return scaling.y_mean + scaling.y_scale * values.mT.cpu().numpy()


def _correlation(solution: Solution, inputs: Tensor, predictor: str, std: Tensor) -> Tensor:
    """Rows share the doubt in the function and in the mean. The rest of ``std`` is each row's own."""
    if solution.selected:
        matrix = solution.hot_deck.covariance(
            inputs, lambda points: solution.standardised_covariance(points, predictor)
        )
    else:
        matrix = inputs.new_zeros(len(inputs), len(inputs))
    matrix.add_(solution.spread.mean_variance).mul_(solution.spread.inflation)
    # A few draws for a gap may hold more doubt than all of them do.
    scale = std.maximum(matrix.diagonal().clamp_min(1e-300).sqrt())
    return matrix.div_(scale).div_(scale[:, None]).fill_diagonal_(1)
