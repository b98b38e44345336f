"""How the noise varies with the inputs: its log variance is a sum of broken lines, one for each input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor


class NoiseCurve(NamedTuple):
    """Lines join ``values`` at the rising ``knots`` of a standardised column. Beyond those it is level."""

    column: int
    knots: list[float]
    values: list[float]
    gain: float
    """The log likelihood that it added."""


def interpolate(x: Tensor, knots: Tensor) -> Tensor:
    """Each knot's share in a broken line's value at ``x``, along a further last dimension."""
    passed = ((x[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return -torch.nn.functional.pad(torch.nn.functional.pad(passed, (0, 1)), (1, 0), value=1.0).diff()


@dataclass(frozen=True)
class NoiseScale:
    """With no ``curves``, the noise is even."""

    curves: tuple[NoiseCurve, ...] = ()

    @property
    def columns(self) -> list[int]:
        return [curve.column for curve in self.curves]

    def __call__(self, X: Tensor) -> Tensor:
        """The factor on the variance of each row's own noise."""
        logs = X.new_zeros(len(X))
        for column, knots, values, _ in self.curves:
            logs = logs + interpolate(X[:, column], X.new_tensor(knots)) @ X.new_tensor(values)
        return logs.exp()

    def renumber(self, table: Sequence[int], signs: Tensor) -> Self:
        """The same scale for a table of only these columns, once all have been multiplied by ``signs``."""
        curves = []
        for column, knots, values, gain in self.curves:
            sign = int(signs[column])
            own = [sign * knot for knot in knots[::sign]]
            curves.append(NoiseCurve(table.index(column), own, values[::sign], gain))
        return replace(self, curves=tuple(curves))
