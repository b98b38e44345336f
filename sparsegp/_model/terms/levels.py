"""An effect for each level of a category, or for an input's being missing."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from sparsegp._data.gaps import SAME
from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.base import Term


@dataclass(frozen=True)
class Levels(Term):
    """One column, whose standardised ``values`` each have an effect. Their log variance is the parameter."""

    values: tuple[float, ...] = ()

    name = "levels"
    bounds: ClassVar = [(-14.0, 4.0)]
    is_category: ClassVar[bool] = True
    """Whether the column's values are mere names, in which a line means nothing."""

    @property
    def spectrum(self) -> list[list[float]]:  # type: ignore[override]
        return [[1.0]] * len(self.values)

    @property
    def label(self) -> str:
        return f"{self.name} {self.columns[0]}"

    @property
    def role(self) -> str:
        return "by its level"

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        return ((x[..., None] - x.new_tensor(self.values)).abs() < SAME).to(x.dtype)

    def flip_signs(self, signs: Tensor) -> Self:
        sign = float(signs[self.columns[0]])
        return replace(self, values=tuple(sign * value for value in self.values))


class Missing(Levels):
    """The one value is that which fills the column's gaps."""

    name = "missing"
    is_category = False

    @property
    def role(self) -> str:
        return ""  # It also makes up for a curve's value at the fill, so the solution looks for itself.
