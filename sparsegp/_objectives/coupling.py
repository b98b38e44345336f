"""The coefficients of terms, which all blocks share: one small factor closes the sum over the blocks.

With B the blocks' own covariance and Φ the terms' functions, each scaled by its prior sd, Woodbury's identity
gives for M = B + Φ Φᵀ:

    A = I + Φᵀ B⁻¹ Φ = R Rᵀ,   u = A⁻¹ Φᵀ B⁻¹ r,   Q = B⁻¹ Φ R⁻ᵀ,   M⁻¹ = B⁻¹ − Q Qᵀ,   |M| = |B| |A|

The other locals follow those of `fused`.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.shards import total
from sparsegp._data.workers import map_batches
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.gaussian import sketch, sum_factor
from sparsegp._objectives.woodbury import Woodbury

# A smaller prior sd changes nothing, and its products would be subnormal in float32, which is slow.
_LEAST_SCALE = 1e-12

Solver = Cholesky | Woodbury


class SharedTerms(NamedTuple):
    """``bases`` has the functions on each chunk, (blocks, features, n). All processes have ``n_rows``."""

    bases: list[Tensor]
    variances: Tensor
    n_rows: int
    distributed: bool


class SharedCoefficients:
    """Their posterior, from each chunk's whitened functions and residuals. u has a row for each response."""

    def __init__(self, terms: SharedTerms, bases: Sequence[Tensor], residuals: Sequence[Tensor]) -> None:
        def multiply(pair: tuple[Tensor, Tensor]) -> Tensor:
            both = torch.cat(pair, dim=1).transpose(0, 1).flatten(1).double()
            return both @ both.mT

        self.terms, self.scales = terms, torch.threshold(terms.variances.sqrt(), _LEAST_SCALE, 0.0)
        parts = map_batches(multiply, zip(bases, residuals, strict=True))
        gram = total(reduce(torch.add, parts), terms.distributed)
        size = len(self.scales)
        A = gram[:size, :size] * self.scales * self.scales[:, None]
        A.diagonal().add_(1)
        self._cholesky = cholesky = Cholesky(A[None])
        self.u = cholesky.solve(cholesky.whiten((gram[size:, :size] * self.scales)[None]))[0]
        self.sums = torch.stack([self.u.square().sum(), len(self.u) * cholesky.log_pivots().sum()])
        """Their part in `Solved.sums`, for the whole table."""

    @cached_property
    def root(self) -> Tensor:
        """R⁻¹."""
        identity = torch.eye(len(self.scales), dtype=self.u.dtype, device=self.u.device)
        return self._cholesky.whiten(identity[None])[0].mT

    def gradient(self, precision: Tensor) -> Tensor:
        """2 ∂L by each function's variance, where ``precision`` is 1 / s²."""
        by_log = (1 - self.root.square().sum(dim=0) - self.u.square() * precision).sum(dim=0)
        return torch.where(self.scales > 0, by_log / self.terms.variances, 0.0)

    def information(self, crossed: Tensor, slopes: Tensor) -> Tensor:
        """What takes V B⁻¹ Vᵀ to the products in M⁻¹, from ``crossed``: V Q over this process's rows.

        V lacks these terms. It has some rows for each row of a `sketch`, the last of which are for the
        parameters in which their variances have ``slopes``.
        """
        moves = torch.where(self.scales > 0, slopes * sketch(self.u)[:, None] / self.terms.variances, 0.0)
        moves = torch.nn.functional.pad(moves, (0, 0, len(crossed) // len(moves) - len(slopes), 0)).flatten(
            0, 1
        )
        apart = total(crossed, self.terms.distributed) - moves @ self.root.mT
        return moves @ moves.mT - apart @ apart.mT


class Coupling(NamedTuple):
    """What ties one chunk to the others."""

    coefficients: SharedCoefficients
    basis: Tensor
    whitened: Tensor
    """The chunk's functions, and those whitened by its blocks."""

    @property
    def share(self) -> float:
        """Of all the rows. Each chunk counts this share of the coefficients' part in a sum."""
        return len(self.basis) * self.basis.shape[-1] / self.coefficients.terms.n_rows


class Solved:
    """One chunk's ``residual`` (blocks, responses, n), given the factor of its blocks' own covariance.

    If it has a ``coupling``, the residual is what the shared terms' posterior mean leaves.
    """

    def __init__(
        self, solver: Solver, residual: Tensor, whitened: Tensor, coupling: Coupling | None = None
    ) -> None:
        self.solver, self.residual, self.whitened, self.coupling = solver, residual, whitened, coupling

    def sums(self, n_points: int = 1) -> Tensor:
        """`sum_factor`, with any share in the coefficients' part."""
        sums = sum_factor(self.whitened, self.solver.log_pivots(), n_points)
        return sums if self.coupling is None else sums + self.coupling.share * self.coupling.coefficients.sums

    def weights(self) -> Tensor:
        """a = M⁻¹ r, as a row for each block."""
        return self.solver.solve(self.whitened).to(self.residual.dtype)

    @cached_property
    def spread(self) -> Tensor | None:
        """Qᵀ, of shape (blocks, features, n), if the chunk has a coupling."""
        if self.coupling is None:
            return None
        coefficients, solved = self.coupling.coefficients, self.solver.solve(self.coupling.whitened)
        return ((coefficients.root * coefficients.scales).to(solved.dtype) @ solved).to(self.residual.dtype)

    def inverse(self, out: Tensor) -> Tensor:
        """The blocks on the diagonal of M⁻¹, written into ``out``."""
        inverse = self.solver.inverse(out)
        return inverse if self.spread is None else inverse.baddbmm_(self.spread.mT, self.spread, alpha=-1)


def solve_together(
    solvers: Sequence[Solver], residuals: Sequence[Tensor], terms: SharedTerms | None
) -> list[Solved]:
    """Solve for the residuals of chunks that share any ``terms``. Those must be all of this process's."""
    whitened = [solver.whiten(residual) for solver, residual in zip(solvers, residuals, strict=True)]
    if terms is None:
        return list(map(Solved, solvers, residuals, whitened))
    bases = map_batches(lambda pair: pair[0].whiten(pair[1]), zip(solvers, terms.bases, strict=True))
    coefficients = SharedCoefficients(terms, bases, whitened)
    mean = coefficients.u * coefficients.scales
    return [
        Solved(
            solver,
            residual - mean.to(basis.dtype) @ basis,
            own - mean.to(own.dtype) @ white,
            Coupling(coefficients, basis, white),
        )
        for solver, residual, own, basis, white in zip(
            solvers, residuals, whitened, terms.bases, bases, strict=True
        )
    ]
