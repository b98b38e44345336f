"""Factorising and inverting a batch of matrices, without making the host wait.

On a CPU, LAPACK takes a batch one matrix at a time, and is slow on small ones. Working on a panel of rows at
a time does most of the same arithmetic in batched products, which is up to twice as quick. A GPU's solvers
are slower still beside its products, so there each factor is inverted once, and all that follows is products.
"""

import math
import threading
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from sparsegp._data.graphs import Replays

# Rows of a panel: narrow where a batch shares the cost of each call, and wide where it does not.
_NARROW, _WIDE = 32, 80
# LAPACK is as quick on a batch below this size, and factorises matrices above this size as quickly.
_MIN_BATCH, _MAX_ROWS_IN_PANELS = 6, 256
# A GPU's routine for batches is the quicker only if they have a matrix for every so many rows.
_ROWS_PER_MATRIX = 350
# A GPU inverts a factor of up to the first size at once, and multiplies it out in strips of the second.
_LEAF, _STRIP = 128, 512


class Cholesky:
    """Overwrites the symmetric ``M`` (batch, n, n) with U, where M = Uᵀ U. Only its upper triangle counts.

    ``failed`` is not zero for a matrix that is not positive definite, whose other results are arbitrary.
    """

    def __init__(self, M: Tensor) -> None:
        self.U, (batch, n, _) = M, M.shape
        self._roots: dict[int, Tensor] = {}
        self._is_narrow = M.is_cpu and batch >= _MIN_BATCH and 2 * _NARROW < n <= _MAX_ROWS_IN_PANELS
        if self._is_narrow:
            self.failed = self._factorise_in_panels()
            return
        one_by_one = not M.is_cpu and 1 < batch < n / _ROWS_PER_MATRIX
        self.failed = torch.empty(batch, dtype=torch.int32, device=M.device)
        # The transpose is the column-major matrix that LAPACK factorises in place.
        for L, failed in zip(M.mT, self.failed, strict=True) if one_by_one else [(M.mT, self.failed)]:
            torch.linalg.cholesky_ex(L, out=(L, failed))

    def log_pivots(self) -> Tensor:
        """A row for each matrix, which sums to ½ log |M| in float64, or to NaN if M failed or held NaN."""
        pivots = self.U.diagonal(dim1=1, dim2=2).double().log()
        return pivots.masked_fill_(self.failed.bool()[:, None], math.nan)

    def matrix(self) -> Tensor:
        """M again."""
        U = self.U.triu()
        return U.mT @ U

    def whiten(self, rows: Tensor) -> Tensor:
        """``rows`` (batch, any, n) times U⁻¹."""
        if not rows.is_cpu:
            return torch.bmm(rows, self._whole_root)
        if not (self._is_narrow and rows.shape[1] > 1):
            return solve_triangular(self.U.mT, rows.mT, upper=False).mT
        out = torch.empty_like(rows)
        for panel in self._panels():
            done = slice(panel.start)
            out[..., panel] = rows[..., panel].baddbmm(
                out[..., done], self.U[:, done, panel], alpha=-1
            ) @ self._root(panel)
        return out

    def solve(self, whitened: Tensor) -> Tensor:
        """The rows that gave ``whitened``, times M⁻¹."""
        if not whitened.is_cpu:
            return torch.bmm(whitened, self._whole_root.mT)
        if not (self._is_narrow and whitened.shape[1] > 1):
            return solve_triangular(self.U, whitened.mT, upper=True).mT
        out = torch.empty_like(whitened)
        for panel in reversed(self._panels()):
            done = slice(panel.stop, None)
            rest = whitened[..., panel].baddbmm(out[..., done], self.U[:, panel, done].mT, alpha=-1)
            out[..., panel] = rest @ self._root(panel).mT
        return out

    def inverse(self, out: Tensor) -> Tensor:
        """M⁻¹, written into ``out``."""
        U, n = self.U, out.shape[1]
        if not U.is_cpu:
            return _multiply_out(self._whole_root, out)
        if n <= _MAX_ROWS_IN_PANELS and not self._is_narrow:
            U.diagonal(dim1=1, dim2=2).masked_fill_(self.failed.bool()[:, None], 1.0)  # A zero would raise.
            return torch.cholesky_inverse(U.mT, out=out.mT).mT
        for panel in reversed(self._panels()):  # Takahashi's recurrence.
            root, rest = self._root(panel), slice(panel.stop, n)
            corner = root @ root.mT
            if panel.stop < n:
                coupling = -root @ U[:, panel, rest]
                beside = coupling @ out[:, rest, rest]
                out[:, panel, rest], out[:, rest, panel] = beside, beside.mT
                corner.baddbmm_(beside, coupling.mT)
            out[:, panel, panel] = corner
        return out

    def _panels(self) -> list[slice]:
        n = self.U.shape[1]
        width = math.ceil(n / math.ceil(n / (_NARROW if self._is_narrow else _WIDE)))
        return [slice(start, min(n, start + width)) for start in range(0, n, width)]

    def _root(self, panel: slice) -> Tensor:
        """The inverse of a panel's part of the diagonal of U."""
        if panel.start not in self._roots:
            self._roots[panel.start] = _invert(self.U[:, panel, panel])
        return self._roots[panel.start]

    @cached_property
    def _whole_root(self) -> Tensor:
        """U⁻¹."""
        batch, n, _ = self.U.shape
        is_small = n <= 2 * (_LEAF if batch > 1 else _STRIP)
        return _invert(self.U) if is_small else _invert_by_halves(self.U)

    def _factorise_in_panels(self) -> Tensor:
        U, failures = self.U, []
        for panel in self._panels():
            start, width = panel.start, panel.stop - panel.start
            rows = U[:, panel, start:]
            if start:
                rows = torch.baddbmm(rows, U[:, :start, panel].mT, U[:, :start, start:], alpha=-1)
            L, failed = torch.linalg.cholesky_ex(rows[..., :width].mT)
            U[:, panel, panel] = L.mT
            if rows.shape[-1] > width:  # Threads slow a solve this small down, and speed a product up.
                U[:, panel, panel.stop :] = self._root(panel).mT @ rows[..., width:]
            failures.append(failed)
        return torch.stack(failures).amax(dim=0)


def _invert(U: Tensor) -> Tensor:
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

    (smallest := view_blocks(size)).copy_(_invert(smallest))
    for half in (size << level for level in range(n_levels)):
        pairs = view_blocks(2 * half)
        corner = pairs[..., :half, half:]
        torch.neg(pairs[..., :half, :half] @ corner @ pairs[..., half:, half:], out=corner)
    return root[:, :n, :n]


def _multiply_out(root: Tensor, out: Tensor) -> Tensor:
    """The upper triangular ``root`` times its transpose, in strips that skip most of its zeros."""
    for start in range(0, root.shape[1], _STRIP):
        strip, stop = slice(start, start + _STRIP), start + _STRIP
        torch.bmm(root[:, strip, start:], root[:, :stop, start:].mT, out=out[:, strip, :stop])
        if start:
            out[:, :start, strip] = out[:, strip, :start].mT
    return out


class Workspace(threading.local):
    """Reused N x N buffers for each thread. Fresh ones would page-fault, which costs as much as their use."""

    def __init__(self) -> None:
        self.replays = Replays()
        """Of the sweeps of sites, whose shapes are the same for every model."""
        self._buffers: dict[str, Tensor] = {}
        self._views: dict[tuple[str, int, int, torch.dtype], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def get(self, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
        """A (blocks, n, n) buffer for points ``like`` of shape (blocks, ..., n)."""
        blocks, n = like.shape[0], like.shape[-1]
        if not like.is_cpu:  # PyTorch reuses a GPU's memory by itself.
            return like.new_empty(blocks, n, n, dtype=dtype)
        if (key := (name, blocks, n, dtype)) not in self._views:
            size = blocks * n * n * dtype.itemsize
            if name not in self._buffers or len(self._buffers[name]) < size:
                self._buffers[name] = like.new_empty(size, dtype=torch.uint8)
                self._views.clear()
            self._views[key] = self._buffers[name][:size].view(dtype).view(blocks, n, n)
        return self._views[key]
