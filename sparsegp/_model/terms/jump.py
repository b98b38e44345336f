"""A step in y, where one input or each of two is past an edge."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.levels import Levels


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
        outside, inside = x.new_tensor(self.values).view(-1, 2).unbind(dim=1)
        region = ((x - outside) / (inside - outside)).clamp(0, 1).prod(dim=-1, keepdim=True)
        return (region / x.shape[-1] ** 0.5).expand_as(x)[..., None]  # Each column has a share of it.

    def flip_signs(self, signs: Tensor) -> Self:
        own = signs[list(self.columns)].repeat_interleave(2).tolist()
        return replace(self, values=tuple(sign * value for sign, value in zip(own, self.values, strict=True)))
