"""Gaps in the training inputs. Each column's are filled with one value, by which they can be found again."""

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.shards import total

SAME = 1e-5
"""Standardised values this close are one value."""
# In standard deviations from the mean: too little to matter, and enough that no real value is likely there.
_OFFSET = 0.00271828


def filled(X: np.ndarray, device: torch.device, distributed: bool) -> tuple[np.ndarray, dict[int, float]]:
    """``X`` without gaps, and the value that fills them in each column that has any."""

    def summed(values: np.ndarray) -> np.ndarray:
        own = values.sum(axis=0)
        return np.asarray(total(torch.from_numpy(own).to(device), True).cpu() if distributed else own)

    gaps = np.isnan(X)
    if not len(columns := np.flatnonzero(summed(gaps))):
        return X, {}
    values, counts = X[:, columns], np.maximum(summed(~gaps[:, columns]), 1)
    means = summed(np.nan_to_num(values / counts))
    spreads = summed(np.nan_to_num(np.abs(values - means) / counts))
    # Where all that is known agrees, only the gaps can say anything.
    is_constant = spreads <= 1e-14 * np.abs(means)
    fills = np.zeros(X.shape[1])
    fills[columns] = means + np.where(is_constant, 1 + np.abs(means), _OFFSET * spreads)
    return np.where(gaps, fills, X), {int(column): float(fills[column]) for column in columns}


def gaps_in(X: Tensor, fills: dict[int, float], columns: list[int]) -> Tensor:
    """Which cells of these columns of the standardised ``X`` were gaps."""
    markers = X.new_tensor([fills.get(column, float("nan")) for column in columns])
    return (X[:, columns] - markers).abs() < SAME
