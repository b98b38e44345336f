"""Sums over processes that each hold their own rows."""

import torch
import torch.distributed as dist
from torch import Tensor

from sparsegp._objectives.base import Evaluation, Objective


def check_process_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "distributed=True needs a process group: start with torchrun and call "
            "torch.distributed.init_process_group() first"
        )


def total(tensor: Tensor, distributed: bool) -> Tensor:
    """``tensor`` summed over all processes, or itself in a single process."""
    if not distributed:
        return tensor
    summed = tensor.clone(memory_format=torch.contiguous_format)
    try:
        dist.all_reduce(summed)
    except RuntimeError as error:
        raise RuntimeError(f"another process of the distributed fit died or timed out: {error}") from error
    return summed


def moments(values: Tensor, distributed: bool) -> tuple[int, Tensor, Tensor]:
    """The number of rows over all processes, and each column's mean and standard deviation."""
    count = int(total(values.new_tensor([len(values)], dtype=torch.float64), distributed))
    mean = total(values.sum(dim=0), distributed) / count
    squares = sum(((part - mean).square().sum(dim=0) for part in values.split(4096)), torch.zeros_like(mean))
    return count, mean, (total(squares, distributed) / count).sqrt()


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
