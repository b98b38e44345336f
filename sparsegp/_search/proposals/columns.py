"""Dropping or adding one column."""

from collections.abc import Iterator
from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, shortlist
from sparsegp._search.pruning import doubtful_drops
from sparsegp._search.quadratic import score_columns
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A score test understates the gain, so a column is tried from this share of its price.
_WORTH_TRYING = 0.5


def one_column_fewer(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    if search.contends(model):
        drops = doubtful_drops(search, model)
        yield from (drop.start for drop in drops[: 1 if search.sample.judges_single_moves else None])


def one_column_more(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    columns = search.space.unused(model)
    if not (columns and search.contends(model)):
        return
    if len(columns) > MAX_COLUMNS_AT_ONCE and isinstance(search.sample, TableSample):
        columns = shortlist(search.sample, model, columns, MAX_COLUMNS_AT_ONCE // 2)
    if model.axis_aligned and model.rank + len(columns) > search.sample.max_rank:
        return  # There are no rows to probe them in. The dense line tries these columns.
    floor = _WORTH_TRYING * search.rule.column_price(model, 1)
    gain, column, entries = score_columns(search.sample, model, columns)[0]
    if gain > floor and search.is_new(start := model.joined([column], entries)):
        yield start
