"""An objective with a normal prior, in which the scales among its entries are seen as their logarithms."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sparsegp._objectives.base import HostEvaluation, HostObjective, fetched, sent
from sparsegp._objectives.fused import FusedObjective


class LogNormalObjective(HostObjective):
    """θ is ``inner``'s, except that entries after the first ``n_plain`` are logarithms.

    To the optimiser those are covariance parameters. The prior is on θ.
    """

    def __init__(self, inner: FusedObjective, n_plain: int, centre: Tensor, precision: Tensor) -> None:
        self._inner, self._centre, self._precision = inner, fetched(centre), fetched(precision)
        layout, self._logs = inner.layout, slice(n_plain, inner.layout.n_entries)
        self.layout = replace(
            layout, row=layout.row[:n_plain], column=layout.column[:n_plain], unit=layout.unit[:n_plain],
            signal=torch.zeros_like(layout.signal),
        )  # fmt: skip

    def plain(self, theta: Tensor) -> Tensor:
        """The inner parameters."""
        return sent(self._plain(fetched(theta)), theta.device)

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        offsets = thetas - self._centre
        prior = np.einsum("ai,ij,aj->a", offsets, self._precision, offsets) / 2
        return np.asarray(self._inner.losses(self._plain(thetas)) + prior)

    def evaluate_on_host(
        self, theta: np.ndarray, among: np.ndarray | None = None, ceiling: float = math.inf
    ) -> HostEvaluation:
        plain, slope, offset = self._plain(theta), np.ones_like(theta), theta - self._centre
        slope[self._logs] = plain[self._logs]
        inner, pull = self._inner.evaluate_on_host(plain, among), (self._precision * offset).sum(axis=1)
        curvature = inner.curvature
        if curvature is not None and among is not None:
            curvature = curvature * slope[among] * slope[among, None] + self._precision[np.ix_(among, among)]
        return HostEvaluation(
            theta, inner.value + float(pull @ offset) / 2, inner.gradient * slope + pull, curvature
        )

    def axis_slopes(self, theta: Tensor) -> Tensor:
        return self._inner.axis_slopes(self.plain(theta))[: self.layout.n_entries]

    def _plain(self, thetas: np.ndarray) -> np.ndarray:
        plain = thetas.copy()
        plain[..., self._logs] = np.exp(plain[..., self._logs])
        return plain
