"""The table that the search is given, and how its rows are divided into blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.partition import partition
from sparsegp._data.shards import total_count
from sparsegp._data.target import Target
from sparsegp._likelihoods import Likelihood
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise_scale import NoiseScale
from sparsegp._model.terms import Covariate
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space

# Each of these trades time against the weakest effect that can be found.
_BLOCK_ROWS, _GPU_BLOCK_ROWS = 400, 2048
SEARCH_ROWS = 3200
CONFIRMATION_ROWS = 40_000
# A row costs several times less in these. They rank models well, but see too little to set long scales.
_SMALL_BLOCK_ROWS = 128
# A weak input shows in pairs of near rows, so blocks that confirm a model hold at least this many pairs.
_CONFIRMING_PAIRS = 1_300_000
# An exact fit of more distinct rows is explored in blocks of up to half as many. With fewer it would not pay.
_MAX_EXPLORED_ROWS = 600
# A block has a level of its own, so blocks that are thin in S x hide what that direction does. A model could
# then drop it for free. This share of a sample's blocks is of random rows, which would show the loss.
_SCATTERED = 0.25


def default_blocks(n_rows: int, device: torch.device) -> int:
    """A GPU gets larger blocks, as far as its free memory allows."""
    if n_rows <= MAX_EXACT_ROWS:
        return 1
    size = min(max(math.isqrt(elements_per_chunk(device, on_cpu=0)), _BLOCK_ROWS), _GPU_BLOCK_ROWS)
    return max(2, math.ceil(n_rows / size))


@dataclass(frozen=True, eq=False)
class Table:
    """Standardised inputs, the likelihood that holds their y, and what the search may choose."""

    X: Tensor
    likelihood: Likelihood
    space: Space
    n_blocks: int = 1
    fills: dict[int, float] = field(default_factory=dict)
    """The standardised value that marks a gap, in each column that has any."""
    covariates: tuple[Covariate, ...] = ()
    """A sample adds these terms to every model that it fits, so the search never sees them."""
    noise_scale: NoiseScale = field(default_factory=NoiseScale)
    """How the noise varies with the inputs. The target's keys already have it."""
    least_noise: float = 0.0
    """If given, the floor under every fit's noise variance, in place of the likelihood's own."""

    @property
    def target(self) -> Target:
        return self.likelihood.target

    def with_target(self, target: Target) -> "Table":
        return replace(self, likelihood=replace(self.likelihood, target=target))

    @property
    def adjusted(self) -> list[int]:
        """The columns of the covariates."""
        return [term.columns[0] for term in self.covariates]

    @property
    def columns(self) -> list[int]:
        """All that any model may read."""
        return list(dict.fromkeys([*self.space.pool, *self.adjusted]))

    @property
    def is_plain(self) -> bool:
        """Whether the empty model is a constant with one independent normal noise."""
        return self.likelihood.has_free_scale and self.likelihood.noise.is_plain and not self.covariates

    @property
    def distributed(self) -> bool:
        """Whether these rows are this process's share alone."""
        return self.target.distributed

    @property
    def has_inputs(self) -> bool:
        return bool(self.space.pool)

    @property
    def is_in_blocks(self) -> bool:
        """In any process."""
        return bool(total_count(self.n_blocks > 1, self.X.device, self.distributed))

    def sample(
        self,
        max_rows: int,
        model: Candidate | None = None,
        *,
        is_quick: bool = False,
        small_rows: int = _SMALL_BLOCK_ROWS,
        scatter: bool = False,
        marginals: Marginals | None = None,
    ) -> TableSample:
        """About ``max_rows`` of the kept rows, in blocks that are local in ``model``'s projection, or in X.

        With ``is_quick``, a large table's blocks have ``small_rows``, unless the likelihood is exact. With
        ``scatter``, some are not local. ``marginals`` are as for `TableSample`.
        """
        rows, n_blocks = self.target.kept, self.n_blocks
        if is_quick := is_quick and n_blocks > 1 and len(rows) > MAX_EXACT_ROWS:
            size = max(small_rows, 0 if model is None else _CONFIRMING_PAIRS // len(rows))
            n_blocks = max(n_blocks, math.ceil(len(rows) / size))
        generator, block_rows = torch.Generator().manual_seed(self.space.seed), len(rows) // n_blocks
        # More rows in one tree would only shrink each block's region, so random parts have a tree each.
        n_parts = min(max(1, len(rows) // CONFIRMATION_ROWS), n_blocks)
        count = n_blocks // n_parts
        n_scattered = int(_SCATTERED * count * scatter)
        if n_parts > 1 or n_scattered:
            rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
        blocks: list[Tensor] = []
        for part in rows.tensor_split(n_parts)[: math.ceil(n_parts * max_rows / len(rows))]:
            *scattered, local = part.tensor_split([block_rows * (i + 1) for i in range(n_scattered)])
            blocks += [*scattered, *self._cut(local, count - n_scattered, model)]
        chosen = torch.randperm(len(blocks), generator=generator, device="cpu")[
            : max(1, max_rows // block_rows)
        ]
        # Blocks of one size share their batches, which is worth a row of some where not all rows are needed.
        end = block_rows if is_quick or len(chosen) < len(blocks) else None
        return TableSample(
            self,
            [blocks[k][:end] for k in sorted(chosen.tolist())],
            is_quick=bool(total_count(is_quick, self.X.device, self.distributed)),
            marginals=marginals,
        )

    def explore(self, model: Candidate | None = None) -> TableSample:
        """The quickest sample that ranks models well. Even a table whose fit is exact may be cut for it."""
        sample = self.sample(SEARCH_ROWS, model, is_quick=True)
        is_exact = self.n_blocks == 1 and not self.distributed
        if not (is_exact and sample.n_rows <= MAX_EXACT_ROWS and sample.n_distinct > _MAX_EXPLORED_ROWS):
            return sample
        blocks = self._cut(sample.rows, n_blocks := math.ceil(2 * sample.n_rows / _MAX_EXPLORED_ROWS), model)
        return TableSample(self, [block[: sample.n_rows // n_blocks] for block in blocks], is_quick=True)

    def sample_whole(self) -> TableSample:
        """All the rows, for a model with no inputs. A plain one needs no blocks."""
        return (replace(self, n_blocks=1) if self.is_plain else self).sample(len(self.X))

    def cover(
        self, model: Candidate, rows: Tensor | None = None, is_quick: bool = True
    ) -> Iterator[TableSample]:
        """Yield these ``rows``, or else all of this process's, in one or more samples of a bounded size.

        With ``is_quick``, the blocks of a table that has several are small.
        """
        rows = torch.arange(len(self.X), device=self.X.device) if rows is None else rows
        generator = torch.Generator().manual_seed(self.space.seed)
        order = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
        known = TableSample(self, [order[:1]])
        if model.terms or model.warped:
            known.marginals(model.inputs)  # All processes must work these out together.
        size = _SMALL_BLOCK_ROWS if is_quick else max(1, len(order) // self.n_blocks)
        max_rows = max(CONFIRMATION_ROWS, elements_per_chunk(order.device, on_cpu=0) // size)
        for part in order.tensor_split(math.ceil(len(order) / max_rows)):
            n_blocks = 1 if self.n_blocks == 1 else max(1, len(part) // size)
            yield known.on_own_rows(self._cut(part.sort().values, n_blocks, model))

    def _cut(self, rows: Tensor, n_blocks: int, model: Candidate | None) -> list[Tensor]:
        if n_blocks == 1:
            return [rows]
        if model is not None and model.columns:
            points = self.X[rows[:, None], rows.new_tensor(model.columns)] @ model.S.mT.to(self.X.device)
        elif self.has_inputs:
            points = self.X[rows[:, None], rows.new_tensor(self.space.pool)]
        else:
            points = rows[:, None].double()
        points = self.likelihood.noise.arrange(self.target.keys[rows], points)
        tree = partition(points, n_blocks)
        return list(rows[tree.rows].split(tree.sizes))
