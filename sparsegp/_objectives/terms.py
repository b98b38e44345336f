"""The terms' part in the fused likelihood. The locals follow those of `fused`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.terms import Term


class TermOnRows(NamedTuple):
    """``bases`` has the term's functions on each chunk, (blocks, n, features), and ``span`` its place in θ.

    That place holds its weights, if it has any to fit, and then its shared parameters.
    """

    term: Term
    bases: list[Tensor]
    span: slice


class Features:
    """The functions of all the terms side by side, so that one product serves all. Noise terms go last."""

    def __init__(self, terms: Sequence[TermOnRows]) -> None:
        self.first = terms[0].span.start
        self._terms = sorted(terms, key=lambda each: each.term.is_noise)
        self._spectra = [np.array(each.term.spectrum) for each in self._terms]
        self.n_shared = sum(each.bases[0].shape[-1] for each in terms if not each.term.is_noise)
        self._n_features = sum(each.bases[0].shape[-1] for each in terms)
        self._cast: dict[tuple[int, torch.dtype], Tensor] = {}

    def variances(self, theta: np.ndarray) -> np.ndarray:
        """A row for each feature: its coefficient's variance, and that one's slopes in the parameters."""
        result, start = np.zeros((self._n_features, 1 + len(theta) - self.first)), 0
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
        return result

    def add_to(self, M: Tensor, chunk: int, variances: Tensor) -> None:
        """``M`` has the blocks of each row of ``variances`` in turn."""
        shared, noises = self._basis(chunk, M.dtype)
        for own, each in zip(M.chunk(len(variances)), variances, strict=True):
            own.baddbmm_(shared * each[: self.n_shared], shared.mT)
            if noises is not None:
                own.diagonal(dim1=1, dim2=2).add_(noises @ each[self.n_shared :])

    def scale(self, chunk: int, variances: Tensor) -> tuple[Tensor, Tensor | float]:
        """What `add_to` adds, as Φ (points, blocks, n, features) and a row of noise variances."""
        shared, noises = self._basis(chunk, variances.dtype)
        own = variances[:, None, None]
        noise = 0.0 if noises is None else own[..., self.n_shared :] @ noises.mT
        return shared * own[..., : self.n_shared].sqrt(), noise

    def gradient(self, W: Tensor, chunk: int) -> Tensor:
        """2 ∂L by each feature's variance."""
        shared, noises = self._basis(chunk, W.dtype)
        sums = (W @ shared).mul_(shared).sum(dim=(0, 1))
        if noises is None:
            return sums
        return torch.cat([sums, (W.diagonal(dim1=1, dim2=2)[..., None] * noises).sum(dim=(0, 1))])

    def products(self, a: Tensor, chunk: int, derivatives: Tensor) -> Tensor:
        """∂M a, for each row of ``derivatives``, which is `variances` transposed."""
        shared, noises = self._basis(chunk, a.dtype)
        products = (derivatives[:, : self.n_shared] * (a @ shared)) @ shared.mT
        return products if noises is None else products + a * (derivatives[:, self.n_shared :] @ noises.mT)

    def _basis(self, chunk: int, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """The functions whose coefficients rows share, and the squares of any others."""
        if (chunk, dtype) not in self._cast:
            parts = [each.bases[chunk].mT.to(dtype) for each in self._terms]
            self._cast[chunk, dtype] = torch.cat(parts, dim=1).mT
        basis = self._cast[chunk, dtype]
        if self.n_shared == self._n_features:
            return basis, None
        return basis[..., : self.n_shared], basis[..., self.n_shared :].square()
