"""A term is a sum of fixed functions of single inputs, with independent normal coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.parameters import Block, Normal


@dataclass(frozen=True)
class Term(ABC):
    """The coefficient of function f of input j has variance ``weight[j]² exp(spectrum[f] @ shared)``.

    A term with ``columns`` has those inputs, each at weight 1. One without has the inputs of the model's
    kernel, with a weight to fit for each. Its likelihood, derivatives, predictions, GPyTorch kernel and place
    in a saved file all follow from what is defined here.
    """

    columns: tuple[int, ...] = ()

    name: ClassVar[str]
    spectrum: ClassVar[list[list[float]]]
    """A row for each function, and a column for each shared parameter."""
    bounds: ClassVar[list[tuple[float, float]]]
    """For each shared parameter."""
    prior: ClassVar[Normal | None] = None
    price: ClassVar[float] = 0.0
    """In 2 L, beyond that of its parameters, for a term that must be clearly better than a plainer one."""

    @property
    def label(self) -> str:
        """The name of its blocks of parameters, which no other term of the same model has."""
        return self.name

    @property
    def block(self) -> Block:
        """The shared parameters, which start at their lower bounds."""
        return Block(self.label, self.bounds, [low for low, _ in self.bounds], self.prior)

    @property
    def has_log_variance(self) -> bool:
        """Whether its first shared parameter is the log of a factor on all of its variances."""
        return bool(self.bounds) and all(row[0] == 1 for row in self.spectrum)

    @property
    def role(self) -> str:
        """How one of ``columns`` acts through the term, in words."""
        return f"in the {self.name}"

    @abstractmethod
    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        """Functions of about unit size, from standardised (..., inputs) to (..., inputs, functions)."""

    def unseen(self, x: Tensor, marginals: Marginals) -> Tensor:
        """For each input, how far its first function may be off where no row shows it. It adds only doubt."""
        return torch.zeros_like(x)

    def flip_signs(self, signs: Tensor) -> Self:
        """The same term of a table whose columns are multiplied by these signs."""
        return self

    def variances(self, weights: Tensor, shared: Tensor) -> Tensor:
        """Of shape (inputs, functions)."""
        return weights[:, None].square() * (shared.new_tensor(self.spectrum) @ shared).exp()

    def features(self, x: Tensor, marginals: Marginals, weights: Tensor, shared: Tensor) -> Tensor:
        """Φ, of shape (..., features), for which the covariance is Φ Φᵀ."""
        scales = weights[:, None] * (shared.new_tensor(self.spectrum) @ shared / 2).exp()
        return (self.basis(x, marginals) * scales).flatten(-2)
