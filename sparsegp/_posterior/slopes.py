"""Derivatives of predictions by their queries, with a graph that does not grow with the training rows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sparsegp._data.devices import sum_squared_differences
from sparsegp._model.profiles import Profile

# Profiles level off just below this correlation, but go on reporting a slope.
_LEVEL = 1e-10


def squared_distances(profile: Profile, z1: Tensor, z2: Tensor) -> Tensor:
    """As `Profile.fill` takes them. Differences stay exact at a cusp, and beside a far point."""
    return sum_squared_differences(z1, z2).mul_(profile.stretch)


class Correlation(torch.autograd.Function):
    """`profiles.correlation`, which works in place, with a derivative by the points. A cusp has slope 0."""

    @staticmethod
    def forward(ctx: Any, profile: Profile, shape: Tensor, z1: Tensor, z2: Tensor) -> Tensor:
        values = squared_distances(profile, z1, z2)
        slope = torch.empty_like(values)
        profile.fill(values, slope, shape)
        ctx.save_for_backward(slope.mul_(profile.slope_factor).masked_fill_(values.abs() < _LEVEL, 0), z1, z2)
        return values

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        slope, z1, z2 = ctx.saved_tensors
        weights = gradient * slope
        by_first = weights.sum(dim=-1)[..., None] * z1 - weights @ z2 if ctx.needs_input_grad[2] else None
        by_second = weights.sum(dim=-2)[..., None] * z2 - weights.mT @ z1 if ctx.needs_input_grad[3] else None
        return None, None, by_first, by_second


def row_gradients(values: Tensor, rows: Tensor) -> Tensor:
    """The gradient of each value by its own row, which must be the only one that it depends on."""
    if not values.requires_grad:
        return torch.zeros_like(rows)
    return torch.autograd.grad(values.sum(), rows, retain_graph=True, materialize_grads=True)[0]


def linearised(predict: Callable[[Tensor], tuple[Tensor, ...]], queries: Tensor) -> tuple[Tensor, ...]:
    """The values and first derivatives of ``predict``, whose own large graph is freed at once."""
    if not queries.requires_grad:
        return predict(queries)
    held = queries.detach().requires_grad_()
    step = queries - queries.detach()
    return tuple(
        values.detach() + (step * row_gradients(values, held)).sum(dim=-1) for values in predict(held)
    )
