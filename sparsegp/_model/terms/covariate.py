"""An input that every model is adjusted for."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.levels import Levels

# The prior sd of a coefficient, in standardised units. Less would shrink it, and more would let a rare level
# part two classes without limit.
_SPREAD = 3


@dataclass(frozen=True)
class Covariate(Levels):
    """A line in one column, and an effect for each of ``values``: a category's levels, or the mark of a gap.

    The prior is wide and fixed, so the term has no parameter, and L is close to the restricted likelihood.
    """

    name = "covariates"
    bounds: ClassVar = []

    @property
    def spectrum(self) -> list[list[float]]:  # type: ignore[override]
        return [[]] * (1 + len(self.values))

    @property
    def role(self) -> str:
        return "adjusted for"

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        return _SPREAD * torch.cat([marginals.clip(x)[..., None], super().basis(x, marginals)], dim=-1)
