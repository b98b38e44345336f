"""Columns as their quantiles."""

import torch
from torch import Tensor


def uniformised(values: Tensor) -> Tensor:
    """Each column's mid-ranks, scaled to (−½, ½), so that no distribution or outlier is favoured."""
    ordered, order = values.mT.contiguous().sort(dim=1)
    # Looking up sorted values is several times quicker.
    in_order = torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True)
    ranks = torch.empty_like(order).scatter_(1, order, in_order)
    return (ranks.to(values.dtype) / (2 * len(values)) - 0.5).mT
