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
# A dense S can line up rows that agree by chance, and then drive the noise to zero, which traps the fit.
# So at first it must leave this share of what is unexplained. More would hold back true directions.
_CREDIBLE_NOISE = 0.2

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
    head_start: float = math.inf
    """In 2 L, how far behind the best model a new line may begin and still be given room to improve."""
    known_unexplained: float = math.inf
    """`unexplained`, as any search on fewer rows has already found it."""
    lines: dict[str, list[Candidate]] = field(default_factory=dict, init=False)
    compared: list[Candidate] = field(default_factory=list, init=False)
    """Every model that the rule has judged."""
    fitted: set[Candidate] = field(default_factory=set, init=False)
    """Results of `fit` that need no second one. A dense S does, since its first seldom reaches the end."""
    tried: set[tuple[Any, ...]] = field(default_factory=set, init=False)
    """The pairs of a proposal and a leader that the loop has been through."""
    drops: dict[Candidate, list[Drop]] = field(default_factory=dict, init=False)
    """Kept because pruning a model and dropping one of its columns need the same evaluations."""
    memo: dict[str, Any] = field(default_factory=dict, init=False)
    """Results that several proposals need."""
    _allowed: dict[Candidate, bool] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.lines["empty"] = [self.sample.empty]
        self.compared.append(self.sample.empty)

    def compare(self, model: Candidate) -> Candidate:
        """Add a fitted model to those that are compared, and report the best so far."""
        self.compared.append(model)
        if self.score(best := min(self.best, model, key=self.score)) < math.inf:
            self.fitter.progress.record(self.sample, best)
        return model

    def score(self, model: Candidate) -> float:
        """The rule's verdict, or infinity for a model that can serve only as a step to others."""
        if model not in self._allowed:
            self._allowed[model] = self.space.allows(model)
        return self.rule(model) if self._allowed[model] else math.inf

    @property
    def leaders(self) -> list[Candidate]:
        """Best first."""
        return sorted((line[-1] for line in self.lines.values()), key=self.score)

    @property
    def best(self) -> Candidate:
        return self.leaders[0]

    @property
    def likeliest(self) -> Candidate:
        """The rule's best model, even if the user's choices rule it out."""
        return min(self.compared, key=self.rule)

    @property
    def unexplained(self) -> float:
        """The share of y's variance that the best model leaves, once its price is paid."""
        lowest = min(map(self.rule, self.leaders))
        return math.exp((lowest - self.rule(self.sample.empty)) / self.sample.n_rows)

    @property
    def lack_of_fit(self) -> float:
        """1 if the best model explains nothing, falling to 0 for a fair fit."""
        return max(0.0, 1 - (1 - self.unexplained) / (_POOR_FIT * self.sample.explicable))

    @property
    def min_noise(self) -> float:
        """The least noise that a dense S may claim until it has shown itself the best model."""
        return _CREDIBLE_NOISE * min(self.unexplained, self.known_unexplained)

    def line_of(self, leader: Candidate) -> list[Candidate]:
        return next(line for line in self.lines.values() if line[-1] is leader)

    def fullest(self, leader: Candidate) -> Candidate:
        """The model of a leader's line with the most columns. A doubtful one may serve elsewhere."""
        return max(reversed(self.line_of(leader)), key=lambda model: len(model.columns))

    def contends(self, model: Candidate, gain: float = 0.0) -> bool:
        """Whether one free column, or one more gain of this size, would let ``model`` win."""
        reach = max(self.rule.column_price(model) * bool(model.columns), gain)
        return bool(model.inputs) and self.rule(model) - reach <= self.score(self.best)

    def is_new(self, start: Candidate) -> bool:
        return all(model.structure != start.structure for model in self.compared)

    def fit(
        self, start: Candidate, rival: Candidate | None = None, spare_columns: int = 0, margin: float = 0.0
    ) -> Candidate:
        """Refit ``start``. Give up if it would trail ``rival`` by ``margin`` without its spare columns."""
        goal = math.inf
        if rival is not None:
            goal = (self.rule(rival) + margin - self.rule.price(start, -spare_columns)) / 2
        floor = 0.0 if start.axis_aligned else self.min_noise
        model = self.fitter.fit(self.sample, start, goal=goal, min_noise=floor)
        if self.sample.is_held(model, floor) and self.rule(model) < self.rule(self.best):
            model = self.fitter.fit(self.sample, model)  # Its Occam factor is right only at a true minimum.
        if model.loss < goal and start.axis_aligned:
            self.fitted.add(model)
        return model


Proposal = Callable[[Search[Any], Candidate], Iterator[Candidate]]
"""Given a leader, yields starts that may improve on it, likeliest first. Each is judged before the next."""
