"""How near each rejected input came to being selected, or to replacing one that was."""

from collections.abc import Iterator

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, linear_scores
from sparsegp._search.proposals.swaps import NEAR_DUPLICATE, pair_look_alikes, substitute
from sparsegp._search.quadratic import score_columns
from sparsegp._search.rule import expect_gain
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search


def shortfalls(search: Search[TableSample], model: Candidate) -> dict[int, float]:
    """For each column that could be selected, its price less the fall in L that a score test expects."""
    unused, sample = search.space.rejected(model), search.sample
    gains: dict[int, float] = {}
    for start in range(0, len(unused), MAX_COLUMNS_AT_ONCE):
        columns = unused[start : start + MAX_COLUMNS_AT_ONCE]
        if model.columns:
            gains |= {addition.column: addition.gain for addition in score_columns(sample, model, columns)}
        else:
            gains |= zip(columns, map(expect_gain, linear_scores(sample, model, columns)), strict=True)
    price = search.rule.column_price(model, 1)
    found = {column: max(0.0, price - gain) / 2 for column, gain in gains.items()}
    for column in search.space.pool:  # A copy of a selected column would add nothing to it.
        found |= dict.fromkeys([column, *search.space.twins.get(column, [])], found.get(column, price / 2))
    return found


def substitutes(search: Search[TableSample], model: Candidate) -> dict[int, list[int]]:
    """For each selected column, any rejected ones that could replace it for less than its price."""
    twins, found = search.space.twins, {column: [column] for column in model.inputs}
    for column, other in _find_swaps(search, model):
        found[column].append(other)
    with_twins = {j: {twin for i in own for twin in (i, *twins.get(i, []))} - {j} for j, own in found.items()}
    return {column: sorted(others) for column, others in with_twins.items() if others}


def _find_swaps(search: Search[TableSample], model: Candidate) -> Iterator[tuple[int, int]]:
    """Yield pairs of a column of the kernel and a near-duplicate with which it fits about as well."""
    sample, pairs = search.sample, list(pair_look_alikes(search, model, NEAR_DUPLICATE))
    if sample.is_quick and pairs:
        model = sample.fit(model, max_iterations=5)  # Its last fit may have been on other blocks.
    allowed = model.loss + search.rule.column_price(model) / 2
    for old, new, _ in pairs:
        swapped = substitute(sample, model, old, new)
        hopeful = sample.losses([swapped])[0] < model.loss + 2 * search.rule.column_price(model)
        if hopeful and sample.fit(swapped, max_iterations=5, goal=allowed).loss < allowed:
            yield old, new
