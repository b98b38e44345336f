"""Dense starts, along the directions in which an axis-aligned model's posterior mean varies most."""

from collections.abc import Iterator

import torch

from sparsegp._model.candidate import Candidate
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A lower first rank fits so badly that it drops true inputs. A higher one costs time.
_FIRST_RANK = 3
# A second start leaves out only this share of the variation. It finds ranks far above the first.
_NEGLIGIBLE_VARIATION = 0.02


def leading_directions(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    name, sample, ranks = leading_directions.__name__, search.sample, search.space.ranks
    if model.family != "axis" or name in search.lines:
        return
    # An input that is doubtful on its own axis may be plain in a direction.
    seed = max(reversed(search.line_of(model)), key=lambda earlier: len(earlier.columns))
    slopes = torch.cat([part.mean_slope for part, _ in sample.sensitivities(seed)])
    variation, directions = torch.linalg.eigh(sample.total(slopes.mT @ slopes))
    rows = directions.flip(1).mT @ seed.S

    first = min(max(_FIRST_RANK, ranks.start), ranks[-1])
    yield seed.dense(rows[:first])
    needed = min(int((variation.cumsum(dim=0) > _NEGLIGIBLE_VARIATION * variation.sum()).sum()), ranks[-1])
    if first < needed < seed.rank and search.lines[name][-1].loss > seed.loss:
        yield seed.dense(rows[:needed])
