"""What the search may choose."""

from dataclasses import dataclass

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Levels, Missing


@dataclass(frozen=True)
class Space:
    """``pool`` is the columns that a model may use, and ``forced`` those that it must."""

    pool: list[int]
    forced: list[int]
    ranks: range
    seed: int = 0
    any_kernel: bool = False
    any_terms: bool = False
    """Whether the base kernel may change, and whether a model may be other than the paper's."""
    levels: tuple[Levels, ...] = ()
    """The terms on offer for categories and for gaps."""

    @property
    def numeric(self) -> list[int]:
        """The columns in which a line means anything."""
        categories = {term.columns[0] for term in self.levels if not isinstance(term, Missing)}
        return [column for column in self.pool if column not in categories]

    def allows(self, model: Candidate) -> bool:
        """A model with too few columns for a fixed rank is allowed, and is reported with zero rows."""
        if not set(self.forced) <= set(model.inputs) or (model.form[1:] and not self.any_terms):
            return False
        return model.n_directions in self.ranks or model.rank == len(model.inputs) < self.ranks.start

    def unused(self, model: Candidate) -> list[int]:
        """The columns that the model's kernel could still take."""
        used = set(model.columns)
        return [column for column in self.pool if column not in used]

    def rejected(self, model: Candidate) -> list[int]:
        used = set(model.inputs)
        return [column for column in self.pool if column not in used]
