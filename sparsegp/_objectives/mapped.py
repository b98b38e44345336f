"""An objective seen through some of its coordinates."""

import torch
from torch import Tensor

from sparsegp._objectives.base import Evaluation, Layout, Objective


class MappedObjective:
    """Coordinate ``i``, times ``scale[i]``, is ``inner``'s at ``positions[i]``. Others stay at ``rest``."""

    def __init__(
        self, inner: Objective, rest: Tensor, positions: Tensor, scale: Tensor, layout: Layout
    ) -> None:
        self._inner, self._rest, self._positions, self._scale = inner, rest, positions, scale
        self.layout, self.judges_single_moves = layout, inner.judges_single_moves

    def whole(self, thetas: Tensor) -> Tensor:
        """The inner parameters for one vector, or for a stack of them."""
        whole = self._rest.expand(*thetas.shape[:-1], -1).clone()
        whole[..., self._positions] = thetas * self._scale
        return whole

    def values(self, thetas: Tensor) -> Tensor:
        return self._inner.values(self.whole(thetas))

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        wanted, order = (None, None) if among is None else torch.sort(self._positions[among])
        inner = self._inner.evaluate(self.whole(theta), wanted)
        gradient = inner.gradient[self._positions] * self._scale
        if order is None or inner.curvature is None:
            return Evaluation(theta, inner.value, gradient)
        back, scale = order.argsort(), self._scale[among]
        return Evaluation(
            theta, inner.value, gradient, inner.curvature[back][:, back] * scale * scale[:, None]
        )

    def axis_slopes(self, theta: Tensor) -> Tensor:
        entries = slice(self.layout.n_entries)
        slopes = self._inner.axis_slopes(self.whole(theta))[self._positions[entries]]
        return slopes * self._inner.layout.unit[self._positions[entries]].square()
