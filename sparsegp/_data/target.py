"""y as a fit holds it, with all that is known of each row."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import GROUP, REPLICATE, TIME, WEIGHT, RowFacts, plain_keys
from sparsegp._data.shards import gathered, total, total_count

# Relative to the median. Beyond these a row is as good as absent or exact, and the arithmetic would suffer.
_WEIGHT_BOUNDS = (1e-12, 1e6)


@dataclass(frozen=True, eq=False)
class Target:
    """The user's y is ``centre + scale * values``, which has a column for each output."""

    values: Tensor
    weights: Tensor
    """How much each row counts."""
    keys: Tensor
    """By which the rows' noise is divided and shared. Their weights may allow for more than ``weights``."""
    known: frozenset[int]
    """The columns of ``keys`` that say anything, in any process."""
    aside: Tensor
    """Marks any rows that lie far from the fit, and are left out of that of f."""
    bounds: Tensor | None = None
    """Unless all values are exact: the least and the greatest that each stands for, stacked."""
    centre: float = 0.0
    scale: float = 1.0
    distributed: bool = False
    """Whether these rows are this process's share alone."""

    @classmethod
    def of(cls, y: Tensor, facts: RowFacts | None = None, distributed: bool = False) -> Self:
        """Of one output, in the user's units."""
        keys, known = _make_keys(facts, y, distributed) if facts else (plain_keys(y), set())
        aside = torch.zeros_like(y, dtype=torch.bool)
        bounds = None
        if facts and facts.censored is not None:
            bounds = torch.stack([y, y.masked_fill(y.new_tensor(facts.censored) > 0, math.inf)])[..., None]
        return cls(
            y[:, None], keys[:, WEIGHT], keys, frozenset(known), aside, bounds, distributed=distributed
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Tensor) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("values", "weights", "keys", "aside")}
        return replace(self, bounds=None if self.bounds is None else self.bounds[:, rows], **parts)

    def with_key(self, column: int, values: Tensor) -> Self:
        """With this column of the keys known."""
        keys = self.keys.clone()
        keys[:, column] = values
        return replace(self, keys=keys, known=self.known | {column})

    def censor(self, low: float, high: float) -> Self:
        """With each value beyond these limits known only to lie beyond them."""
        values, inside = self.values, self.values.clamp(low, high)
        ends = inside.masked_fill(values < low, -math.inf), inside.masked_fill(values > high, math.inf)
        return replace(self, bounds=torch.stack(ends))

    @property
    def y(self) -> Tensor:
        """The first output."""
        return self.values[:, 0]

    @property
    def n_outputs(self) -> int:
        return self.values.shape[1]

    @cached_property
    def kept(self) -> Tensor:
        """The numbers of the rows that are not ``aside``."""
        return (~self.aside).nonzero()[:, 0]

    @cached_property
    def distinct(self) -> Tensor:
        """The values that the kept rows' y has."""
        return self.y[self.kept].unique()

    @cached_property
    def codes(self) -> Tensor:
        """Marks the rows whose y may stand for a gap. It does so in those that are ``aside``."""
        return torch.from_numpy(_find_codes(self.y.cpu().numpy(), -self.centre / self.scale)).to(
            self.y.device
        )

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest y of the kept rows, over all processes."""
        signed = torch.stack([-self.y, self.y]).masked_fill(self.aside, -math.inf)
        negated_low, high = gathered(signed.amax(dim=1), self.distributed).amax(dim=0).tolist()
        return -negated_low, high

    @property
    def varies(self) -> bool:
        return self.extremes[0] < self.extremes[1]


def _find_codes(y: np.ndarray, zero: float) -> np.ndarray:
    """Mark the values that may stand for gaps, as 9999 does: they recur, with nothing else near them.

    The step to one is longer than twice the way from the middle to the value before. ``zero`` is never one.
    """
    values, counts = np.unique(y, return_counts=True)
    middle, steps = np.median(values), np.diff(values, prepend=-np.inf, append=np.inf)
    room, inward = np.minimum(steps[:-1], steps[1:]), np.where(values > middle, steps[:-1], steps[1:])
    is_apart = (room > 2 * (abs(values - middle) - inward)) & (abs(values - middle) > inward)
    return np.isin(y, values[(counts > 1) & is_apart & (abs(values - zero) > 1e-5 * room)])


def _make_keys(facts: RowFacts, like: Tensor, distributed: bool) -> tuple[Tensor, set[int]]:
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
