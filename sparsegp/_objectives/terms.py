"""A term's part in the fused likelihood. The locals follow those of `fused`."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparsegp._model.terms import Term


@dataclass(frozen=True)
class TermOnRows:
    """``bases`` has the term's functions on each chunk, (blocks, n, features), and ``span`` its place in θ.

    That place holds its weights, if it has any to fit, and then its shared parameters.
    """

    term: Term
    bases: list[Tensor]
    span: slice

    def at(self, theta: Tensor) -> "TermAt":
        term, own = self.term, theta[self.span]
        fitted, shared = own.split([len(own) - len(term.bounds), len(term.bounds)])
        weights = own.new_ones(len(term.columns)) if term.columns else fitted
        variances = term.variances(weights, shared)
        by_shared = (variances[..., None] * own.new_tensor(term.spectrum)).flatten(0, 1)
        if term.columns:
            return TermAt(self, variances.flatten(), by_shared)
        slopes = 2 * weights[:, None] * term.variances(torch.ones_like(weights), shared)
        by_weight = torch.diag_embed(slopes.mT).transpose(0, 1).flatten(0, 1)
        return TermAt(self, variances.flatten(), torch.cat([by_weight, by_shared], dim=1))


@dataclass(frozen=True)
class TermAt:
    """The variance of each feature's coefficient, and its derivatives in the term's parameters."""

    rows: TermOnRows
    variances: Tensor
    jacobian: Tensor

    def over(self, signal: Tensor) -> Self:
        """In the units of M."""
        return type(self)(self.rows, self.variances / signal, self.jacobian / signal)

    def add_to(self, M: Tensor, chunk: int) -> None:
        basis = self.rows.bases[chunk].to(M.dtype)
        scaled = basis * self.variances.to(M.dtype)
        if self.rows.term.is_noise:
            M.diagonal(dim1=-2, dim2=-1).add_((scaled * basis).sum(dim=-1))
        else:
            M.baddbmm_(scaled, basis.mT)

    def gradient(self, W: Tensor, chunk: int) -> Tensor:
        """∂L by the log of the whole term's variance, and then by each of its parameters."""
        basis = self.rows.bases[chunk].to(W.dtype)
        weighted = W.diagonal(dim1=-2, dim2=-1)[..., None] * basis if self.rows.term.is_noise else W @ basis
        return 0.5 * (weighted * basis).sum(dim=(0, 1)).double() @ self._derivatives()

    def products(self, a: Tensor, chunk: int) -> Tensor:
        """∂M a, for the same derivatives."""
        basis, derivatives = self.rows.bases[chunk].to(a.dtype), self._derivatives().to(a.dtype)
        if self.rows.term.is_noise:
            return a * (basis.square() @ derivatives)
        return basis @ (derivatives * (basis.mT @ a))

    def _derivatives(self) -> Tensor:
        return torch.column_stack([self.variances, self.jacobian])
