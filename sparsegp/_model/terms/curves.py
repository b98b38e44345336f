"""A curve of its own for each input."""

import math
from statistics import NormalDist
from typing import ClassVar

import torch
from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.base import Term

# In half periods over the range of the input. More follow faster curves, and cost time in proportion.
_FREQUENCIES = 24
# The ends of the range are at this tail share of a normal. Less moves detail from the middle to the tails.
_TAIL = 0.03
# The range fills this share of the cosines' period. Less frees the slope at the ends, and loses detail.
_SPAN = 0.85
# The line's size at the ends of the range.
_LINE = 1.25
# Past the range, a curve follows its slope over this share of the rows. A slope at the very end is noise.
_OUTER = 1 / 8


class Curves(Term):
    """A line and cosines in the input's normal score, and a turn past the training range.

    The cosines' sizes fall with frequency by a power and an exponential, whose rates are the shared
    parameters. The turn is zero on the training rows, so it only adds the doubt about what no row has shown.
    """

    name = "curves"
    spectrum: ClassVar = [*([-2 * math.log(k), (1 - k) / 4] for k in range(1, _FREQUENCIES + 1)), [0.0, 0.0]]
    bounds: ClassVar = [(0.0, 4.0), (0.0, 12.0)]

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        even = marginals.quantile_transform(x)[..., None] / 3**0.5
        inside = even.clamp(-1, 1)
        excess = even - inside
        return torch.cat([_evaluate_inside(inside) + _extrapolate(excess), 2 * excess.abs()], dim=-1)


def _evaluate_inside(even: Tensor) -> Tensor:
    """The line, which stands in for the slowest cosine, and the cosines. ``even`` runs from −1 to 1."""
    score = torch.special.ndtri(0.5 + (0.5 - _TAIL) * even) / NormalDist().inv_cdf(1 - _TAIL)
    angle = (_SPAN * score + 1) * (math.pi / 2)
    frequencies = torch.arange(2, _FREQUENCIES + 1, dtype=even.dtype, device=even.device)
    return torch.cat([_LINE * score, (frequencies * angle).cos()], dim=-1)


def _extrapolate(excess: Tensor) -> Tensor:
    """What each function gains past the range: its slope over the outer rows, which slowly fades."""
    ends = torch.linspace(-1, 1, 2, dtype=excess.dtype, device=excess.device)[:, None]
    step = 2 * _OUTER * ends
    low, high = (_evaluate_inside(ends) - _evaluate_inside(ends - step)) / step
    reach = 4 * _OUTER  # Twice the stretch that the slope was taken over.
    return torch.where(excess > 0, high, low) * reach * (excess / reach).asinh()
