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
    return n_columns * len(term.spectrum) <= _MAX_SHARED


class TermOnRows(NamedTuple):
    """``bases`` has the term's functions on each chunk, of shape (blocks, n, features)."""

    term: Term
    bases: list[Tensor]


class Features:
    """The functions of all the terms side by side, so that one product serves all.

    First come those that are part of a block's own covariance, and then those whose coefficients all blocks
    share. A table that is not ``in_blocks`` has none of those. ``weights`` has a row of places in θ for each
    term without columns of its own, and the terms' shared parameters follow each other from ``start``.
    """

    def __init__(self, terms: Sequence[TermOnRows], weights: np.ndarray, start: int, in_blocks: bool) -> None:
        found, rows = [], iter(weights)
        for term, bases in terms:
            own = np.zeros(0, int) if term.columns else next(rows)
            is_shared = in_blocks and can_share(term, len(term.columns or own))
            found.append((is_shared, term, bases, own, np.arange(start, start := start + len(term.bounds))))
        self._terms = sorted(found, key=lambda each: each[0])
        self._spectra = [np.array(term.spectrum) for _, term, *_ in self._terms]
        self.places = np.concatenate([own for each in self._terms for own in each[3:]])
        """In θ, of the parameters in which `variances` has slopes."""
        self.log_variances = [int(own[0]) for _, term, _, _, own in found if term.columns and term.bounds]
        self.n_own, self.n_shared = (
            sum(bases[0].shape[-1] for is_shared, _, bases, *_ in found if is_shared == kind)
            for kind in (False, True)
        )
        self.shared = slice(self.n_own, None)
        self._cast: dict[tuple[int, torch.dtype], tuple[Tensor, ...]] = {}

    def variances(self, theta: np.ndarray, least: float) -> np.ndarray:
        """A row for each feature: its coefficient's variance, and that one's slopes in the parameters.

        Shared features are dear, so those in the tail of a spectrum get zeros if it is below ``least``.
        """
        result, row, column = np.zeros((self.n_own + self.n_shared, 1 + len(self.places))), 0, 1
        for (is_shared, term, _, of_weights, shared), spectrum in zip(
            self._terms, self._spectra, strict=True
        ):
            weights = np.ones(len(term.columns)) if term.columns else theta[of_weights]
            each = np.exp((spectrum * theta[shared]).sum(axis=1))
            own = result[row : (row := row + len(weights) * len(each))].reshape(len(weights), len(each), -1)
            own[..., 0], inputs = weights[:, None] ** 2 * each, np.arange(len(of_weights))
            own[inputs, :, column + inputs] = 2 * theta[of_weights, None] * each
            column += len(inputs) + len(shared)
            own[..., column - len(shared) : column] = own[..., :1] * spectrum
            if is_shared:
                own[(own[..., 0] < least) & (each < _TAIL * each[0])] = 0
        return result

    def add_to(self, M: Tensor, chunk: int, variances: Tensor) -> None:
        """``M`` has the blocks of each row of ``variances`` in turn."""
        basis = self.split(chunk, M.dtype)[0]
        for own, each in zip(M.chunk(len(variances)), variances.to(M.dtype), strict=True):
            if self.n_own:
                own.baddbmm_(basis.mT * each[: self.n_own], basis)

    def scale(self, chunk: int, variances: Tensor) -> Tensor:
        """What `add_to` adds, as Φ of shape (points, blocks, n, features)."""
        return self.split(chunk, variances.dtype)[0].mT * variances[:, None, None, : self.n_own].sqrt()

    def gradient(self, W: Tensor, chunk: int) -> Tensor:
        """2 ∂L by the variance of each feature that `add_to` adds."""
        basis = self.split(chunk, W.dtype)[0].mT
        return (W @ basis).mul_(basis).sum(dim=(0, 1))

    def products(self, a: Tensor, chunk: int, derivatives: Tensor) -> Tensor:
        """∂M a of the same features, for each row of ``derivatives``, which is `variances` transposed."""
        basis = self.split(chunk, a.dtype)[0]
        return (derivatives[:, : self.n_own].to(a.dtype) * (a @ basis.mT)) @ basis

    def split(self, chunk: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """A block's own functions and the shared ones, each of shape (blocks, features, n)."""
        if (chunk, dtype) not in self._cast:
            parts = [bases[chunk].mT.to(dtype) for _, _, bases, *_ in self._terms]
            self._cast[chunk, dtype] = torch.cat(parts, dim=1).split([self.n_own, self.n_shared], dim=1)
        return self._cast[chunk, dtype]
