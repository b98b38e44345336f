"""What the search may choose."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property

from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES, Profile
from sparsegp._model.terms import Levels, Missing

# The cost of a refit grows as the fourth power of the inputs of a full S.
_MAX_FULL = 32
MAX_LEVELS = 5000
"""Bounds the memory of a category's term."""


@dataclass(frozen=True)
class Space:
    """``pool`` is the columns that a model may use, and ``forced`` those that it must.

    The search takes columns in the order of ``pool``, and never by their numbers.
    """

    pool: list[int]
    forced: list[int] = field(default_factory=list)
    rank: int | None = None
    max_rank: int | None = None
    kernel: Profile | None = None
    """The base kernel, if it is fixed. Fixing it or the rank asks for the paper's model."""
    levels: tuple[Levels, ...] = ()
    """The terms on offer for categories, gaps and dates."""
    twins: dict[int, list[int]] = field(default_factory=dict)
    """Exact copies of pool columns. Only one of each can be selected, so the rest sit out."""
    seed: int = 0
    uneven_noise: bool = False
    """Whether the noise may vary with the inputs."""
    robust: bool = False
    allows_tail: bool = True
    """Whether rows that lie far from the fit may be set aside, and whether they may then count as a tail."""

    @cached_property
    def ranks(self) -> range:
        return range(self.rank or 1, (self.rank or self.max_rank or len(self.pool)) + 1)

    @property
    def first_profile(self) -> Profile:
        """The kernel to begin with: smooth enough for few local optima, and rough enough for real data."""
        return self.kernel or PROFILES["matern32"]

    @property
    def any_terms(self) -> bool:
        """Whether a model may be other than the paper's."""
        return self.kernel is None and self.rank is None

    def sort(self, columns: Iterable[int]) -> list[int]:
        """These columns in the order of the pool, once each."""
        wanted = set(columns)
        return [column for column in self.pool if column in wanted]

    @property
    def numeric(self) -> list[int]:
        """The columns in which a line means anything."""
        categories = {term.columns[0] for term in self.levels if term.is_category}
        return [column for column in self.pool if column not in categories]

    def allows(self, model: Candidate) -> bool:
        """Whether the user's choices allow ``model``. Too few columns for a fixed rank get zero rows."""
        if not set(self.forced) <= set(model.inputs) or (model.form[1:] and not self.any_terms):
            return False
        return model.n_directions in self.ranks or model.rank == len(model.inputs) < self.ranks.start

    def can_fill(self, n_columns: int) -> bool:
        """Whether S may have full rank on this many columns."""
        return self.rank is None and 1 < n_columns <= min(self.ranks[-1], _MAX_FULL)

    def unused(self, model: Candidate) -> list[int]:
        """The columns that the model's kernel could still take."""
        used = set(model.columns)
        return [column for column in self.pool if column not in used]

    def rejected(self, model: Candidate) -> list[int]:
        """The columns that no part of the model has."""
        used = set(model.inputs)
        return [column for column in self.pool if column not in used]


def offer_levels(
    values: dict[int, tuple[float, ...]], fills: Collection[int], n_rows: int
) -> tuple[Levels, ...]:
    """The terms for columns with these levels, or marks of gaps. Levels that never recur are mere names."""
    return tuple(
        (Missing if j in fills else Levels)((j,), own)
        for j, own in values.items()
        if 0 < len(own) < min(n_rows, MAX_LEVELS)
    )
