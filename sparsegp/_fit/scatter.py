"""The error that no weight shrinks, such as studies have beyond their standard errors.

It is that of replicates, where each row is a set of its own. Without it, idle inputs would stand in for it.
"""

from dataclasses import replace

from sparsegp._data.rows import REPLICATE, WEIGHT
from sparsegp._data.shards import total_count
from sparsegp._data.target import Target
from sparsegp._fit.guide import adapt
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import Table

# In 2 L. Less would doubt true weights by chance, and more would leave enough to pay for a false input.
_EVIDENT = 4.0


def allow_scatter(target: Target) -> Target:
    """``target``, with that error if it has weights."""
    return replace(target, known=target.known | {REPLICATE}) if WEIGHT in target.known else target


def review_scatter(search: Search[TableSample]) -> Table:
    """The search's table, without that error unless it is evident."""
    table, target, model = search.sample.table, search.sample.target, search.likeliest
    if not {REPLICATE, WEIGHT} <= target.known:
        return table
    if total_count(len(target) - len(target.keys[:, REPLICATE].unique()), table.X.device, table.distributed):
        return table
    plain = table.with_target(replace(target, known=target.known - {REPLICATE}))
    sample = TableSample(plain, search.sample.blocks, is_quick=search.sample.is_quick)
    fitted = search.fitter.fit(sample, adapt(model, sample)) if model.inputs else sample.empty
    return table if 2 * (fitted.loss - model.loss) > _EVIDENT else plain
