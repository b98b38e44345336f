"""What a selection is asked, and how its rows are divided into blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sparsegp._data.devices import sums_by_index
from sparsegp._data.partition import partition
from sparsegp._data.rows import GROUP, TIME
from sparsegp._data.shards import gathered, total
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import PROFILES, Profile
from sparsegp._model.terms import Levels
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space

# Each of these trades time against the weakest effect that can be found.
MAX_EXACT_ROWS = 1000
_BLOCK_ROWS = 400
SEARCH_ROWS = 3200
CONFIRMATION_ROWS = 40_000
# A row costs several times less in these. They rank models well, but see too little to set long scales.
_SMALL_BLOCK_ROWS = 128
# A weak input shows in pairs of near rows, so blocks that confirm a model hold at least this many pairs.
_CONFIRMING_PAIRS = 1_300_000


def default_blocks(n_rows: int) -> int:
    return 1 if n_rows <= MAX_EXACT_ROWS else math.ceil(n_rows / _BLOCK_ROWS)


@dataclass(frozen=True)
class Problem:
    """Standardised data, of this process alone if ``distributed``, and the user's choices."""

    X: Tensor
    y: Tensor
    n_blocks: int
    seed: int
    pool: list[int]
    forced: list[int]
    rank: int | None = None
    max_rank: int | None = None
    profile: Profile | None = None
    distributed: bool = False
    noise: Noise = field(default_factory=Noise)
    keys: Tensor | None = None
    """What the noise needs to know of each row, unless it is plain."""
    kept: Tensor | None = None
    """The rows to fit, if not all."""
    levels: tuple[Levels, ...] = ()
    fills: dict[int, float] = field(default_factory=dict)
    """The standardised value that marks a gap, in each column that has any."""

    @property
    def fewest_rows(self) -> int:
        """In any process."""
        return int(gathered(self.y.new_tensor(len(self.y)), True).min()) if self.distributed else len(self.y)

    @property
    def is_in_blocks(self) -> bool:
        """In any process."""
        return bool(
            total(self.y.new_tensor([self.n_blocks - 1]), True) if self.distributed else self.n_blocks - 1
        )

    @property
    def first_profile(self) -> Profile:
        """The search's kernel: smooth enough for few local optima, and rough enough for real data."""
        return self.profile or PROFILES["matern32"]

    @property
    def space(self) -> Space:
        ranks = range(self.rank or 1, (self.rank or self.max_rank or len(self.pool)) + 1)
        any_kernel = self.profile is None
        any_terms = any_kernel and self.rank is None
        levels = tuple(term for term in self.levels if self.rank is None and term.columns[0] in self.pool)
        return Space(self.pool, self.forced, ranks, self.seed, any_kernel, any_terms, levels)

    def sample(self, max_rows: int, model: Candidate | None = None, is_quick: bool = False) -> TableSample:
        """The rows of `blocks`."""
        sample = self._sample(self.blocks(max_rows, model, is_quick))
        sample.is_quick = is_quick and sample.n_rows > MAX_EXACT_ROWS and self.is_in_blocks
        return sample

    def blocks(self, max_rows: int, model: Candidate | None, is_quick: bool) -> list[Tensor]:
        """About ``max_rows`` rows, in blocks that are local in ``model``'s projection, or else in X.

        Quick blocks of a large table are small, unless the likelihood is exact.
        """
        rows = torch.arange(len(self.X), device=self.X.device) if self.kept is None else self.kept
        generator, n_blocks = torch.Generator().manual_seed(self.seed), self.n_blocks
        if n_blocks > 1 and is_quick and len(rows) > MAX_EXACT_ROWS:
            size = (
                _SMALL_BLOCK_ROWS if model is None else max(_SMALL_BLOCK_ROWS, _CONFIRMING_PAIRS // len(rows))
            )
            n_blocks = max(n_blocks, math.ceil(len(rows) / size))
        block_rows = len(rows) // n_blocks
        if n_blocks > 1 and len(rows) > CONFIRMATION_ROWS:  # More rows would only shrink each block's region.
            n_blocks = max(1, CONFIRMATION_ROWS // block_rows)
            rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")[: n_blocks * block_rows]]
        blocks = self._cut(rows, n_blocks, model)
        chosen = torch.randperm(n_blocks, generator=generator, device="cpu")[: max(1, max_rows // block_rows)]
        return [blocks[k] for k in sorted(chosen.tolist())]

    def all_rows(self, model: Candidate) -> Iterator[TableSample]:
        """Every row of this process, kept or not, in one or more samples of a bounded size."""
        order = torch.randperm(len(self.X), generator=torch.Generator().manual_seed(self.seed), device="cpu")
        known = self._sample([order[:1].to(self.X.device)])
        if model.terms or model.warped:
            known.marginals(model.inputs)  # All processes must work these out together.
        for part in order.to(self.X.device).tensor_split(math.ceil(len(order) / CONFIRMATION_ROWS)):
            n_blocks = 1 if self.n_blocks == 1 else max(1, len(part) // _SMALL_BLOCK_ROWS)
            yield known.on_own_rows(self._cut(part.sort().values, n_blocks, model))

    def _sample(self, blocks: list[Tensor]) -> TableSample:
        return TableSample(
            self.X,
            self.y,
            blocks,
            self.first_profile,
            distributed=self.distributed,
            noise=self.noise,
            keys=self.keys,
        )

    def _cut(self, rows: Tensor, n_blocks: int, model: Candidate | None) -> list[Tensor]:
        if n_blocks == 1:
            return [rows]
        return [rows[block] for block in partition(self._points(rows, model), n_blocks).blocks]

    def _points(self, rows: Tensor, model: Candidate | None) -> Tensor:
        """Blocks are independent, so rows that share an error must be near each other."""
        keys = self.y if self.keys is None else self.keys[rows]
        if self.noise.drifts and "groups" not in self.noise.shared:
            return keys[:, [TIME]]
        if model is not None and model.columns:
            points = self.X[rows[:, None], torch.tensor(model.columns, device=rows.device)] @ model.S.mT
        else:
            points = (
                self.X[rows[:, None], torch.tensor(self.pool, device=rows.device)]
                if self.pool
                else rows[:, None].double()
            )
        if "groups" not in self.noise.shared:
            return points
        _, groups, counts = keys[:, GROUP].unique(return_inverse=True, return_counts=True)
        centres = sums_by_index(points, groups, len(counts)) / counts[:, None]
        # A group that must be cut is cut along time if that is known, and otherwise in space.
        return centres[groups] + 1e-6 * (keys[:, [TIME]] if self.noise.drifts else points)
