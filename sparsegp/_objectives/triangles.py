"""Inverting and multiplying batches of upper triangular matrices, in products where those are quicker."""

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular

# The rows of the smallest blocks that are inverted, and of a strip of a product. Fewer cost more calls.
_LEAF, _STRIP = 128, 512


def invert_triangle(U: Tensor) -> Tensor:
    batch, n, _ = U.shape
    return _solve(U) if n <= 2 * (_LEAF if batch > 1 else _STRIP) else _invert_by_halves(U)


def multiply_out(root: Tensor, out: Tensor) -> Tensor:
    """``root`` times its transpose, in strips that skip most of its zeros."""
    for start in range(0, root.shape[1], _STRIP):
        strip, stop = slice(start, start + _STRIP), start + _STRIP
        torch.bmm(root[:, strip, start:], root[:, :stop, start:].mT, out=out[:, strip, :stop])
        if start:
            out[:, :start, strip] = out[:, strip, :start].mT
    return out


def _solve(U: Tensor) -> Tensor:
    """Solving from the right is about twice as quick."""
    return solve_triangular(U, torch.eye(U.shape[-1], dtype=U.dtype, device=U.device), upper=True, left=False)


def _invert_by_halves(U: Tensor) -> Tensor:
    """Invert small blocks of the diagonal in one batch, and then join them in pairs until one is left."""
    batch, n, _ = U.shape
    n_levels = math.ceil(math.log2(n / _LEAF))
    size = 8 * math.ceil(n / 8 / 2**n_levels)  # Aligned products are quicker.
    root = U.new_zeros(batch, size << n_levels, size << n_levels)
    root.diagonal(dim1=1, dim2=2).fill_(1)
    root[:, :n, :n] = U

    def view_blocks(size: int) -> Tensor:
        grid = root.unflatten(2, (-1, size)).unflatten(1, (-1, size))
        return grid.diagonal(dim1=1, dim2=3).movedim(-1, 1)

    (smallest := view_blocks(size)).copy_(_solve(smallest))
    for half in (size << level for level in range(n_levels)):
        pairs = view_blocks(2 * half)
        corner = pairs[..., :half, half:]
        torch.neg(pairs[..., :half, :half] @ corner @ pairs[..., half:, half:], out=corner)
    return root[:, :n, :n]
