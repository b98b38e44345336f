"""A linear trend whose weights share one normal prior, as in ridge regression."""

from typing import ClassVar

from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.base import Term


class Trend(Term):
    """The shared parameter is the log variance of a weight."""

    name = "trend"
    spectrum: ClassVar = [[1.0]]
    bounds: ClassVar = [(-20.0, 14.0)]

    @property
    def role(self) -> str:
        return "in a direction (the linear trend)" if len(self.columns) > 1 else "as its own curve (a line)"

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        return marginals.clip(x)[..., None]

    def unseen(self, x: Tensor, marginals: Marginals) -> Tensor:
        """The line may well go on where it is held."""
        return x - marginals.clip(x)


class LogTrend(Trend):
    """A trend in the logarithms of the skewed inputs, and in the others as they are."""

    name = "log trend"
    price = 4.0

    @property
    def role(self) -> str:
        return "in a direction (the log trend)" if len(self.columns) > 1 else "as its own curve (a logarithm)"

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        return marginals.log_transform(x)[..., None]

    def unseen(self, x: Tensor, marginals: Marginals) -> Tensor:
        return super().unseen(x, marginals) * (marginals.skews == 0)
