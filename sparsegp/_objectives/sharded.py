"""One objective over the rows of several processes."""

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.shards import total
from sparsegp._objectives.base import (
    HostEvaluation,
    HostObjective,
    Objective,
    evaluate_on_host,
    to_device,
    to_host,
)


class ShardedObjective(HostObjective):
    """The sum of every process's objective. Each sees the same totals, so each takes the same steps.

    The sums are taken on ``device``, which is the layout's unless given.
    """

    def __init__(self, local: Objective, device: torch.device | None = None) -> None:
        self.local, self.layout, self.judges_single_moves = local, local.layout, local.judges_single_moves
        self._device = device or local.layout.lower.device

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return to_host(total(self.local.values(to_device(thetas, self._device)), True))

    def evaluate_on_host(self, theta: np.ndarray, among: np.ndarray | None = None) -> HostEvaluation:
        local = evaluate_on_host(self.local, theta, among)
        own = np.concatenate(
            [[local.value], local.gradient, [] if local.curvature is None else local.curvature.ravel()]
        )
        value, gradient, flat = np.split(
            to_host(total(to_device(own, self._device), True)), [1, 1 + len(theta)]
        )
        curvature = None if local.curvature is None else flat.reshape(local.curvature.shape)
        return HostEvaluation(theta, float(value[0]), gradient, curvature)

    def rescale(self, here: HostEvaluation, among: np.ndarray) -> HostEvaluation:
        return self.local.rescale(here, among) if isinstance(self.local, HostObjective) else here

    def axis_slopes(self, theta: Tensor) -> Tensor:
        return total(self.local.axis_slopes(theta), True)
