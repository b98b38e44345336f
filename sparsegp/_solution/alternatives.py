"""What a fit keeps of the models that it did not choose, so that their evidence can be weighed later."""

from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.swaps import LOOK_ALIKE, NEAR_DUPLICATE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of

# Each trades time and the size of a file against a fuller account: the nearest misses, the look-alikes, the
# near duplicates, the values of all those, and the search's own models.
_MISSES, _LOOK_ALIKES, _DUPLICATES, _MAX_VALUES, _RIVALS = 16, 32, 128, 2**22, 30


class Rival(NamedTuple):
    """A model that the search compared."""

    inputs: list[int]
    gap: float
    """How far its score under the rule was behind the best one."""


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Columns are the user's."""

    nominees: list[int]
    """The rejected inputs that are the likeliest to matter."""
    columns: list[int]
    """Those of them that the solution lacks."""
    X: Tensor
    fills: dict[int, float]
    """The standardised values of ``columns`` in the solution's rows, and by column any mark of gaps."""
    rivals: list[Rival]
    forced: list[int]
    n_candidates: int
    dispersion: float
    """The last two are the rule's."""
    selector: Candidate | None = None
    """The model that selected the inputs, if a refined one predicts. It refers to positions, as that does."""
    borrowed: dict[int, float] = field(default_factory=dict)
    """The inputs that were selected on the evidence of other outputs, each with its probability."""
    twins: list[list[int]] = field(default_factory=list)
    """The sets of inputs outside the kernel that are exact copies of each other."""
    least_noise: float = 0.0
    """That of the search's table, without which a refit would be of another model."""


def nominate(
    search: Search[TableSample], inputs: list[int], shortfall: np.ndarray, rivals: list[Rival]
) -> list[int]:
    """The rejected columns that look most like the selected ``inputs``, or came nearest to joining them."""
    space, sample, selected = search.space, search.sample, set(inputs)
    pool = [*space.pool, *chain.from_iterable(space.twins.values())]
    if not (rejected := [j for j in pool if j not in selected]):
        return []
    gaps = 2 * shortfall
    for rival in rivals:
        gaps[rival.inputs] = gaps[rival.inputs].clip(max=rival.gap)
    misses = sorted(rejected, key=gaps.__getitem__)[:_MISSES]
    likeness = sample.correlate(inputs, rejected).abs().amax(dim=0).tolist() if inputs else []
    ranked = sorted(zip(likeness, rejected, strict=False), key=lambda pair: -pair[0])
    alike = [
        j
        for i, (correlation, j) in enumerate(ranked[:_DUPLICATES])
        if correlation >= (LOOK_ALIKE if i < _LOOK_ALIKES else NEAR_DUPLICATE)
    ]
    in_turn = sorted([*enumerate(alike), *enumerate(misses)], key=lambda pair: pair[0])
    return list(dict.fromkeys(j for _, j in in_turn))[: max(2, _MAX_VALUES // len(sample.X))]


def list_rivals(search: Search[TableSample], inputs: list[int]) -> list[Rival]:
    """The best models that the search compared, one for each set of inputs but the selected ``inputs``."""
    gaps: dict[frozenset[int], float] = {}
    best, selected = search.score(search.best), set(inputs)
    for model in sorted(filter(search.space.allows, search.compared), key=search.rule):
        gaps.setdefault(_chosen_inputs(search, model, selected), max(search.rule(model) - best, 0.0))
    return [Rival(sorted(own), gap) for own, gap in gaps.items() if own != selected][:_RIVALS]


def _chosen_inputs(search: Search[TableSample], model: Candidate, selected: set[int]) -> frozenset[int]:
    """A trend in all the inputs chose none of them, so it takes no side."""
    trend = trend_of(model)
    if trend is None or not set(search.space.numeric) <= set(model.inputs):
        return frozenset(model.inputs)
    return frozenset(model.without_term(trend).inputs).union(set(trend.columns) & selected)
