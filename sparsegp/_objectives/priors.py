"""A normal prior on an objective's parameters, and the logarithms that such a prior is often for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from sparsegp._model.parameters import Block
from sparsegp._objectives.base import Evaluation, Objective, evaluate_through

_TINY = np.finfo(np.float32).tiny


class Prior(NamedTuple):
    """A normal density on θ, without its constant. A coordinate of zero precision has a flat prior."""

    centre: np.ndarray
    precision: np.ndarray
    is_of_log: np.ndarray | bool = False
    """Marks the coordinates whose density is that of log |θ|."""

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> Self | None:
        """The prior of these blocks' values, or None if none of them has one."""
        if not any(block.prior for block in blocks):
            return None
        centre, variances, is_of_log = np.array(
            [block.prior or (0, math.inf, False) for block in blocks for _ in block.bounds]
        ).T
        return cls(centre, np.diag(1 / variances), is_of_log > 0)

    def offsets(self, thetas: np.ndarray) -> np.ndarray:
        return np.where(self.is_of_log, np.log(np.abs(thetas) + _TINY), thetas) - self.centre

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        """The negative log density at each row of ``thetas``."""
        offsets = self.offsets(thetas)
        return np.asarray(np.einsum("ai,ij,aj->a", offsets, self.precision, offsets) / 2)


class PriorObjective(Objective):
    """``inner``'s L, less the log of ``prior``."""

    def __init__(self, inner: Objective, prior: Prior) -> None:
        self._inner, self._prior, self.layout = inner, prior, inner.layout

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return np.asarray(self._inner.losses(thetas) + self._prior.losses(thetas))

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        return self._add(self._inner.evaluate(theta, among), among, 1.0)

    def rescale(self, here: Evaluation, among: np.ndarray) -> Evaluation:
        moved = self._add(self._inner.rescale(self._add(here, among, -1.0), among), among, 1.0)
        return moved if moved.value < here.value else here

    def estimate_losses(self, thetas: np.ndarray) -> np.ndarray:
        return np.asarray(self._inner.estimate_losses(thetas) + self._prior.losses(thetas))

    def sites_at(self, theta: np.ndarray) -> Tensor | None:
        return self._inner.sites_at(theta)

    def _add(self, here: Evaluation, among: np.ndarray | None, sign: float) -> Evaluation:
        """Add the prior's part to an evaluation, or with a ``sign`` of −1 take it away."""
        theta, value, gradient, curvature = here
        offset, precision = self._prior.offsets(theta), sign * self._prior.precision
        slope = 1 / np.where(self._prior.is_of_log, theta + np.copysign(_TINY, theta), 1.0)
        pull = (precision * offset).sum(axis=1)
        if curvature is not None and among is not None:
            curvature = curvature + precision[np.ix_(among, among)] * slope[among] * slope[among, None]
        return Evaluation(theta, value + float(pull @ offset) / 2, gradient + pull * slope, curvature)

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        return self._inner.axis_slopes(theta)


class LogScaleObjective(Objective):
    """``inner``, with its entries after the first ``n_plain`` seen as their logarithms.

    To the optimiser those are covariance parameters.
    """

    def __init__(self, inner: Objective, n_plain: int) -> None:
        self._inner, layout = inner, inner.layout
        self._logs = slice(n_plain, layout.n_entries)
        self.layout = replace(
            layout, row=layout.row[:n_plain], column=layout.column[:n_plain], unit=layout.unit[:n_plain],
            signal=np.zeros_like(layout.signal),
        )  # fmt: skip

    def plain(self, thetas: np.ndarray) -> np.ndarray:
        """The inner parameters."""
        plain = thetas.copy()
        plain[..., self._logs] = np.exp(plain[..., self._logs])
        return plain

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return self._inner.losses(self.plain(thetas))

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        plain, slopes = self.plain(theta), np.ones_like(theta)
        slopes[self._logs] = plain[self._logs]
        return evaluate_through(self._inner, theta, among, plain, np.arange(len(theta)), slopes)

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        return self._inner.axis_slopes(self.plain(theta))[: self.layout.n_entries]
