"""The noise that a coarse y must have."""

import math

import torch
from torch import Tensor

from sparsegp._data.shards import total


def rounding_steps(y: Tensor) -> Tensor:
    """For each row, the step from its y to the nearest other value if that y is tied, and otherwise 0."""
    # Unlike `unique`, a search does not make the host wait to learn how many values there are.
    ordered = torch.nn.functional.pad(y.sort().values, (0, 1), value=math.inf)
    first, after = (torch.searchsorted(ordered, y.contiguous(), right=right) for right in (False, True))
    steps = torch.minimum((y - ordered[first - 1]).abs(), ordered[after] - y)
    return steps.nan_to_num(posinf=0.0) * (after - first > 1)


def rounding_variance(y: Tensor, distributed: bool) -> float:
    """A twelfth of the squared step between tied values of ``y``, or 0 without ties.

    Rows with equal y agree perfectly, which the likelihood would take for proof that there is no noise.
    """
    squares, n_rows = total(
        torch.stack([rounding_steps(y).square().sum(), y.new_full((), len(y))]), distributed
    )
    return float(squares / n_rows) / 12


def round_to_float32(values: Tensor) -> Tensor:
    """Round to the precision of the inputs, so that y's units cannot steer the search."""
    return values.clamp(-1e30, 1e30).float().double()
