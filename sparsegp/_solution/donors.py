"""Filling a query's gaps, several times over, from the training rows that are most like it."""

import math

import torch
from torch import Tensor

from sparsegp._data.gaps import gaps_in

N_DRAWS = 24
"""More give a steadier mean, from less alike rows, and cost time in proportion."""
_MAX_DONORS = 2000
# Added to a squared distance for each value that a donor lacks too.
_LACKING = 1e6


class Donors:
    """``X`` holds the standardised selected inputs, with gaps filled as ``fills`` says."""

    def __init__(self, X: Tensor, fills: dict[int, float], is_category: Tensor) -> None:
        # Shuffled, so that ties in distance do not favour the first rows.
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0), device="cpu")
        self._X, self._is_category = X[order[:_MAX_DONORS].to(X.device)], is_category
        self._gaps = gaps_in(self._X, fills, list(range(X.shape[1]))).to(X.dtype)

    def completed(self, queries: Tensor) -> Tensor:
        """Of shape (queries, draws, inputs), for queries with NaN in their gaps."""
        X, gaps = self._X, queries.isnan()
        seen = (~gaps & ~self._is_category).to(X.dtype)
        values = queries.nan_to_num(0.0).clamp(-1e3, 1e3) * seen
        distances = seen @ X.square().mT - 2 * values @ X.mT + _LACKING * gaps.to(X.dtype) @ self._gaps.mT
        for j in self._is_category.nonzero()[:, 0].tolist():
            distances += 2.0 * ((queries[:, j, None] - X[:, j]).abs() > 1e-5)
        # With nothing else to go by, many rows tie. A few donors would then be a poor sample of them.
        count = min(N_DRAWS, math.ceil(len(X) / 2))
        nearest = distances.round(decimals=6).argsort(dim=1, stable=True)[:, :count]
        nearest[gaps.all(dim=1)] = self._evenly(count)
        return torch.where(gaps[:, None], X[nearest], queries[:, None])

    def _evenly(self, count: int) -> Tensor:
        """Whole rows, at even quantiles of the first input."""
        lacking = self._gaps.sum(dim=1)
        whole = (lacking == lacking.min()).nonzero()[:, 0]
        steps = (torch.arange(count, device=whole.device) + 0.5) * len(whole) / count
        return whole[self._X[whole, 0].argsort(stable=True)[steps.long()]]
