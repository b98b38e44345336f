"""The final model: one GP whose covariance is a weighted mean of the winner's and a broad GP's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import Block, Normal
from sparsegp._model.terms import Curves


class Broad(Candidate):
    """An axis-aligned model that selects nothing. Priors shrink all of its inputs alike instead.

    Its shared errors are held at their values, so that it has the winner's form of noise.
    """

    @property
    def typical_log_size(self) -> float:
        """The prior mean of a log scale or a curve's log weight, which keeps their sum of squares level."""
        return -math.log(max(len(self.columns), 1)) / 2 - 1

    def blocks(self, of_likelihood: Sequence[Block], n_rows: int) -> list[Block]:
        size = Normal(self.typical_log_size, 1.0, is_of_log=True)
        priors = {"S": size, f"weight in {Curves.name}": size}
        priors |= {term.label: Normal(2 * size.mean, 2**2 * size.variance) for term in self.levels}
        held = [(value, value) for value in self.on_host.parameters["shared_errors"].tolist()]
        return [
            replace(block, bounds=held)
            if block.name == "shared_errors"
            else replace(block, prior=priors.get(block.name, block.prior))
            for block in super().blocks(of_likelihood, n_rows)
        ]


@dataclass(frozen=True, eq=False)
class Average:
    """``broad`` has this ``weight`` in the mean, the covariance and the noise, and ``winner`` the rest."""

    winner: Candidate
    broad: Candidate | None = None
    weight: float = 0.0

    def to(self, device: torch.device) -> "Average":
        return Average(self.winner.to(device), self.broad and self.broad.to(device), self.weight)

    @property
    def members(self) -> list[tuple[float, Candidate]]:
        """Each model, after its weight."""
        if self.broad is None:
            return [(1.0, self.winner)]
        return [(1 - self.weight, self.winner), (self.weight, self.broad)]

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        """The winner's, and then any that only the broad model has."""
        return tuple(dict.fromkeys(j for _, model in self.members for j in model.inputs))

    @cached_property
    def pooled(self) -> Candidate:
        """The winner with the average's mean and noise, which are what a likelihood reads of a model."""
        if self.broad is None:
            return self.winner
        winner, broad = self.winner.parameters, self.broad.parameters
        noise = winner["log_noise"].exp().lerp(broad["log_noise"].exp(), self.weight)
        mean = winner["mean"].lerp(broad["mean"], self.weight)
        return self.winner.with_values(log_noise=noise.log(), mean=mean)
