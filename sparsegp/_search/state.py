"""The state of one search, which is all that a proposal sees."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from sparsegp._model.candidate import Candidate
from sparsegp._search.fitter import Fitter
from sparsegp._search.rule import Rule
from sparsegp._search.samples.base import Sample
from sparsegp._search.space import Space

# A fit that explains less of y's variance than this may have missed the signal, so costlier starts are tried.
_POOR_FIT = 0.3

AnySample = TypeVar("AnySample", bound=Sample)


class Drop(NamedTuple):
    cost: float
    """The rise in 2 L before a refit."""
    position: int
    start: Candidate


@dataclass(eq=False)
class Search(Generic[AnySample]):
    """A *line* is a start and its successive improvements. The last model of a line is its *leader*."""

    sample: AnySample
    space: Space
    rule: Rule
    fitter: Fitter
    lines: dict[str, list[Candidate]] = field(default_factory=dict, init=False)
    compared: list[Candidate] = field(default_factory=list, init=False)
    """Every model that the rule has judged."""
    tried: set[tuple[Any, ...]] = field(default_factory=set, init=False)
    """The pairs of a proposal and a leader that the loop has been through."""
    drops: dict[Candidate, list[Drop]] = field(default_factory=dict, init=False)
    """Kept because thinning a model and dropping one of its columns need the same evaluations."""

    def __post_init__(self) -> None:
        self.fitter.judge_by(self.score)
        self.lines["empty"] = [self.fitter.offer(self.sample.empty)]
        self.compared.append(self.sample.empty)

    def score(self, model: Candidate) -> float:
        """The rule's verdict, or infinity for a model that can serve only as a step to others."""
        return self.rule(model) if self.space.allows(model) else math.inf

    @property
    def leaders(self) -> list[Candidate]:
        """Best first."""
        return sorted((line[-1] for line in self.lines.values()), key=self.score)

    @property
    def best(self) -> Candidate:
        return self.leaders[0]

    @property
    def poorness(self) -> float:
        """1 if the best model explains nothing once its price is paid, falling to 0 for a fair fit."""
        best = min(self.compared, key=self.rule)
        explained = -math.expm1((self.rule(best) - self.rule(self.sample.empty)) / self.sample.n_rows)
        return max(0.0, 1 - explained / _POOR_FIT)

    def line_of(self, leader: Candidate) -> list[Candidate]:
        return next(line for line in self.lines.values() if line[-1] is leader)

    def contends(self, model: Candidate, gain: float = 0.0) -> bool:
        """Whether one free column, or one more gain of this size, would let ``model`` win."""
        best = self.best
        reach = max(self.rule.column_price(model), gain)
        return bool(model.columns) and (not best.columns or self.rule(model) - reach < self.score(best))

    def is_new(self, start: Candidate) -> bool:
        return all(model.structure != start.structure for model in self.compared)

    def fit(self, start: Candidate, rival: Candidate | None = None, spare_columns: int = 0) -> Candidate:
        """Refit ``start``, giving up early if it cannot beat ``rival`` even without its spare columns."""
        goal = math.inf if rival is None else (self.rule(rival) - self.rule.price(start, -spare_columns)) / 2
        return self.fitter.fit(self.sample, start, goal=goal)


Proposal = Callable[[Search[Any], Candidate], Iterator[Candidate]]
"""Given a leader, yields starts that may improve on it, likeliest first. Each is judged before the next."""
