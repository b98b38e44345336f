"""Putting a look-alike in the place of an input."""

import math
from collections.abc import Iterator
from dataclasses import replace

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Jump, Levels, Trend
from sparsegp._model.terms.cycles import Cycle
from sparsegp._search.quadratic import Wald
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of

LOOK_ALIKE = 0.5
"""The least correlation at which one input may stand in for another. SuSiE's sets have the same limit."""
NEAR_DUPLICATE = 0.9
"""The correlation from which two inputs are mostly one measurement."""
SWAP_REACH = 24
"""In 2 L. A swap that starts further behind than this would not catch up."""
# The look-alikes of each input that are tried, and the swaps that are refitted: time, against a better one.
_NEAREST, _REFITS = 3, 3


def swap_column(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the best model with a rejected look-alike in place of an input of its kernel."""
    if model is search.best and model.columns:
        statistics = dict(zip(model.columns, Wald(model, model.column_size).statistics(), strict=True))
        # What the look-alike does not share of an input's evidence is lost.
        starts = [
            substitute(search.sample, model, old, new)
            for old, new, likeness in pair_look_alikes(search, model, LOOK_ALIKE)
            if old not in search.space.forced and (1 - likeness**2) * statistics[old] < SWAP_REACH
        ]
        gaps = {own: 2 * (float(search.sample.losses([own])[0]) - model.loss) for own in starts}
        hopeful = [own for own in sorted(gaps, key=gaps.__getitem__) if gaps[own] < SWAP_REACH]
        yield from filter(search.is_new, hopeful[:_REFITS])


def pair_look_alikes(
    search: Search[TableSample], model: Candidate, least: float
) -> Iterator[tuple[int, int, float]]:
    """Yield each column of the kernel with its nearest rejected ones, and the size of their correlation."""
    if (rejected := search.space.rejected(model)) and model.columns:
        likeness = search.sample.correlate(list(model.columns), rejected).abs().tolist()
        for old, own in zip(model.columns, likeness, strict=True):
            nearest = sorted(zip(rejected, own, strict=True), key=lambda pair: -pair[1])[:_NEAREST]
            yield from ((old, new, size) for new, size in nearest if size >= least)


def substitute(sample: TableSample, model: Candidate, old: int, new: int) -> Candidate:
    """A start in which ``new`` does all that ``old`` did."""
    signs, information = model.S.new_ones(sample.X.shape[1]), model.information
    signs[old] = math.copysign(1, float(sample.correlate([old], [new])))
    if (trend := trend_of(model)) is not None and {old, new} <= {*trend.columns}:
        model = model.drop_input(new)  # It takes over the other's line.
    offered = next((term for term in sample.table.space.levels if term.columns == (new,)), None)
    for term in (term for term in model.terms if old in term.columns):
        shared, model = model.parameters[term.label].tolist(), model.without_term(term)
        if isinstance(term, Jump | Trend | Cycle) and new not in term.columns:
            columns = tuple(new if j == old else j for j in term.columns)
            model = model.with_term(replace(term.flip_signs(signs), columns=columns), shared)
        elif isinstance(term, Levels) and offered is not None and offered not in model.terms:
            model = model.with_term(offered, shared)
    columns = tuple(new if j == old else j for j in model.columns)
    swapped = model.replace(columns=columns, S=model.S * signs[list(model.columns)])
    return replace(swapped, information=information)  # So that it has the same price.
