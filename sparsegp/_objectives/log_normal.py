"""An objective with a normal prior, in which the scales among its entries are seen as their logarithms."""

from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._objectives.base import Evaluation, Objective


class LogNormalObjective:
    """θ is ``inner``'s, except that entries after the first ``n_plain`` are logarithms.

    To the optimiser those are covariance parameters. The prior is on θ.
    """

    judges_single_moves = True

    def __init__(self, inner: Objective, n_plain: int, centre: Tensor, precision: Tensor) -> None:
        self._inner, self._centre, self._precision = inner, centre, precision
        layout, self._logs = inner.layout, slice(n_plain, inner.layout.n_entries)
        self.layout = replace(
            layout, row=layout.row[:n_plain], column=layout.column[:n_plain], unit=layout.unit[:n_plain],
            signal=torch.zeros_like(layout.signal),
        )  # fmt: skip

    def plain(self, thetas: Tensor) -> Tensor:
        """The inner parameters for one vector, or for a stack of them."""
        plain = thetas.clone()
        plain[..., self._logs].exp_()
        return plain

    def values(self, thetas: Tensor) -> Tensor:
        offsets = thetas - self._centre
        return self._inner.values(self.plain(thetas)) + (offsets @ self._precision * offsets).sum(dim=-1) / 2

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        plain, slope = self.plain(theta), torch.ones_like(theta)
        slope[self._logs] = plain[self._logs]
        inner, pull = self._inner.evaluate(plain, among), self._precision @ (theta - self._centre)
        value, curvature = inner.value + float(pull @ (theta - self._centre)) / 2, inner.curvature
        if curvature is not None:
            curvature = curvature * slope[among] * slope[among, None] + self._precision[among][:, among]
        return Evaluation(theta, value, inner.gradient * slope + pull, curvature)

    def axis_slopes(self, theta: Tensor) -> Tensor:
        return self._inner.axis_slopes(self.plain(theta))[: self.layout.n_entries]
