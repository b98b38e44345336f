"""The noise that a coarse y must have."""

import math

import torch
from torch import Tensor

from sparsegp._data.shards import total

# A share of y's variance. A y of two or three values is a class more than a rounding, and may well be exact.
_MAX_SHARE = 0.1


def rounding_variance(y: Tensor, distributed: bool) -> float:
    """A twelfth of the squared step between tied values of the standardised ``y``, or 0 without ties.

    Rows with equal y agree perfectly, which the likelihood would take for proof that there is no noise.
    """
    values, counts = y.unique(return_counts=True)
    gaps = torch.nn.functional.pad(values.diff(), (1, 1), value=math.inf)
    steps = torch.minimum(gaps[:-1], gaps[1:]).nan_to_num(posinf=0.0)
    squares, n_rows = total(
        torch.stack([(steps.square() * counts * (counts > 1)).sum(), counts.sum()]), distributed
    )
    return min(float(squares / n_rows) / 12, _MAX_SHARE)
