"""From what the user says of each row to the keys by which its noise is weighted and shared."""

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import GROUP, REPLICATE, TIME, WEIGHT, RowFacts
from sparsegp._data.shards import gathered, total, total_count
from sparsegp._model.noise import plain_keys

# Relative to the median. Beyond these a row is as good as absent or exact, and the arithmetic would suffer.
_WEIGHT_BOUNDS = (1e-12, 1e6)


def make_keys(facts: RowFacts, like: Tensor, distributed: bool) -> tuple[Tensor, set[int]]:
    """The keys of the rows of ``like``, and which of their columns say anything in any process."""
    keys, known, replicates = plain_keys(like).clone(), set(), facts.replicates
    keys[:, REPLICATE] = torch.arange(len(like), device=like.device)
    if facts.groups is not None and len(np.unique(facts.groups)) < len(like):
        keys[:, GROUP] = torch.from_numpy(facts.groups)
        known.add(GROUP)
        if replicates is not None and _is_same_partition(replicates, facts.groups):
            replicates = None
    if replicates is not None:
        keys[:, REPLICATE] = torch.from_numpy(replicates)
    if total_count(replicates is not None, like.device, distributed):
        known.add(REPLICATE)
    if facts.times is not None:
        # From 0 to 1. Only the order counts, so that a long pause does not set the scale.
        ranks = np.unique(facts.times, return_inverse=True)[1]
        keys[:, TIME] = torch.from_numpy(ranks / max(ranks.max(), 1))
        known.add(TIME)
    weights = keys[:, WEIGHT] if facts.weights is None else torch.from_numpy(facts.weights).to(like)
    typical = gathered(weights.median(), distributed).mean()
    keys[:, WEIGHT] = (weights / typical).clamp(*_WEIGHT_BOUNDS).float()
    if total((keys[:, WEIGHT] != 1).sum()[None], distributed):
        known.add(WEIGHT)
    return keys, known


def _is_same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    n_pairs = len(np.unique(np.column_stack([first, second]), axis=0))
    return n_pairs == len(np.unique(first)) == len(np.unique(second))
