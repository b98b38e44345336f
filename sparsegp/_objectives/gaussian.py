"""The Gaussian negative log likelihood, from a Cholesky factor."""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import fast_dtype
from sparsegp._objectives.cholesky import Cholesky

Array = TypeVar("Array", np.ndarray, Tensor)

# The rows of a sketch: time, against noise in the curvature.
_SKETCHED = 4


def sum_factor(whitened: Tensor, log_pivots: Tensor, n_points: int) -> Tensor:
    """For each point, rᵀ M⁻¹ r and ½ log |M| over its blocks and responses. The second is NaN if M failed."""
    sums = torch.stack([whitened.double().square(), log_pivots[:, None].expand_as(whitened)])
    return sums.view(2, n_points, -1).sum(dim=-1).mT


def sketch(responses: Tensor) -> Tensor:
    """A few sums of the rows of ``responses``. If those are uncorrelated, they hold the same information."""
    if (count := responses.shape[-2]) <= _SKETCHED:
        return responses
    padded = torch.nn.functional.pad(responses, (0, 0, 0, -count % _SKETCHED))
    return padded.unflatten(-2, (-1, _SKETCHED)).sum(dim=-3)


def gaussian_loss(sums: Array, n_rows: int = 0, log_signal: Array | float = 0.0) -> Array:
    """L = ½ rᵀK⁻¹r + ½ log |K| for K = s² M, from `sum_factor`."""
    return (sums[..., 0] * math.e**-log_signal + n_rows * log_signal) / 2 + sums[..., 1]


class _NegativeLogLikelihood(torch.autograd.Function):
    """Autograd through a Cholesky factor costs several times more than the one inverse that suffices."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residual: Tensor) -> Tensor:
        dtype = torch.promote_types(covariance.dtype, fast_dtype(covariance.device))
        ctx.cholesky = cholesky = Cholesky(covariance.to(dtype, copy=True).contiguous())
        ctx.whitened = whitened = cholesky.whiten(residual.to(dtype))
        losses = gaussian_loss(sum_factor(whitened, cholesky.log_pivots(), len(residual)))
        return losses.nan_to_num(math.inf, math.inf, math.inf)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, Tensor]:
        alpha, W = ctx.cholesky.solve(ctx.whitened), ctx.cholesky.inverse(torch.empty_like(ctx.cholesky.U))
        weight = weight.to(W.dtype)[:, None, None]
        return W.addcmul_(alpha.mT, alpha, value=-1).mul_(0.5 * weight), weight * alpha


def negative_log_likelihood(covariance: Tensor, residual: Tensor) -> Tensor:
    """L for each matrix of a batch, in float64, with a derivative. Infinite where K fails to factorise."""
    batch, n = np.broadcast_shapes(covariance.shape[:-2], residual.shape[:-1]), residual.shape[-1]
    losses: Tensor = _NegativeLogLikelihood.apply(
        covariance.expand(*batch, n, n).reshape(-1, n, n), residual.expand(*batch, n).reshape(-1, 1, n)
    )
    return losses.view(batch)
