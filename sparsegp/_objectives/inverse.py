"""Inverting a batch of matrices from their Cholesky factors."""

import torch
from torch import Tensor

_PANEL = 64


def invert(cholesky: Tensor, out: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ for lower factors L of shape (batch, n, n), written into ``out``.

    LAPACK inverts a batch one matrix at a time. Takahashi's recurrence does the same arithmetic in batched
    products, a panel of columns at a time from the last, which keeps several cores busy.
    """
    batch, n, _ = cholesky.shape
    if batch == 1 or n <= 2 * _PANEL or cholesky.device.type != "cpu":
        return torch.cholesky_inverse(cholesky, out=out.mT).mT
    identity = torch.eye(_PANEL, dtype=out.dtype, device=out.device)
    for stop in range(n, 0, -_PANEL):
        panel, width = slice(max(0, stop - _PANEL), stop), min(stop, _PANEL)
        root = torch.linalg.solve_triangular(cholesky[:, panel, panel], identity[:width, :width], upper=False)
        coupling = cholesky[:, stop:, panel] @ root.neg_()
        below = out[:, stop:, stop:] @ coupling
        out[:, stop:, panel], out[:, panel, stop:] = below, below.mT
        out[:, panel, panel] = (root.mT @ root).baddbmm_(coupling.mT, below)
    return out
