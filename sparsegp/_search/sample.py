"""Standardised rows on one partition, and the fitting of candidates to them."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._data.partition import chunk_blocks
from sparsegp._data.shards import moments, total
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import Evaluation, Layout, Objective
from sparsegp._objectives.fused import FusedObjective, Sensitivity, Workspace
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp._optim.descent import descend, free_coordinates

# In units of var(y). The cap on the signal closes the ridge along which S shrinks and the signal grows.
SIGNAL_BOUNDS = (1e-2, 1e2)
NOISE_BOUNDS = (1e-6, 4.0)


class Sample:
    """Rows of ``X`` and ``y`` in ``blocks``. Losses can be compared only within one sample."""

    def __init__(self, X: Tensor, y: Tensor, blocks: list[Tensor], *, distributed: bool = False) -> None:
        self.X, self.y, self.distributed = X, y, distributed
        self.chunks = chunk_blocks(blocks)
        self.n_rows, self._mean, self._spread = moments(y[torch.cat(blocks)], distributed)
        self._workspace = Workspace()

    def for_another_thread(self) -> "Sample":
        twin = copy.copy(self)
        twin._workspace = Workspace()
        return twin

    def total(self, tensor: Tensor) -> Tensor:
        return total(tensor, self.distributed)

    def inputs(self, columns: tuple[int, ...] | list[int]) -> list[Tensor]:
        """These columns of X, as one (blocks, n, columns) tensor a chunk."""
        index = torch.tensor(columns, dtype=torch.long, device=self.X.device)
        return [self.X[rows[..., None], index] for rows in self.chunks]

    def sensitivities(self, candidate: Candidate) -> Iterator[tuple[Sensitivity, Tensor]]:
        """For each of this process's chunks, the candidate's sensitivity and the chunk's row numbers."""
        return zip(self._local_objective(candidate).sensitivities(candidate.theta), self.chunks, strict=True)

    def residuals(self, candidate: Candidate) -> Tensor:
        """Leave-one-out residuals of unit spread, in the order of the chunks."""
        if candidate.columns:
            residual = torch.cat([part.residual for part, _ in self.sensitivities(candidate)])
        else:
            residual = torch.cat([self.y[rows].flatten() for rows in self.chunks])
        _, mean, spread = moments(residual, self.distributed)
        return (residual - mean) / spread.clamp_min(1e-300)

    def _local_objective(self, candidate: Candidate, *, precise: bool = False) -> FusedObjective:
        m = len(candidate.columns) * candidate.column_size
        entries = torch.arange(m, device=self.X.device)
        column = entries // max(candidate.column_size, 1)
        row = column if candidate.axis_aligned else entries % max(candidate.rank, 1)
        upper = torch.full_like(candidate.theta, math.inf)
        lower = -upper
        lower[m : m + 2], upper[m : m + 2] = upper.new_tensor([SIGNAL_BOUNDS, NOISE_BOUNDS]).log().mT
        signal = torch.arange(len(upper), device=self.X.device) == m
        layout = Layout(row, column, upper.new_ones(m), lower, upper, signal, self.n_rows)
        chunks = [
            (X, self.y[rows]) for X, rows in zip(self.inputs(candidate.columns), self.chunks, strict=True)
        ]
        return FusedObjective(
            chunks, layout, candidate.profile, mixed_precision=not precise, workspace=self._workspace
        )

    def objective(self, candidate: Candidate, *, precise: bool = False) -> Objective:
        local = self._local_objective(candidate, precise=precise)
        return ShardedObjective(local) if self.distributed else local

    def empty(self, profile: Profile) -> Candidate:
        """The model with no inputs: independent noise about the mean."""
        log_variance = 2 * math.log(max(float(self._spread), 1e-150))
        hyper = self.X.new_tensor([-math.inf, log_variance, float(self._mean), *profile.start])
        return Candidate(
            (), self.X.new_zeros(0, 0), hyper, profile, True, 0.5 * self.n_rows * (1 + log_variance)
        )

    def losses(self, candidates: list[Candidate]) -> Tensor:
        """L for each of several candidates of one shape."""
        return self.objective(candidates[0]).values(
            torch.stack([candidate.theta for candidate in candidates])
        )

    def evaluate(self, candidate: Candidate) -> Evaluation:
        """The gradient and curvature in all of the candidate's parameters, zero entries included."""
        theta = candidate.theta
        return self.objective(candidate).evaluate(theta, torch.arange(len(theta), device=theta.device))

    def fit(
        self,
        start: Candidate,
        *,
        tolerance: float,
        max_iterations: int,
        goal: float = math.inf,
        precise: bool = False,
    ) -> Candidate:
        """Refit the support of ``start`` without a penalty: FSEG's gradient step at λ = 0."""
        if not start.columns:
            return self.empty(start.profile)
        objective = self.objective(start, precise=precise)
        theta = start.theta.clamp(objective.layout.lower, objective.layout.upper)
        found = descend(objective, theta, tolerance=tolerance, max_iterations=max_iterations, goal=goal)
        free = free_coordinates(objective.layout, theta).nonzero()[:, 0]
        information = theta.new_zeros(len(theta), len(theta))
        assert found.curvature is not None
        information[free[:, None], free] = found.curvature
        return replace(start.at(found.theta), loss=found.value, information=information)
