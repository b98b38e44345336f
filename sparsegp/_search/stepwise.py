"""Dropping and adding whole columns. Approximations propose, and an exact refit decides."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sparsegp._model.candidate import Candidate
from sparsegp._search.criterion import Criterion
from sparsegp._search.fitter import Fitter
from sparsegp._search.quadratic import Wald, score_columns
from sparsegp._search.sample import Sample
from sparsegp._search.screening import shortlist

# Test statistics, as multiples of a column's price.
_SURELY_IDLE = 0.7
_SURELY_NEEDED = 2.5
_REFIT_RECOVERS = 1.2
_WORTH_TRYING = 0.5
_TRIALS = 2
_ROUNDS = 3
MAX_SCORED_COLUMNS = 48


class _Drop(NamedTuple):
    cost: float
    """The rise in 2 L before a refit."""
    position: int
    start: Candidate


@dataclass(frozen=True)
class Stepwise:
    """A search on one sample. ``pool`` is the columns it may use, and ``forced`` those it must."""

    sample: Sample
    fitter: Fitter
    criterion: Criterion
    pool: list[int]
    forced: list[int]

    def fit(
        self, start: Candidate, rival: Candidate | None = None, iterations: int | None = None
    ) -> Candidate:
        """Refit ``start``, giving up early if it cannot beat ``rival``."""
        goal = math.inf if rival is None else (self.criterion(rival) - self.criterion.price(start)) / 2
        return self.fitter.fit(self.sample, start, goal=goal, iterations=iterations)

    def improved(self, start: Candidate, rival: Candidate) -> Candidate | None:
        fitted = self.fit(start, rival)
        return fitted if self.criterion(fitted) < self.criterion(rival) else None

    def unused(self, model: Candidate) -> list[int]:
        used = set(model.columns)
        return [column for column in self.pool if column not in used]

    def settle(self, model: Candidate) -> Candidate:
        """Drop and add columns until neither helps."""
        model = self.prune(model)
        for _ in range(_ROUNDS):
            grown = self.grow(model)
            if grown is model:
                break
            model = self.prune(grown)
            if model is grown:
                break
        return model

    def prune(self, model: Candidate) -> Candidate:
        while model.columns:
            drops = self._doubtful_drops(model)
            trials = (self.improved(drop.start, model) for drop in drops[:_TRIALS])
            smaller = self._without_idle(model, drops) or next(filter(None, trials), None)
            if smaller is None:
                break
            model = smaller
        return model

    def thinned(self, model: Candidate, limit: float | None = None) -> Candidate:
        """One quick round of pruning, of columns worth far less than their price, or than ``limit``."""
        return self._without_idle(model, self._doubtful_drops(model), limit) or model

    def _without_idle(
        self, model: Candidate, drops: list[_Drop], limit: float | None = None
    ) -> Candidate | None:
        wald = Wald(model, model.column_size)
        dropped: list[int] = []
        for drop in drops[: len(model.columns) - 1]:
            bound = limit or _SURELY_IDLE * self.criterion.column_price(model, -len(dropped))
            # The Wald statistic sees when a column was idle only while its twin was there.
            if max(drop.cost, wald.statistics()[drop.position]) < bound:
                wald.zero(drop.position)
                dropped.append(drop.position)
        if not dropped:
            return None
        starts = [model.zeroed(dropped), wald.model().zeroed(dropped)]
        return self.improved(starts[int(self.sample.losses(starts).argmin())].without(dropped), model)

    def _doubtful_drops(self, model: Candidate) -> list[_Drop]:
        """The columns that may not be worth their price, cheapest to drop first.

        A large Wald statistic proves a column's worth. A small one proves nothing: an input that acts
        linearly has one coefficient, from which its scale cannot be known. So those are evaluated.
        """
        needed = _SURELY_NEEDED * self.criterion.column_price(model)
        wald = Wald(model, model.column_size)
        doubtful = [
            i
            for i, value in enumerate(wald.statistics())
            if value < needed and model.columns[i] not in self.forced
        ]
        if not doubtful:
            return []
        if len(model.columns) == 1:
            return [_Drop(2 * (self.sample.empty(model.profile).loss - model.loss), 0, model.without([0]))]
        drops = self._drops(model, dict.fromkeys(doubtful, model))
        unsure = {
            drop.position: wald.without(drop.position)
            for drop in drops
            if drop.cost > needed / _SURELY_NEEDED
        }
        cheapest: dict[int, _Drop] = {}
        for drop in sorted(drops + self._drops(model, unsure), key=lambda drop: drop.cost):
            cheapest.setdefault(drop.position, drop)
        return [drop for drop in cheapest.values() if drop.cost < _REFIT_RECOVERS * needed]

    def _drops(self, model: Candidate, starts: dict[int, Candidate]) -> list[_Drop]:
        if not starts:
            return []
        losses = self.sample.losses([start.zeroed([i]) for i, start in starts.items()]).tolist()
        pairs = zip(starts.items(), losses, strict=True)
        return [_Drop(2 * (loss - model.loss), i, start.without([i])) for (i, start), loss in pairs]

    def grow(self, model: Candidate) -> Candidate:
        while model.columns and (columns := self.unused(model)):
            if len(columns) > MAX_SCORED_COLUMNS:
                columns = shortlist(self.sample, model, columns, MAX_SCORED_COLUMNS // 2)
            gains, entries = score_columns(self.sample, model, columns)
            floor = _WORTH_TRYING * self.criterion.column_price(model, 1)
            promising = sorted((i for i, gain in enumerate(gains) if gain > floor), key=lambda i: -gains[i])
            trials = (
                self.improved(model.joined([columns[i]], entries[i]), model) for i in promising[:_TRIALS]
            )
            larger = next(filter(None, trials), None)
            if larger is None:
                break
            model = larger
        return model
