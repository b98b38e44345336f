"""Beginning an output's search from the model that suits all the outputs."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor

from sparsegp._fit.optimism import count_entries
from sparsegp._model.candidate import Candidate, declare_blocks
from sparsegp._model.parameters import Parameters
from sparsegp._model.terms import Jump, Levels
from sparsegp._search import loop
from sparsegp._search.proposals import WHOLE
from sparsegp._search.proposals.columns import add_column, drop_columns
from sparsegp._search.proposals.jumps import add_jump
from sparsegp._search.proposals.screening import score_residuals
from sparsegp._search.rule import AKAIKE_PRICE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# Beyond the price of looking at every input and output, the χ² of a pattern in the residuals that calls for a
# whole search. Less costs time, and gives each output its own chance of a false input.
_PATTERN = 4.0
# In 2 L for each row, the gain of a refit which shows that an output is unlike the others. Less costs time.
_UNLIKE = 0.02


@dataclass(frozen=True)
class Guide:
    """What the outputs together say of one of them."""

    model: Candidate | None = None
    """The shared model, on the inputs that this output seems to have."""
    borrowed: dict[int, float] = field(default_factory=dict)
    """The inputs that it would be too weak to find alone, each with its probability."""
    n_outputs: int = 1
    may_settle: bool = False
    """Whether a refit of the model may stand in for a search."""

    def flip_signs(self, signs: Tensor) -> Self:
        """The same guide to a table whose columns are multiplied by these signs."""
        return replace(self, model=self.model and self.model.flip_signs(signs.cpu()))

    def settle(self, search: Search[TableSample]) -> Search[TableSample] | None:
        """A new ``search`` with the model refitted, if that leaves nothing to search for."""
        if self.model is None or not self.may_settle:
            return None
        sample, start, pool = search.sample, adapt(self.model, search.sample), search.space.pool
        if start.inputs:
            search.fitted.add(fitted := search.fit(start))
            gain = 2 * (float(sample.losses([start])[0]) - fitted.loss) - AKAIKE_PRICE * count_entries(start)
            if sample.likelihood.has_free_scale and gain > _UNLIKE * sample.n_rows:
                return None
            loop.consider(search, fitted, "shared")
        if sample.target.n_outputs > 1:  # The model was found on these very classes.
            loop.run(search, [drop_columns, add_column])
            return search if search.space.allows(search.best) else None
        loop.run(search, [drop_columns, add_jump])
        if not search.space.allows(best := search.best) or any(isinstance(own, Jump) for own in best.terms):
            return None
        limit = 2 * math.log(len(pool) * self.n_outputs) + _PATTERN
        return None if score_residuals(sample, best, pool) > limit else search

    def compete(self, search: Search[TableSample]) -> None:
        """Let the model into a finished search. Any earlier, it would put the other lines out of reach."""
        if self.model is not None and (start := adapt(self.model, search.sample)).inputs:
            loop.consider(search, start, "shared")
            loop.run(search, WHOLE)


UNGUIDED = Guide()


def adapt(model: Candidate, sample: TableSample) -> Candidate:
    """A start on ``sample``, whose rows and likelihood may be other than those that ``model`` had."""
    space, empty = sample.table.space, sample.empty
    offers = {(term.name, term.columns): term for term in space.levels}
    for column in set(model.inputs) - set(space.pool):
        model = model.drop_input(column)
    for term in (term for term in model.levels if (term.name, term.columns) not in offers):
        model = model.without_term(term)
    terms = tuple(offers[own.name, own.columns] if isinstance(own, Levels) else own for own in model.terms)
    names = "log_signal", "log_noise", "shape", *(term.label for term in terms)
    if len(model.parameters["shared_errors"]) == len(empty.parameters["shared_errors"]):
        names += ("shared_errors",)
    values = {name: empty.parameters[name] for name in empty.parameters}
    values |= {name: model.parameters[name] for name in names}
    parameters = Parameters.of(declare_blocks(model.profile, sample.likelihood.blocks, terms), model.S)
    return replace(model, terms=terms, sites=empty.sites).replace(parameters=parameters.replace(values))
