"""The Gaussian negative log likelihood by Cholesky, with a cheap backward pass."""

import math
from typing import Any

import torch
from torch import Tensor


class _NegativeLogLikelihood(torch.autograd.Function):
    """Autograd through a Cholesky factor costs several times more than the one inverse that suffices."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residual: Tensor) -> Tensor:
        cholesky, failed = torch.linalg.cholesky_ex(covariance)
        diagonal = cholesky.diagonal(dim1=-2, dim2=-1)
        diagonal.masked_fill_((failed != 0)[..., None], 1.0)  # The inverse would raise on a zero pivot.
        whitened = torch.linalg.solve_triangular(cholesky, residual[..., None], upper=False)
        ctx.save_for_backward(cholesky, whitened)
        values = 0.5 * whitened.double().square().sum(dim=(-2, -1)) + diagonal.double().log().sum(dim=-1)
        return torch.where((failed == 0) & values.isfinite(), values, math.inf)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, Tensor]:
        cholesky, whitened = ctx.saved_tensors
        weight = weight.to(cholesky.dtype)[..., None, None]
        alpha = torch.linalg.solve_triangular(cholesky.mT, whitened, upper=True)
        W = torch.cholesky_inverse(cholesky).mT.addcmul_(alpha, alpha.mT, value=-1).mul_(0.5 * weight)
        return W, (weight * alpha)[..., 0]


def negative_log_likelihood(covariance: Tensor, residual: Tensor) -> Tensor:
    """½ rᵀK⁻¹r + ½ log|K| for each matrix of a batch, in float64. Infinite where K fails to factorise."""
    batch = torch.broadcast_shapes(covariance.shape[:-2], residual.shape[:-1])
    values: Tensor = _NegativeLogLikelihood.apply(
        covariance.expand(*batch, -1, -1), residual.expand(*batch, -1)
    )
    return values
