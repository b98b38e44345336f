"""Factorising and inverting a batch of matrices, without making the host wait.

On a CPU, LAPACK takes a batch one matrix at a time, and is slow on small ones. Working on a panel of rows at
a time does most of the same arithmetic in batched products, which is up to twice as quick. A GPU's solvers
are slower still beside its products, so there each factor is inverted once, and all that follows is products.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from sparsegp._objectives.triangles import invert_triangle, multiply_out

# Rows of a panel: narrow where a batch shares the cost of each call, and wide where it does not.
_NARROW, _WIDE = 32, 80
# LAPACK is as quick on a batch below this size, and factorises matrices above this size as quickly.
_MIN_BATCH, _MAX_ROWS_IN_PANELS = 6, 256
# A GPU's routine for batches is the quicker only if they have a matrix for every so many rows.
_ROWS_PER_MATRIX = 350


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
            return multiply_out(self._whole_root, out)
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
            self._roots[panel.start] = invert_triangle(self.U[:, panel, panel])
        return self._roots[panel.start]

    @cached_property
    def _whole_root(self) -> Tensor:
        """U⁻¹."""
        return invert_triangle(self.U)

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
