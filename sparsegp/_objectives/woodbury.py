"""Solving in weight space, for a covariance that is a few functions' and a diagonal."""

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular


class Woodbury:
    """M = Φ Φᵀ + D, with the methods of `Cholesky`, at a cost linear in the rows for all but `inverse`.

    ``features`` is Φ (batch, n, f) and ``noise`` the diagonal of D (batch, 1, n), both in float64.
    """

    def __init__(self, features: Tensor, noise: Tensor) -> None:
        self._scales = noise.rsqrt()
        self._scaled = features.mT * self._scales
        precision = self._scaled @ self._scaled.mT
        precision.diagonal(dim1=1, dim2=2).add_(1)
        self._root, self._failed = torch.linalg.cholesky_ex(precision)

    def log_pivots(self) -> Tensor:
        pivots = self._root.diagonal(dim1=1, dim2=2).log()
        pivots.masked_fill_(self._failed.bool()[:, None], math.nan)
        return torch.cat([-self._scales[:, 0].log(), pivots], dim=1)

    def whiten(self, rows: Tensor) -> Tensor:
        """The scaled residuals of the best weights, and then those weights. Their squares sum to rᵀ M⁻¹ r."""
        scaled = rows * self._scales
        half = solve_triangular(self._root, self._scaled @ scaled.mT, upper=False)
        weights = solve_triangular(self._root.mT, half, upper=True).mT
        return torch.cat([scaled.baddbmm(weights, self._scaled, alpha=-1), weights], dim=-1)

    def solve(self, whitened: Tensor) -> Tensor:
        return whitened[..., : self._scales.shape[-1]] * self._scales

    def inverse(self, out: Tensor) -> Tensor:
        half = (solve_triangular(self._root, self._scaled, upper=False) * self._scales).to(out.dtype)
        torch.bmm(half.mT, -half, out=out).diagonal(dim1=1, dim2=2).add_(self._scales[:, 0].square())
        return out

    def matrix(self) -> Tensor:
        features = self._scaled / self._scales
        return (features.mT @ features).add_(torch.diag_embed(self._scales[:, 0].pow(-2)))
