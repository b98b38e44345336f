"""A canonical form of the table, so that the search cannot depend on its columns' order, units or signs."""

from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.shards import total, total_count

_ROWS_AT_ONCE = 4096


class Ranking(NamedTuple):
    order: list[int]
    """All the columns, by falling correlation with y."""
    signs: Tensor
    """The sign by which each column was multiplied."""
    pool: list[int]
    """The columns that may be selected, in that order."""
    twins: dict[int, list[int]]
    """Exact copies of pool columns, which are kept out of the pool."""


def canonicalise(X: Tensor, y: Tensor, include: list[int], exclude: list[int], distributed: bool) -> Ranking:
    """Rank the columns of the standardised ``X``, and flip in place those that fall as ``y`` rises.

    Values are also rounded to float32's precision, which hides the last bits that a change of units alters.
    """
    # The second response breaks ties, as between the columns of a designed experiment.
    responses = torch.stack([y, torch.arange(1, len(y) + 1, dtype=y.dtype, device=y.device).square().sin()])
    n_rows = total_count(len(y), y.device, distributed)
    main, tiebreak = (total(responses @ X, distributed) / n_rows).round(decimals=10)
    sign = torch.where(torch.where(main == 0, tiebreak, main) < 0, -1.0, 1.0).to(X)
    keys = torch.stack([-main * sign, tiebreak * sign], dim=1).tolist()
    order = sorted(range(X.shape[1]), key=lambda j: (keys[j], j not in include))
    for rows in X.split(_ROWS_AT_ONCE):
        rows.copy_((rows * sign).float())

    varies = (total(X.amax(dim=0) - X.amin(dim=0) + X[0].abs(), distributed) > 0).tolist()
    pool: list[int] = []
    twins: dict[int, list[int]] = {}
    for j in order:
        if not varies[j] or j in exclude:
            continue
        is_copy = pool and keys[pool[-1]] == keys[j] and j not in include
        if is_copy and total((X[:, j] - X[:, pool[-1]]).abs().amax(), distributed) < 1e-5:
            twins.setdefault(pool[-1], []).append(j)
        else:
            pool.append(j)
    return Ranking(order, sign, pool, twins)
