"""The terms' part in the fused likelihood. The locals follow those of `fused`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.terms import Term

# Sharing costs the square of the functions for each row. This many are the curves of 48 inputs.
_MAX_SHARED = 1200
# A function may be left out only if its variance is below this share of its input's largest. Each input then
# keeps enough of them to show what it would gain by growing.
_TAIL = 0.02


def can_share(term: Term, n_columns: int) -> bool:
    """Whether blocks can share the coefficients of ``term`` on this many columns."""
    return not term.is_noise and n_columns * len(term.spectrum) <= _MAX_SHARED


class TermOnRows(NamedTuple):
    """``bases`` has the term's functions on each chunk, (blocks, n, features), and ``span`` its place in θ.

    That place holds its weights, if it has any to fit, and then its shared parameters.
    """

    term: Term
    bases: list[Tensor]
    span: slice


class Features:
    """The functions of all the terms side by side, so that one product serves all.

    First come those that are part of a block's own covariance, then those of noise terms, and last those
    whose coefficients all blocks share. A table that is not ``in_blocks`` has none of the last kind.
    """

    def __init__(self, terms: Sequence[TermOnRows], in_blocks: bool) -> None:
        def find_kind(each: TermOnRows) -> int:
            n_columns = each.bases[0].shape[-1] // len(each.term.spectrum)
            return 2 if in_blocks and can_share(each.term, n_columns) else int(each.term.is_noise)

        self.first, self._terms = terms[0].span.start, sorted(terms, key=find_kind)
        self._spectra = [np.array(each.term.spectrum) for each in self._terms]
        self._sizes = [
            sum(each.bases[0].shape[-1] for each in terms if find_kind(each) == i) for i in range(3)
        ]
        self.n_own, n_noises, self.n_shared = self._sizes
        self._own, self._noises = slice(self.n_own), slice(self.n_own, self.n_own + n_noises)
        self.shared = slice(self._noises.stop, None)
        self._cast: dict[tuple[int, torch.dtype], tuple[Tensor, ...]] = {}

    def variances(self, theta: np.ndarray, least: float) -> np.ndarray:
        """A row for each feature: its coefficient's variance, and that one's slopes in the parameters.

        Shared features are dear, so those in the tail of a spectrum get zeros if it is below ``least``.
        """
        result, start = np.zeros((sum(self._sizes), 1 + len(theta) - self.first)), 0
        for (term, _, span), spectrum in zip(self._terms, self._spectra, strict=True):
            shared = span.stop - len(term.bounds)
            weights = np.ones(len(term.columns)) if term.columns else theta[span.start : shared]
            each = np.exp((spectrum * theta[shared : span.stop]).sum(axis=1))
            own = result[start : (start := start + len(weights) * len(each))].reshape(
                len(weights), len(each), -1
            )
            own[..., 0], offset = weights[:, None] ** 2 * each, 1 - self.first
            own[..., shared + offset : span.stop + offset] = own[..., :1] * spectrum
            if not term.columns:
                inputs = np.arange(len(weights))
                own[inputs, :, span.start + offset + inputs] = 2 * weights[:, None] * each
            if start > self.shared.start:
                own[(own[..., 0] < least) & (each < _TAIL * each[0])] = 0
        return result

    def add_to(self, M: Tensor, chunk: int, variances: Tensor) -> None:
        """``M`` has the blocks of each row of ``variances`` in turn."""
        basis, noises = self._basis(chunk, M.dtype)
        for own, each in zip(M.chunk(len(variances)), variances.to(M.dtype), strict=True):
            if self.n_own:
                own.baddbmm_(basis * each[self._own], basis.mT)
            if noises is not None:
                own.diagonal(dim1=1, dim2=2).add_(noises @ each[self._noises])

    def scale(self, chunk: int, variances: Tensor) -> tuple[Tensor, Tensor | float]:
        """What `add_to` adds, as Φ (points, blocks, n, features) and a row of noise variances."""
        basis, noises = self._basis(chunk, variances.dtype)
        own = variances[:, None, None]
        noise = 0.0 if noises is None else own[..., self._noises] @ noises.mT
        return basis * own[..., self._own].sqrt(), noise

    def gradient(self, W: Tensor, chunk: int) -> Tensor:
        """2 ∂L by the variance of each feature that `add_to` adds."""
        basis, noises = self._basis(chunk, W.dtype)
        sums = (W @ basis).mul_(basis).sum(dim=(0, 1))
        if noises is None:
            return sums
        return torch.cat([sums, (W.diagonal(dim1=1, dim2=2)[..., None] * noises).sum(dim=(0, 1))])

    def products(self, a: Tensor, chunk: int, derivatives: Tensor) -> Tensor:
        """∂M a of the same features, for each row of ``derivatives``, which is `variances` transposed."""
        (basis, noises), derivatives = self._basis(chunk, a.dtype), derivatives.to(a.dtype)
        products = (derivatives[:, self._own] * (a @ basis)) @ basis.mT
        return products if noises is None else products + a * (derivatives[:, self._noises] @ noises.mT)

    def shared_basis(self, chunk: int, dtype: torch.dtype) -> Tensor:
        """Of shape (blocks, features, n)."""
        return self._split(chunk, dtype)[2]

    def _basis(self, chunk: int, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """The functions whose coefficients are a block's own, and the squares of those of any noise terms."""
        own, noises, _ = self._split(chunk, dtype)
        return own.mT, noises.mT.square() if noises.shape[1] else None

    def _split(self, chunk: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
        if (chunk, dtype) not in self._cast:
            parts = [each.bases[chunk].mT.to(dtype) for each in self._terms]
            self._cast[chunk, dtype] = torch.cat(parts, dim=1).split(self._sizes, dim=1)
        return self._cast[chunk, dtype]
