"""One input or two, in which y varies so fast that a fit from the usual lengthscale takes it for noise."""

import math
from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, cell_agreement, neighbour_agreement
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search


def add_fast_curve(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield a start at a short lengthscale, in an input or a pair where near rows have alike residuals."""
    sample, pool = search.sample, search.space.pool
    is_due = model is search.best if model.inputs else search.lack_of_fit
    if not is_due or not model.axis_aligned or model.profile is not sample.empty.profile:
        return
    residuals = sample.residuals(model)
    if (position := _clear_winner([neighbour_agreement(sample, own, pool) for own in residuals])) is not None:
        yield _add_at_short_scale(sample, model, [pool[position]])
    elif 2 <= len(pool) <= MAX_COLUMNS_AT_ONCE:
        pairs = list(combinations(pool, 2))
        if (position := _clear_winner([cell_agreement(sample, own, pairs) for own in residuals])) is not None:
            yield _add_at_short_scale(sample, model, list(pairs[position]))


def _clear_winner(by_response: list[Tensor]) -> int | None:
    """The best of some normal scores, if it is two standard deviations past the luckiest idle one."""
    scores = torch.stack(by_response).sum(dim=0) / math.sqrt(len(by_response))
    score, position = scores.cpu().max(dim=0)
    return int(position) if score >= 2 + math.sqrt(2 * math.log(len(scores))) else None


def _add_at_short_scale(sample: TableSample, model: Candidate, columns: list[int]) -> Candidate:
    """Add these columns to ``model`` anew, at the best scale from the usual one to that of a few rows."""
    scales = [2.0**power for power in range(1 + max(1, int(math.log2(sample.n_rows / 3) / len(columns))))]
    present = [model.columns.index(column) for column in columns if column in model.columns]
    others = model.drop(present) if present else model
    base = (others if others.inputs else sample.empty).with_signal()
    rest = [0.1] * len(base.by_column)
    starts = [
        base.add_columns(columns, base.S.new_tensor([[scale, *rest]] * len(columns))) for scale in scales
    ]
    return starts[int(sample.losses(starts).argmin())]
