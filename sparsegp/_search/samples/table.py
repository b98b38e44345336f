"""Standardised rows on one partition, and the fitting of candidates to them."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from sparsegp._data.partition import chunk_blocks
from sparsegp._data.rounding import rounding_variance
from sparsegp._data.shards import moments, total
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import Objective
from sparsegp._objectives.candidates import CandidateLikelihood
from sparsegp._objectives.fused import Sensitivity, Workspace
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp._search.journal import fingerprint
from sparsegp._search.samples.base import Sample


class TableSample(Sample):
    """Rows of ``X`` and ``y`` in ``blocks``, under the estimator's model, at first with ``profile``."""

    def __init__(
        self, X: Tensor, y: Tensor, blocks: list[Tensor], profile: Profile, *, distributed: bool = False
    ) -> None:
        self.X, self.y, self.distributed = X, y, distributed
        self.chunks = chunk_blocks(blocks)
        self.n_rows, mean, spread = moments(y[torch.cat(blocks)], distributed)
        log_variance = 2 * math.log(max(float(spread), 1e-150))
        hyper = X.new_tensor([-math.inf, log_variance, float(mean), *profile.start])
        self.empty = Candidate(
            (), X.new_zeros(0, 0), hyper, profile, True, self.n_rows * (1 + log_variance) / 2
        )
        self._workspace = Workspace()
        self.least_noise = rounding_variance(y, distributed)
        self._knots: dict[int, Tensor] = {}

    def for_another_thread(self) -> "TableSample":
        twin = copy.copy(self)
        twin._workspace = Workspace()
        return twin

    @cached_property
    def identity(self) -> object:
        return fingerprint(*(self.y[rows] for rows in self.chunks))

    def total(self, tensor: Tensor) -> Tensor:
        return total(tensor, self.distributed)

    def inputs(self, columns: Sequence[int]) -> list[Tensor]:
        """These columns of X, as one (blocks, n, columns) tensor a chunk."""
        index = torch.tensor(columns, dtype=torch.long, device=self.X.device)
        return [self.X[rows[..., None], index] for rows in self.chunks]

    def marginals(self, columns: Sequence[int]) -> Marginals:
        if unknown := [column for column in columns if column not in self._knots]:
            self._knots.update(
                zip(unknown, Marginals.of(self.X, unknown, self.distributed).knots, strict=True)
            )
        return Marginals(torch.stack([self._knots[column] for column in columns]))

    def solutions(self, candidate: Candidate) -> Iterator[tuple[Tensor, Tensor]]:
        """For each of this process's chunks, K⁻¹ and K⁻¹ (y − mean)."""
        likelihood = self._likelihood(candidate)
        return likelihood.fused.solutions(likelihood.fused_theta(candidate))

    def errors(self, candidate: Candidate) -> Tensor:
        """The leave-one-out errors of this process's rows, in the order of the chunks."""
        solutions = self.solutions(candidate)
        return torch.cat(
            [(alpha[..., 0] / inverse.diagonal(dim1=1, dim2=2)).flatten() for inverse, alpha in solutions]
        )

    def sensitivities(self, candidate: Candidate) -> Iterator[tuple[Sensitivity, Tensor]]:
        """For each of this process's chunks, the candidate's sensitivity and the chunk's row numbers."""
        likelihood = self._likelihood(candidate)
        return zip(
            likelihood.fused.sensitivities(likelihood.fused_theta(candidate)), self.chunks, strict=True
        )

    def residuals(self, candidate: Candidate) -> Tensor:
        """Leave-one-out residuals of unit spread, in the order of the chunks."""
        if candidate.inputs:
            residual = torch.cat([part.residual for part, _ in self.sensitivities(candidate)])
        else:
            residual = torch.cat([self.y[rows].flatten() for rows in self.chunks])
        _, mean, spread = moments(residual, self.distributed)
        return (residual - mean) / spread.clamp_min(1e-300)

    def objective(self, candidate: Candidate, *, precise: bool = False) -> Objective:
        local = self._likelihood(candidate, precise).objective
        return ShardedObjective(local) if self.distributed else local

    def _likelihood(self, candidate: Candidate, precise: bool = False) -> CandidateLikelihood:
        targets = [self.y[rows] for rows in self.chunks]
        return CandidateLikelihood(
            candidate,
            self.inputs,
            self.marginals,
            targets,
            self.n_rows,
            precise=precise,
            workspace=self._workspace,
        )

    def is_held(self, model: Candidate, min_noise: float) -> bool:
        return float(model.hyper[1].exp()) < 1.001 * min_noise

    def further_direction(self, model: Candidate) -> Tensor:
        """The lowest eigenvector of G = ∂L/∂(SᵀS)."""
        pairs = zip(self.sensitivities(model), self.inputs(model.columns), strict=True)
        parts = [part.metric_gradient(X) for (part, _), X in pairs]
        return torch.linalg.eigh(self.total(torch.stack(parts).sum(dim=0))).eigenvectors[:, 0]
