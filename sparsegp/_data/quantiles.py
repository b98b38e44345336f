"""Columns as their quantiles."""

import torch
from torch import Tensor


def uniformised(values: Tensor) -> Tensor:
    """Each column's mid-ranks, scaled to (−½, ½), so that no distribution or outlier is favoured."""
    by_column = values.mT.contiguous()
    ordered = by_column.sort(dim=1).values
    ranks = torch.searchsorted(ordered, by_column) + torch.searchsorted(ordered, by_column, right=True)
    return (ranks.to(values.dtype) / (2 * len(values)) - 0.5).mT
