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


class Curves(Term):
    """A line and cosines in the input's normal score.

    Their sizes fall with frequency by a power and an exponential, whose rates are the shared parameters.
    """

    name = "curves"
    spectrum: ClassVar = [[-2 * math.log(k), (1 - k) / 4] for k in range(1, _FREQUENCIES + 1)]
    bounds: ClassVar = [(0.0, 4.0), (0.0, 12.0)]

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        even = marginals.quantile_transform(x)[..., None] / 3**0.5
        inside = even.clamp(-1, 1)
        score = torch.special.ndtri(0.5 + (0.5 - _TAIL) * inside) / NormalDist().inv_cdf(1 - _TAIL)
        angle = (_SPAN * score + 1) * (math.pi / 2)
        frequencies = torch.arange(2, _FREQUENCIES + 1, dtype=x.dtype, device=x.device)
        # A line stands in for the slowest cosine. It goes on past the range, so that a trend extrapolates.
        return torch.cat([1.25 * (score + even - inside), (frequencies * angle).cos()], dim=-1)
