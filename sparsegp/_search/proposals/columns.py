"""Dropping columns, or adding one."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, shortlist
from sparsegp._search.pruning import drop_idle, rank_drops
from sparsegp._search.quadratic import Wald, score_columns
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A score test understates the gain, so a column is tried from this share of its price.
_WORTH_TRYING = 0.5
# On many rows, this many columns join at once if each has this multiple of that share. More join with twins.
_AT_ONCE, _PLAINLY_NEEDED = 5, 2.0


def drop_columns(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    """Yield the model without all its idle columns, and then without its weakest one."""
    rule = search.rule
    if 2 * model.loss + rule.price(model, 1 - len(model.columns)) > search.score(search.best):
        return  # Even with all but one column gone for free, it would not win.
    drops, price = rank_drops(search, model), rule.column_price(model)
    if not search.sample.judges_single_moves:
        yield from (drop.start for drop in drops)
    elif drops and search.contends(model, price + sum(max(0.0, price - drop.cost / 2) for drop in drops)):
        several = drop_idle(search, model, 1.0)
        if several is not None and len(several.columns) < len(model.columns) - 1:
            yield several
        yield drops[0].start


def drop_each_column(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    """Yield the best model without each column for which the others may make up, as only a refit can show."""
    if model is search.best and len(model.columns) > 1:
        wald, price = Wald(model, model.column_size), search.rule.column_price(model)
        for i, statistic in enumerate(wald.statistics()):
            if statistic < price and model.columns[i] not in search.space.forced:
                yield wald.drop(i).drop([i])


def add_column(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    """Yield the model with the column that a score test favours most, or on many rows with several."""
    columns = search.space.unused(model)
    if not (columns and model.columns and search.contends(model)):
        return
    if len(columns) > MAX_COLUMNS_AT_ONCE and isinstance(search.sample, TableSample):
        columns = shortlist(search.sample, model, columns, MAX_COLUMNS_AT_ONCE // 2)
    if model.axis_aligned and model.rank + len(columns) > search.sample.max_rank:
        return  # There are no rows to probe them in. The dense line tries these columns.
    floor = _WORTH_TRYING * search.rule.column_price(model, 1)
    additions = [each for each in score_columns(search.sample, model, columns) if each.gain > floor]
    if search.sample.n_rows > MAX_EXACT_ROWS:  # Here many inputs are significant, and can join together.
        several = [each for each in additions[:_AT_ONCE] if _PLAINLY_NEEDED * floor < each.gain < math.inf]
        if len(several) > 1:
            entries = torch.stack([each.entries for each in several]) / math.sqrt(len(several))
            yield from filter(search.is_new, [model.add_columns([each.column for each in several], entries)])
    yield from filter(
        search.is_new, [model.add_columns([each.column], each.entries) for each in additions[:1]]
    )
