"""A posterior over the sets of inputs: each input's probability, and the sets that hold one which matters."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegp._solution.solution import Solution

# A priori, a signal in up to this many inputs, or twice the selected ones, may be too faint or too sharp to
# tell from noise. Its chance is the second figure over the rows. More would leave an empty fit saying less.
_HIDDEN_INPUTS, _HIDDEN_ROWS = 10, 25


class Group(NamedTuple):
    """Some of the user's ``columns``, with a row for each of their possible ``states`` and its share."""

    columns: list[int]
    states: np.ndarray
    conditionals: np.ndarray
    """What ``states`` averages to, with less noise if they were sampled."""
    shares: np.ndarray
    is_joint: bool = True
    """False if the states are too few to show how the columns go together."""

    def exclude(self, lead: int, others: set[int]) -> float:
        """The probability that neither ``lead`` nor any of ``others`` is in."""
        free = ~self.states[:, [self.is_joint and j in others for j in self.columns]].any(axis=1)
        own = self.conditionals[:, self.columns.index(lead)] if lead in self.columns else 0.0
        return float(self.shares @ (free * (1 - own)))


@dataclass(frozen=True, eq=False)
class Chances:
    """Different groups are taken for independent. It needs no row of the table, so a file can hold it."""

    solution: Solution
    alone: np.ndarray
    """For each of the user's columns, the probability that it is in apart from any group."""
    groups: list[Group]
    empty: float
    """The probability of the model with no inputs."""
    look_alikes: dict[int, list[int]]
    """For each column that was weighed, those that could stand in for it."""

    @cached_property
    def probabilities(self) -> np.ndarray:
        absent = 1 - self.alone
        for group in self.groups:
            absent[group.columns] *= 1 - group.shares @ group.conditionals
        share, rate = self._hidden
        chances = (1 - absent).clip(0, 1)
        is_open = np.isfinite(self.solution.shortfall)
        is_open[self.solution.alternatives.forced] = False
        chances = np.where(is_open, chances + share * (rate - chances), chances)
        for twins in self.solution.alternatives.twins:  # Only a sampler's noise could tell them apart.
            if is_open[twins].all():
                chances[twins] = chances[twins].mean()
        for column, chance in self.solution.alternatives.borrowed.items():
            chances[column] = np.maximum(chances[column], chance)
        return chances

    @cached_property
    def _hidden(self) -> tuple[float, float]:
        """The probability of a signal that looks like noise, and each input's chance of being part of it."""
        solution = self.solution
        n_candidates = solution.alternatives.n_candidates
        sizes = min(n_candidates, max(_HIDDEN_INPUTS, 2 * len(solution.selected)))
        # Each size is as likely a priori as the empty model, and a hidden signal fits as well as that does.
        odds = self.empty * sizes * min(_HIDDEN_ROWS / solution.n_rows, 0.5)
        return odds / (1 + odds), sizes / max(2 * n_candidates, 1)

    def find_sets(self, level: float) -> list[list[int]]:
        """Disjoint sets, each of which holds an input that matters with this probability. Surest first.

        A set begins with the likeliest input left, and takes its look-alikes until it is sure enough.
        """
        solution, chances = self.solution, self.probabilities
        taken, found, selected = {*solution.adjusted, *solution.alternatives.forced}, [], solution.selected

        def rank(j: int) -> tuple[float, bool, int]:
            return -round(chances[j], 12), j not in selected, j

        for lead in sorted(self.look_alikes, key=rank):
            if lead in taken or not chances[lead] > 0:
                continue
            members, others = set[int](), [] if chances[lead] >= level else self.look_alikes[lead]
            others, absent = [j for j in others if j not in taken], 1 - chances[lead]
            if others and self._exclude(lead, set(others)) > 1 - level:
                continue
            while absent > 1 - level and others:
                absent, best = min((self._exclude(lead, {*members, j}), j) for j in others)
                members.add(others.pop(others.index(best)))
            if absent <= 1 - level:
                found.append(sorted({lead, *members}, key=rank))
                taken.update(found[-1])
        return found

    def _exclude(self, lead: int, others: set[int]) -> float:
        alone = float((1 - self.alone[[lead, *others]]).prod())
        seen, (share, rate) = (
            alone * math.prod(own.exclude(lead, others) for own in self.groups),
            self._hidden,
        )
        return seen + share * ((1 - rate) ** (1 + len(others)) - seen)
