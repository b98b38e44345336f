"""Recognising a skewed response, whose few large values an idle input can fit by luck."""

import torch
from torch import Tensor

from sparsegp._data.quantiles import uniformised
from sparsegp._data.shards import moments, total

# A lower limit admits fewer false inputs, and sends more fits through the search twice.
_MAX_SKEWNESS = 1.5


def unskewed(y: Tensor, distributed: bool) -> Tensor | None:
    """The standardised normal scores of ``y``, if it is very skewed and they are not."""
    if _skewness(y, distributed) <= _MAX_SKEWNESS:
        return None
    scores = torch.special.ndtri(uniformised(y[:, None])[:, 0] + 0.5)
    _, mean, spread = moments(scores, distributed)
    scores = ((scores - mean) / spread).float().double()
    return scores if _skewness(scores, distributed) <= _MAX_SKEWNESS else None


def _skewness(standardised: Tensor, distributed: bool) -> float:
    sums = total(torch.stack([standardised.pow(3).sum(), standardised.square().sum()]), distributed)
    return abs(float(sums[0] / sums[1]))
