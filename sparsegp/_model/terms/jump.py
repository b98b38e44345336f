"""A step in y, where one input or each of two is past an edge."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.levels import Levels

# The rows on each side of a gap that show how dense rows are there. A gap that would hold more than the
# second figure is empty for a reason.
_NEAR_ROWS, _MAX_ROWS_IN_GAP = 6, 6.0


@dataclass(frozen=True)
class Jump(Levels):
    """The one level is a region. ``values`` has each column's last value outside it and its first inside.

    The data does not say where between those two the edge is, so the step is spread evenly over the gap.
    """

    name = "jump"

    @property
    def spectrum(self) -> list[list[float]]:  # type: ignore[override]
        return [[1.0]]

    @property
    def label(self) -> str:
        return " ".join([self.name, *map(str, self.columns)])

    @property
    def role(self) -> str:
        return "by a jump"

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        return (self._chance(x) / x.shape[-1] ** 0.5).expand_as(x)[
            ..., None
        ]  # Each column has a share of it.

    def unseen(self, x: Tensor, marginals: Marginals) -> Tensor:
        """A row in the gap has all of the step or none."""
        chance = self._chance(x)
        return (chance * (1 - chance) / x.shape[-1]).clamp_min(1e-300).sqrt().expand_as(x)

    def measure_blur(self, X: Tensor) -> float:
        """The mean square of `unseen` over new rows like ``X``. Unlike those, some will fall in the gaps."""
        outside, inside = np.reshape(self.values, (-1, 2)).T
        places, blur = (X.cpu().numpy() - outside) / (inside - outside), 0.0
        for i in range(places.shape[1]):
            own = np.sort(places[(np.delete(places, i, axis=1) > 0.5).all(axis=1), i])
            sides = own[own < 0.5][-_NEAR_ROWS:], own[own > 0.5][:_NEAR_ROWS]
            steps = np.concatenate([np.diff(side) for side in sides])
            if len(steps) and steps.all():  # Where values recur, new rows repeat them.
                blur += min(1 / steps.mean(), _MAX_ROWS_IN_GAP) / 6
        return blur / len(X)

    def _chance(self, x: Tensor) -> Tensor:
        """That a row is inside."""
        outside, inside = x.new_tensor(self.values).view(-1, 2).unbind(dim=1)
        return ((x - outside) / (inside - outside)).clamp(0, 1).prod(dim=-1, keepdim=True)

    def flip_signs(self, signs: Tensor) -> Self:
        own = signs[list(self.columns)].repeat_interleave(2).tolist()
        return replace(self, values=tuple(sign * value for sign, value in zip(own, self.values, strict=True)))
