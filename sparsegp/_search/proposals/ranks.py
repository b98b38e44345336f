"""One row of a dense S fewer, or one more."""

from collections.abc import Iterator
from typing import Any

import torch

from sparsegp._model.candidate import Candidate
from sparsegp._search.samples.base import Sample
from sparsegp._search.state import Search


def change_rank(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    """Yield a dense model with one row fewer, and then with one more."""
    line, ranks = search.line_of(model), search.space.ranks
    gain = search.rule(line[-2]) - search.rule(model) if len(line) > 1 else search.head_start
    if model.family != "projection" or not search.contends(model, gain):
        return

    if model.rank > ranks.start and search.is_new(start := model.truncate(model.rank - 1)):
        yield start
    # Columns that another line needs may be of use here only in a further row.
    lent = search.space.sort(
        {column for leader in search.leaders[:2] for column in leader.columns} - set(model.columns)
    )
    wider = model.add_columns(lent, model.S.new_zeros(()))
    came_down = len(line) > 1 and line[-2].rank > model.rank
    if model.rank + 1 in ranks and model.rank < len(wider.columns) and not came_down:
        yield from filter(search.is_new, [add_row(search.sample, wider)])


def add_row(sample: Sample, model: Candidate) -> Candidate:
    """A start with one more row, well shorter than the others."""
    length = (0.3 * torch.linalg.svdvals(model.S)[-1]).clamp(1e-6, 1.0)
    return model.to_dense(torch.cat([model.S, length * sample.further_direction(model)[None]]))
