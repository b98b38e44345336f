"""One way of seeing y."""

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
        ends = gathered(torch.stack(self.y[~self.aside].aminmax()), self.given.distributed)
        return float(ends.min()), float(ends.max())

    @cached_property
    def warp(self) -> Warp | None:
        low, high = self.extremes
        if not self.bend or low == high:
            return None
        return Warp(self.bend, low, high, *self._moments(Warp(self.bend, low, high)(self.y)))

    @cached_property
    def problem(self) -> Problem:
        values = self.y if self.warp is None else _rounded(self.warp(self.y))
        return replace(self.given, y=values, kept=(~self.aside).nonzero()[:, 0])

    def differs_from(self, other: "View") -> bool:
        moved = total((self.aside != other.aside).sum()[None], self.given.distributed)
        return self.bend != other.bend or bool(moved)

    def _moments(self, values: Tensor) -> tuple[float, float]:
        """Noisy rows count for less, and a few precise ones do not count for more."""
        weights = (~self.aside).to(values.dtype)
        if self.given.keys is not None:
            weights *= self.given.keys[:, WEIGHT].clamp_max(1)
        count, weighted = total(torch.stack([weights.sum(), weights @ values]), self.given.distributed)
        mean = weighted / count
        variance = total((weights @ (values - mean).square())[None], self.given.distributed) / count
        return float(mean), float(variance.sqrt()) or 1.0


def _rounded(values: Tensor) -> Tensor:
    return values.clamp(-1e30, 1e30).float().double()
