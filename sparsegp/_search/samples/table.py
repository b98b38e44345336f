"""Standardised rows on one partition, and the fitting of candidates to them."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from sparsegp._data.partition import chunk_blocks
from sparsegp._data.shards import moments, total
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import Layout, Objective
from sparsegp._objectives.fused import FusedObjective, Sensitivity, Workspace
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp._search.journal import fingerprint
from sparsegp._search.samples.base import Sample

# In units of var(y). The cap on the signal closes the ridge along which S shrinks and the signal grows.
SIGNAL_BOUNDS = (1e-2, 1e2)
NOISE_BOUNDS = (1e-6, 4.0)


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

    def for_another_thread(self) -> "TableSample":
        twin = copy.copy(self)
        twin._workspace = Workspace()
        return twin

    @cached_property
    def identity(self) -> object:
        return fingerprint(*(self.y[rows] for rows in self.chunks))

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
        row, column = candidate.entry_positions()
        m = len(row)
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

    def further_direction(self, model: Candidate) -> Tensor:
        """The lowest eigenvector of G = ∂L/∂(SᵀS)."""
        pairs = zip(self.sensitivities(model), self.inputs(model.columns), strict=True)
        parts = [part.metric_gradient(X) for (part, _), X in pairs]
        return torch.linalg.eigh(self.total(torch.stack(parts).sum(dim=0))).eigenvectors[:, 0]
