"""What a selection is asked, and how its rows are divided into blocks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sparsegp._data.partition import partition
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES, Profile
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space

# Each of these trades time against the weakest effect that can be found.
_MAX_EXACT_ROWS = 1000
_BLOCK_ROWS = 400
SEARCH_ROWS = 3200
CONFIRMATION_ROWS = 40_000


def default_blocks(n_rows: int) -> int:
    return 1 if n_rows <= _MAX_EXACT_ROWS else math.ceil(n_rows / _BLOCK_ROWS)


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

    @property
    def first_profile(self) -> Profile:
        """The search's kernel: smooth enough for few local optima, and rough enough for real data."""
        return self.profile or PROFILES["matern32"]

    @property
    def space(self) -> Space:
        ranks = range(self.rank or 1, (self.rank or self.max_rank or len(self.pool)) + 1)
        any_kernel = self.profile is None
        return Space(self.pool, self.forced, ranks, self.seed, any_kernel, any_kernel and self.rank is None)

    def sample(self, max_rows: int, model: Candidate | None = None) -> TableSample:
        """About ``max_rows`` rows, in blocks that are local in ``model``'s projection, or else in X."""
        blocks = self._blocks(max_rows, model)
        return TableSample(self.X, self.y, blocks, self.first_profile, distributed=self.distributed)

    def _blocks(self, max_rows: int, model: Candidate | None) -> list[Tensor]:
        device, generator = self.X.device, torch.Generator().manual_seed(self.seed)
        if self.n_blocks == 1:
            return [torch.arange(len(self.X), device=device)]
        block_rows = len(self.X) // self.n_blocks
        rows, n_blocks = torch.arange(len(self.X), device=device), self.n_blocks
        if len(self.X) > CONFIRMATION_ROWS:  # More rows would only shrink each block's region.
            n_blocks = max(1, CONFIRMATION_ROWS // block_rows)
            rows = torch.randperm(len(self.X), generator=generator, device="cpu")[: n_blocks * block_rows].to(
                device
            )
        if model is not None and model.columns:
            points = self.X[rows[:, None], torch.tensor(model.columns, device=device)] @ model.S.mT
        else:
            points = self.X[rows[:, None], torch.tensor(self.pool, device=device)]
        blocks = partition(points, n_blocks).blocks
        chosen = torch.randperm(n_blocks, generator=generator, device="cpu")[: max(1, max_rows // block_rows)]
        return [rows[blocks[k]] for k in sorted(chosen.tolist())]
