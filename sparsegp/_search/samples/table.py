"""Standardised rows on one partition, and the fitting of candidates to them."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from sparsegp._data.partition import chunk_blocks
from sparsegp._data.rounding import rounding_variance
from sparsegp._data.rows import WEIGHT
from sparsegp._data.shards import moments, total
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise, plain_keys
from sparsegp._model.profiles import Profile
from sparsegp._model.terms import Term
from sparsegp._objectives.base import Objective
from sparsegp._objectives.candidates import CandidateLikelihood
from sparsegp._objectives.sensitivity import Sensitivity
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp._objectives.workspace import Workspace
from sparsegp._optim.descent import descend
from sparsegp._search.journal import fingerprint
from sparsegp._search.samples.base import Sample

# A share of y's variance. A y of a few values is a class more than a rounding, and may well be exact.
_MAX_ROUNDING = 0.1
# The values of terms' functions that a sample keeps: memory, against working them out again.
_MAX_REMEMBERED = 2**24


class TableSample(Sample):
    """Rows of ``X`` and ``y`` in ``blocks``, under the estimator's model, at first with ``profile``."""

    is_quick = False
    """Whether its blocks may be smaller than those of the likelihood itself. All processes agree on this."""

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        blocks: list[Tensor],
        profile: Profile,
        *,
        distributed: bool = False,
        noise: Noise | None = None,
        keys: Tensor | None = None,
    ) -> None:
        self.X, self.y, self.distributed = X, y, distributed
        self.noise, self.keys, self._profile = (
            noise or Noise(),
            plain_keys(y) if keys is None else keys,
            profile,
        )
        self.chunks = chunk_blocks(blocks)
        self.rows = torch.cat([chunk.flatten() for chunk in self.chunks])
        self.n_rows, *self._moments = moments(y[self.rows], distributed)
        self._workspace = Workspace()
        self._knots: dict[int, Tensor] = {}
        self._functions: dict[tuple[object, int], Tensor] = {}

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return rounding_variance(self.y[self.rows], self.distributed)

    @cached_property
    def least_noise(self) -> float:  # type: ignore[override]
        return min(self.rounding, _MAX_ROUNDING)

    @property
    def is_coarse(self) -> bool:
        """Whether y is a class or a small count."""
        return self.rounding > _MAX_ROUNDING

    @cached_property
    def empty(self) -> Candidate:  # type: ignore[override]
        mean, spread = map(float, self._moments)
        if self.noise.weighted:
            y, weights = self.y[self.rows], self.keys[self.rows, WEIGHT]
            count, weighted, squares = self.total(torch.stack([y**0, y, y**2]) @ weights).tolist()
            mean, spread = weighted / count, math.sqrt(max(squares - weighted**2 / count, 0) / self.n_rows)
        log_variance = 2 * math.log(max(spread, 1e-150))
        hyper = self.X.new_tensor([-math.inf, log_variance, mean, *self._profile.start, *self.noise.start])
        loss = self.n_rows * (1 + log_variance) / 2
        empty = Candidate((), self.X.new_zeros(0, 0), hyper, self._profile, True, loss, noise=self.noise)
        if self.noise.is_plain or not spread:
            return empty
        if not self.noise.shared:
            return replace(empty, loss=loss - float(self.total(weights.log().sum())) / 2)
        objective = self.objective(empty, precise=True)
        start = hyper.cpu().clamp(objective.layout.lower, objective.layout.upper)
        found = descend(objective, start, tolerance=0.01, max_iterations=40)
        return replace(empty, hyper=torch.cat([hyper[:1], found.theta[1:].to(hyper)]), loss=found.value)

    def for_another_thread(self) -> "TableSample":
        twin = copy.copy(self)
        twin._workspace, twin._functions = Workspace(), {}
        return twin

    def knowing(self, marginals: Marginals) -> Self:
        """With these marginals of its first columns, which may have been taken from more rows."""
        self._knots.update(enumerate(marginals.knots))
        return self

    def on_own_rows(self, blocks: list[Tensor]) -> "TableSample":
        """Other rows of this process alone, with the marginals that are known so far."""
        sample = TableSample(self.X, self.y, blocks, self._profile, noise=self.noise, keys=self.keys)
        sample._knots, sample._workspace = self._knots, self._workspace
        return sample

    @cached_property
    def identity(self) -> object:
        return fingerprint(self.y[self.rows], self.keys[self.rows], self.noise, self.least_noise)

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

    def lines(self, trend: Term) -> list[Tensor]:
        """Like `inputs`, but as a trend sees its columns."""
        return self._bases(trend, trend.columns)

    def solutions(self, candidate: Candidate) -> Iterator[tuple[Tensor, Tensor]]:
        """For each of this process's chunks, K⁻¹ and K⁻¹ (y − mean)."""
        likelihood = self._likelihood(candidate)
        return likelihood.fused.solutions(likelihood.fused_theta(candidate))

    def noise_roots(self, candidate: Candidate) -> Iterator[Tensor | None]:
        """For each chunk, the Cholesky factor of the noise's correlation R, or None if that is I."""
        for rows in self.chunks:
            if self.noise.is_plain:
                yield None
            else:
                (R,) = self.noise.matrix(self.keys[rows], candidate.hyper[candidate.noise_span])
                yield torch.linalg.cholesky(R)

    def decorrelated(self, candidate: Candidate, trend: Term) -> Iterator[list[Tensor]]:
        """For each chunk, `lines`, y and a column of ones, transformed to make the noise plain."""
        for X, rows, root in zip(self.lines(trend), self.chunks, self.noise_roots(candidate), strict=True):
            y = self.y[rows][..., None]
            parts = [X, y, torch.ones_like(y)]
            yield parts if root is None else [solve_triangular(root, part, upper=False) for part in parts]

    def errors(self, candidate: Candidate) -> Tensor:
        """The leave-one-out errors of this process's `decorrelated` rows, in the order of the chunks."""
        errors = []
        for (inverse, alpha), root in zip(
            self.solutions(candidate), self.noise_roots(candidate), strict=True
        ):
            if root is not None:
                inverse, alpha = root.mT @ inverse @ root, root.mT @ alpha
            errors.append((alpha[..., 0] / inverse.diagonal(dim1=1, dim2=2)).flatten())
        return torch.cat(errors)

    def squared_error(self, candidate: Candidate) -> float:
        """The mean square of `errors`, over all processes."""
        return max(float(self.total(self.errors(candidate).square().sum())) / self.n_rows, 1e-300)

    def sensitivities(self, candidate: Candidate) -> Iterator[tuple[Sensitivity, Tensor]]:
        """For each of this process's chunks, the candidate's sensitivity and the chunk's row numbers."""
        likelihood = self._likelihood(candidate)
        return zip(
            likelihood.fused.sensitivities(likelihood.fused_theta(candidate)), self.chunks, strict=True
        )

    def residuals(self, candidate: Candidate) -> Tensor:
        """Leave-one-out residuals of unit spread, in the order of the chunks."""
        if candidate.inputs or not self.noise.is_plain:
            residual = torch.cat([part.residual for part, _ in self.sensitivities(candidate)])
        else:
            residual = self.y[self.rows]
        _, mean, spread = moments(residual, self.distributed)
        return (residual - mean) / spread.clamp_min(1e-300)

    def objective(self, candidate: Candidate, *, precise: bool = False) -> Objective:
        local = self._likelihood(candidate, precise)
        return ShardedObjective(local, self.X.device) if self.distributed else local

    def _likelihood(self, candidate: Candidate, precise: bool = False) -> CandidateLikelihood:
        return CandidateLikelihood(
            candidate,
            self.inputs,
            self._bends,
            self._bases,
            *self._responses,
            self.n_rows,
            precise=precise,
            workspace=self._workspace,
        )

    @cached_property
    def _responses(self) -> tuple[list[Tensor], list[Tensor]]:
        """y and any keys, for each chunk."""
        keys = [] if self.noise.is_plain else [self.keys[rows] for rows in self.chunks]
        return [self.y[rows] for rows in self.chunks], keys

    def _bends(self, columns: Sequence[int]) -> list[Tensor]:
        return self._by_column(
            "bends", columns, lambda x, marginals: (marginals.quantile_transform(x) - x)[..., None]
        )

    def _bases(self, term: Term, columns: Sequence[int]) -> list[Tensor]:
        return self._by_column(replace(term, columns=()), columns, term.basis)

    def _by_column(
        self, name: object, columns: Sequence[int], functions: Callable[[Tensor, Marginals], Tensor]
    ) -> list[Tensor]:
        """Some functions of each column, side by side, for each chunk. Many candidates share them."""
        known = self._functions
        if sum(values.numel() for values in known.values()) > _MAX_REMEMBERED:
            known.clear()
        if unknown := [column for column in columns if (name, column) not in known]:
            marginals = self.marginals(unknown)
            values = torch.cat([functions(x, marginals).flatten(0, 1) for x in self.inputs(unknown)])
            known.update(zip([(name, column) for column in unknown], values.unbind(dim=1), strict=True))
        parts = torch.cat([known[name, column] for column in columns], dim=1).split(
            [c.numel() for c in self.chunks]
        )
        return [part.view(*chunk.shape, -1) for part, chunk in zip(parts, self.chunks, strict=True)]

    def is_held(self, model: Candidate, min_noise: float) -> bool:
        return float(model.on_host.hyper[1].exp()) < 1.001 * min_noise

    def further_direction(self, model: Candidate) -> Tensor:
        """The lowest eigenvector of G = ∂L/∂(SᵀS)."""
        pairs = zip(self.sensitivities(model), self.inputs(model.columns), strict=True)
        parts = [part.metric_gradient(X) for (part, _), X in pairs]
        return torch.linalg.eigh(self.total(torch.stack(parts).sum(dim=0))).eigenvectors[:, 0]
