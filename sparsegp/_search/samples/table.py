"""Some rows of a table on one partition, and the fitting of candidates to them."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.partition import chunk_blocks
from sparsegp._data.shards import moments, total, total_count
from sparsegp._data.workers import Item, Result, map_batches
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.parameters import Block
from sparsegp._model.terms import Levels, Term
from sparsegp._objectives.base import Layout, Objective
from sparsegp._objectives.fitted import FittedAverage, FittedModel
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.priors import Prior, PriorObjective
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp._objectives.terms import TermOnRows, can_share
from sparsegp._objectives.workspace import Workspace
from sparsegp._search.journal import fingerprint
from sparsegp._search.samples.base import Sample

if TYPE_CHECKING:
    from sparsegp._search.table import Table

# The values of terms' functions that a sample keeps: memory, against working them out again.
_MAX_REMEMBERED = 2**24
_CORRELATED_ROWS = 4096
# A kernel without columns is the doubt in the mean. In blocks it would give each a level of its own, which
# takes from the terms what they explain between blocks. There it is this many times smaller.
_SURER_IN_BLOCKS = 1000


class TableSample(Sample):
    """The rows ``blocks`` of ``table``, under its likelihood.

    ``is_quick`` says that the blocks are smaller than the table's own, in some process. ``marginals`` are
    those of the table's first columns, if they are already known. An ``is_local`` sample sums over no other
    process.
    """

    def __init__(
        self,
        table: "Table",
        blocks: list[Tensor],
        *,
        is_quick: bool = False,
        marginals: Marginals | None = None,
        is_local: bool = False,
    ) -> None:
        self.table, self.X, self.likelihood = table, table.X, table.likelihood
        self.target, self.is_quick = table.target, is_quick
        self.distributed = table.distributed and not is_local
        self.chunks = chunk_blocks(blocks)
        self.rows = torch.cat([chunk.flatten() for chunk in self.chunks])
        self.n_rows = total_count(len(self.rows), self.X.device, self.distributed)
        self._workspace = Workspace()
        self._knots: dict[int, Tensor] = {} if marginals is None else dict(enumerate(marginals.knots))
        self._functions: dict[tuple[object, int], tuple[Tensor, ...]] = {}
        self._n_remembered = 0
        self._last_objective: tuple[object, Objective] | None = None
        self._last_fitted: dict[bool, tuple[Candidate, FittedModel]] = {}

    @cached_property
    def least_noise(self) -> float:  # type: ignore[override]
        return self.table.least_noise or self.likelihood.noise_floor(self)

    @cached_property
    def explicable(self) -> float:  # type: ignore[override]
        return -math.expm1(2 * (self.likelihood.least_loss - self.empty.loss / self.n_rows))

    @cached_property
    def empty(self) -> Candidate:  # type: ignore[override]
        values, loss = self.likelihood.fit_empty(self)
        profile, like = self.table.space.first_profile, torch.empty(0, dtype=self.X.dtype, device="cpu")
        empty = Candidate.empty(profile, self.likelihood.blocks, like).with_values(**values)
        if loss is not None and not self.table.covariates:
            return replace(empty, loss=loss)
        found = self._descend(self.objective(empty, precise=True), empty, tolerance=0.01, max_iterations=40)
        return replace(found.with_values(log_signal=-math.inf), loss=found.loss)

    @cached_property
    def identity(self) -> object:
        own, target = self.likelihood, self.target[self.rows]
        form = own.name, own.noise, own.warp, *(getattr(own, name) for name in own.settings)
        shapes = [chunk.shape for chunk in self.chunks]
        return fingerprint(target.values, target.weights, target.keys, form, self.least_noise, shapes)

    def for_another_thread(self) -> "TableSample":
        twin = copy.copy(self)
        twin._n_remembered = 0
        twin._functions, twin._last_fitted, twin._last_objective = {}, {}, None
        return twin

    def on_own_rows(self, blocks: list[Tensor]) -> "TableSample":
        """Other rows of this process alone, with the marginals that are known so far."""
        sample = TableSample(self.table, blocks, is_local=True)
        sample._knots, sample._workspace = self._knots, self._workspace
        return sample

    def total(self, tensor: Tensor) -> Tensor:
        return total(tensor, self.distributed)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`map_batches` for a function that may call `total`, which all processes must do in one order."""
        return [function(item) for item in items] if self.distributed else map_batches(function, items)

    def inputs(self, columns: Sequence[int]) -> list[Tensor]:
        """These columns of X, as one (blocks, n, columns) tensor a chunk."""
        index = torch.tensor(columns, dtype=torch.long, device=self.X.device)
        return [self.X[rows[..., None], index] for rows in self.chunks]

    def gather(self, columns: Sequence[int]) -> Tensor:
        """These columns of X, in the order of ``rows``."""
        return torch.cat([chunk.flatten(0, 1) for chunk in self.inputs(columns)])

    def correlate(self, first: list[int], second: list[int]) -> Tensor:
        """On the host, the correlation of each of the ``first`` columns with each of the ``second``."""
        rows = self.rows[:: math.ceil(len(self.rows) / _CORRELATED_ROWS), None]
        left, right = (self.X[rows, rows.new_tensor(columns)] for columns in (first, second))
        norms = [self.total(X.square().sum(dim=0)).clamp_min(1e-300).sqrt() for X in (left, right)]
        return (self.total(left.mT @ right) / norms[0][:, None] / norms[1]).cpu()

    @property
    def blocks(self) -> list[Tensor]:
        """The rows of each block."""
        return [block for chunk in self.chunks for block in chunk]

    @cached_property
    def share_of_table(self) -> float:
        """Of the kept rows of all processes."""
        return self.n_rows / total_count(len(self.target.kept), self.X.device, self.distributed)

    def shares(self, term: Term) -> bool:
        """Whether all rows have one set of coefficients for ``term``, which has columns of its own."""
        return can_share(term, len(term.columns)) or not (self.distributed or len(self.blocks) > 1)

    @cached_property
    def n_distinct(self) -> int:
        """The number of rows, less those that repeat another's inputs."""
        return total_count(len(self.hashes.unique()), self.X.device, self.distributed)

    @cached_property
    def hashes(self) -> Tensor:
        """A number for each row, which only rows that agree in all of the table's columns share."""
        pool, generator = self.table.columns, torch.Generator().manual_seed(0)
        weights = torch.zeros(self.X.shape[1], dtype=self.X.dtype, device="cpu")
        weights[pool] = torch.rand(len(pool), generator=generator, dtype=self.X.dtype, device="cpu")
        weights = weights.to(self.X.device)
        parts = self.rows.split(max(1, elements_per_chunk(weights.device, on_cpu=2**17) // len(weights)))
        return torch.cat([self.X[rows].mul_(weights).sum(dim=1) for rows in parts])

    def marginals(self, columns: Sequence[int]) -> Marginals:
        if unknown := [column for column in columns if column not in self._knots]:
            self._knots.update(
                zip(unknown, Marginals.of(self.X, unknown, self.distributed).knots, strict=True)
            )
        return Marginals(torch.stack([self._knots[column] for column in columns]))

    def lines(self, trend: Term) -> list[Tensor]:
        """Like `inputs`, but as a trend sees its columns."""
        return self._bases(trend, trend.columns)

    def covariate_bases(self) -> list[Tensor]:
        """Like `inputs`, but with the functions of all the covariates."""
        parts = [self._columns(()), *map(self.lines, self.table.covariates)]
        return [torch.cat(own, dim=-1) for own in zip(*parts, strict=True)]

    def objective(self, candidate: Candidate, *, precise: bool = False, min_noise: float = 0.0) -> Objective:
        blocks = self._declare(candidate)
        if min_noise:
            blocks = [
                _raise_floor(block, math.log(min_noise)) if block.name == "log_noise" else block
                for block in blocks
            ]
        objective: Objective = self._local_objective(candidate, blocks, precise)
        if self.distributed:
            objective = ShardedObjective(objective, self.X.device)
        return objective if (prior := Prior.of(blocks)) is None else PriorObjective(objective, prior)

    def losses(self, candidates: list[Candidate]) -> Tensor:
        """Any sites of the first candidate are held still. Most calls share the last one's objective."""
        first = candidates[0]
        shape: tuple[object, ...] = (
            type(first),
            first.columns,
            first.S.shape,
            first.form,
            first.terms,
            first.profile,
        )
        shape = (*shape, None if first.sites is None else float(first.sites[1].sum()))
        if self._last_objective is None or self._last_objective[0] != shape:
            self._last_objective = shape, self.objective(first)
        thetas = np.stack([each.theta for each in candidates])
        return torch.from_numpy(self._last_objective[1].estimate_losses(thetas))

    def factorise(self, model: Candidate, *, precise: bool = True) -> FittedModel:
        """``model`` on these rows. Screening needs the form that is not ``precise``, and little else does."""
        last, fitted = self._last_fitted.get(precise, (None, None))
        if fitted is None or last is not model:
            blocks, theta = self._declare(model), model.theta
            local, prior = self._local_objective(model, blocks, precise), Prior.of(blocks)
            if not model.columns:  # The sample sets its signal. The objective cannot divide by one of zero.
                theta[0] = local.layout.lower[0]
            prior_loss = 0.0 if prior is None else float(prior.losses(theta[None])[0])
            fitted = FittedModel(
                local,
                theta,
                self.chunks,
                precise=precise,
                distributed=self.distributed,
                prior_loss=prior_loss,
            )
            self._last_fitted[precise] = model, fitted
        return fitted

    def factorise_average(self, average: Average) -> FittedModel:
        members = [(weight, self.factorise(model)) for weight, model in average.members]
        return members[0][1] if len(members) == 1 else FittedAverage(members)

    def residuals(self, model: Candidate) -> Tensor:
        """Leave-one-out residuals of unit spread: a row for each response, in the order of the chunks."""
        if model.inputs or not self.table.is_plain:
            residual = self.factorise(model, precise=False).leave_one_out().standardised.double()
        else:
            residual = torch.cat([y.flatten() for y, _ in self.factorise(model).observe()])
        _, mean, spread = moments(residual := residual.view(-1, len(self.rows)).mT, self.distributed)
        return ((residual - mean) / spread.clamp_min(1e-300)).mT

    def is_held(self, model: Candidate, min_noise: float) -> bool:
        return model.noise_variance < 1.001 * min_noise

    def further_direction(self, model: Candidate) -> Tensor:
        """The lowest eigenvector of G = ∂L/∂(SᵀS)."""
        pairs = self.factorise(model, precise=False).beside(self.inputs(model.columns))
        parts = [factor.metric_gradient(X) for factor, X in pairs]
        return torch.linalg.eigh(self.total(torch.stack(parts).sum(dim=0)).to(model.S)).eigenvectors[:, 0]

    def _declare(self, model: Candidate) -> list[Block]:
        is_cut = self.distributed or len(self.rows) > self.chunks[0].shape[1]
        # Each response would pay for that doubt, and a kernel on idle inputs would win by sparing them all.
        surer = self.target.n_outputs**2 if self.likelihood.has_free_scale else 1
        surer *= _SURER_IN_BLOCKS if is_cut else 1
        return model.blocks(self.likelihood.blocks, self.n_rows * surer)

    def _local_objective(self, model: Candidate, blocks: list[Block], precise: bool) -> FusedObjective:
        (row, column), options = model.entry_positions(), {}
        lower, upper = np.array([pair for block in blocks for pair in block.bounds]).T.copy()
        if model.sites is not None and model.sites[0] == self.identity:
            options["sites"] = model.sites[1].to(self.X.device)
        terms = model.adjust_for(self.table.covariates).terms
        return self._make_objective(
            self._columns(model.columns),
            Layout(
                row, column, np.ones(len(row)), lower, upper, np.arange(len(lower)) == len(row), self.n_rows
            ),
            model.profile,
            bends=self._bends(model.columns) if model.warped else [],
            terms=[TermOnRows(term, self._bases(term, term.columns or model.columns)) for term in terms],
            mixed_precision=not precise,
            workspace=self._workspace,
            distributed=self.distributed,
            **options,
        )

    @cached_property
    def _make_objective(self) -> Callable[..., FusedObjective]:
        return self.likelihood.bind(self)

    def _columns(self, columns: Sequence[int]) -> list[Tensor]:
        """`inputs`, for the few columns that many candidates share."""
        if not columns:
            return [self.X.new_empty(*rows.shape, 0) for rows in self.chunks]
        return self._by_column("inputs", columns, lambda _: lambda x: x)

    def _bends(self, columns: Sequence[int]) -> list[Tensor]:
        return self._by_column("bends", columns, lambda unknown: self.marginals(unknown).bend)

    def _bases(self, term: Term, columns: Sequence[int]) -> list[Tensor]:
        name = term if isinstance(term, Levels) else replace(term, columns=())
        return self._by_column(
            name, columns, lambda unknown: partial(term.basis, marginals=self.marginals(unknown))
        )

    def _by_column(
        self,
        name: object,
        columns: Sequence[int],
        basis_of: Callable[[list[int]], Callable[[Tensor], Tensor]],
    ) -> list[Tensor]:
        """Some functions of each column, side by side, for each chunk. Many candidates share them."""
        known = self._functions
        if self._n_remembered > _MAX_REMEMBERED:
            known.clear()
            self._n_remembered = 0
        if unknown := [column for column in columns if (name, column) not in known]:
            basis = basis_of(unknown)

            def apply(x: Tensor) -> tuple[Tensor, ...]:
                values = basis(x).reshape(*x.shape, -1)
                return values.movedim(1, -1).contiguous().unbind(dim=1)  # Rows last, so that joins are quick.

            by_column = list(zip(*map_batches(apply, self.inputs(unknown)), strict=True))
            known.update(zip([(name, column) for column in unknown], by_column, strict=True))
            self._n_remembered += len(unknown) * sum(part.numel() for part in by_column[0])
        by_chunk = zip(*(known[name, column] for column in columns), strict=True)
        return map_batches(lambda parts: torch.cat(parts, dim=1).mT, by_chunk)


def _raise_floor(block: Block, floor: float) -> Block:
    """``block`` with its lower bounds at least at ``floor``. A value that is fixed stays so."""
    return replace(block, bounds=[(min(max(low, floor), high), high) for low, high in block.bounds])
