"""The default selection rule: 2 L plus a price for everything that the search was free to choose."""

import math
from dataclasses import dataclass

import torch

from sparsegp._selection.candidate import Candidate

# Prices in units of 2 L, set on simulated and real tables with seeds that no reported result uses.
_ANY_SIGNAL = 4.0
_AXIS_VARIABLE = 4.0
_PROJECTED_VARIABLE = 5.0
_FURTHER_ENTRY = 4.0
_RESOLUTION = 1.0
_SIGMA0 = 1.0
_ROWS_AT_BASE_PRICE = 500


@dataclass(frozen=True)
class Criterion:
    """Lower is better. ``n_candidates`` is the number of inputs that could be selected."""

    n_rows: int
    n_candidates: int
    dispersion: float = 1.0
    """How much heavy tails inflate a likelihood ratio, by the residuals' kurtosis."""

    def __call__(self, model: Candidate) -> float:
        return 2 * model.loss + self.price(model)

    def price(self, model: Candidate, more_columns: int = 0) -> float:
        """The price of ``model``, or of one like it with more or fewer columns."""
        k = len(model.columns) + more_columns
        if k == 0:
            return 0.0
        # 2 log C(p, k), as in the extended BIC, except that a variable never gets cheaper than its base price.
        choice = sum(2 * math.log(max(1.0, (self.n_candidates - i) / (i + 1))) for i in range(k))
        # As in the BIC, a parameter's price grows with log N.
        growth = max(0.0, math.log(self.n_rows / _ROWS_AT_BASE_PRICE))
        price = _ANY_SIGNAL + choice
        if model.axis_aligned:
            return price + k * (_AXIS_VARIABLE + growth)
        for row, length in enumerate(torch.linalg.svdvals(model.S).tolist()[:k]):
            base = _PROJECTED_VARIABLE if row == 0 else _FURTHER_ENTRY * self.dispersion
            # A row of length ℓ can point in about ℓ distinguishable ways for each of its free entries.
            resolution = _RESOLUTION * 2 * math.log(max(1.0, length / _SIGMA0))
            price += (k - row) * (base + growth) + (k - row - 1) * resolution
        return price

    def column_price(self, model: Candidate, more_columns: int = 0) -> float:
        """What the last column costs, in a model with ``more_columns`` more than this one."""
        return self.price(model, more_columns) - self.price(model, more_columns - 1)
