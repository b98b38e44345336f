"""One objective over the rows of several processes."""

import torch
from torch import Tensor

from sparsegp._data.shards import total
from sparsegp._objectives.base import Evaluation, Objective


class ShardedObjective:
    """The sum of every process's objective. Each sees the same totals, so each takes the same steps."""

    def __init__(self, local: Objective) -> None:
        self.local, self.layout, self.judges_single_moves = local, local.layout, local.judges_single_moves

    def values(self, thetas: Tensor) -> Tensor:
        return total(self.local.values(thetas), True)

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        local = self.local.evaluate(theta, among)
        curvature = theta.new_empty(0) if local.curvature is None else local.curvature
        parts = [theta.new_tensor([local.value]), local.gradient, curvature.flatten()]
        value, gradient, flat = total(torch.cat(parts), True).split([len(part) for part in parts])
        return Evaluation(
            theta, float(value), gradient, None if local.curvature is None else flat.view_as(curvature)
        )

    def axis_slopes(self, theta: Tensor) -> Tensor:
        return total(self.local.axis_slopes(theta), True)
