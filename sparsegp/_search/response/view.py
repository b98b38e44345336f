"""One way of seeing y."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._data.shards import gathered, total
from sparsegp._model.warp import Warp
from sparsegp._search.problem import Problem


@dataclass(frozen=True, eq=False)
class View:
    """The y of ``given`` without the rows that are ``aside``, and warped by ``bend`` unless that is 0."""

    given: Problem
    aside: Tensor
    bend: float = 0.0
    gap_noise: Tensor | None = None
    """What each row's missing inputs add to the inverse of its weight."""

    @classmethod
    def of(cls, problem: Problem) -> "View":
        return cls(problem, torch.zeros_like(problem.y, dtype=torch.bool))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the scale of the given y, over the rows that are kept."""
        return self._moments(self.given.y)

    @cached_property
    def y(self) -> Tensor:
        """Standardised, and rounded like the inputs, so that its units cannot steer the search."""
        mean, scale = self.moments
        return _rounded((self.given.y - mean) / scale)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        signed = torch.stack([-self.y, self.y]).masked_fill(self.aside, -math.inf)
        negated_low, high = gathered(signed.amax(dim=1), self.given.distributed).amax(dim=0).tolist()
        return -negated_low, high

    @cached_property
    def warp(self) -> Warp | None:
        low, high = self.extremes
        if not self.bend or low == high:
            return None
        return Warp(self.bend, low, high, *self._moments(Warp(self.bend, low, high)(self.y)))

    @cached_property
    def problem(self) -> Problem:
        values = self.y if self.warp is None else _rounded(self.warp(self.y))
        keys = self.given.keys
        if keys is not None and self.gap_noise is not None:
            keys = keys.clone()
            keys[:, WEIGHT] = 1 / self.noises
        return replace(self.given, y=values, keys=keys, kept=(~self.aside).nonzero()[:, 0])

    @cached_property
    def noises(self) -> Tensor:
        """Each row's own noise variance, over that of a whole row of weight 1."""
        own = torch.ones_like(self.given.y) if self.given.keys is None else 1 / self.given.keys[:, WEIGHT]
        return own if self.gap_noise is None else own + self.gap_noise

    def differs_from(self, other: "View") -> bool:
        moved = total((self.aside != other.aside).sum()[None], self.given.distributed)
        return self.bend != other.bend or self.gap_noise is not other.gap_noise or bool(moved)

    def _moments(self, values: Tensor) -> tuple[float, float]:
        """Noisy rows count for less, and a few precise ones do not count for more."""
        weights = (~self.aside).to(values.dtype)
        if self.given.keys is not None:
            weights *= self.given.keys[:, WEIGHT].clamp_max(1)
        count, weighted = total(torch.stack([weights.sum(), weights @ values]), self.given.distributed)
        mean = weighted / count
        variance = total((weights @ (values - mean).square())[None], self.given.distributed) / count
        centre, scale = torch.stack([mean, variance[0].sqrt()]).tolist()
        return centre, scale or 1.0


def _rounded(values: Tensor) -> Tensor:
    return values.clamp(-1e30, 1e30).float().double()
