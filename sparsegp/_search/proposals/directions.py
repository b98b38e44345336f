"""Dense starts, along the directions in which an axis-aligned model's posterior mean varies most."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A lower first rank fits so badly that it drops true inputs. A higher one costs time.
_FIRST_RANK = 3
# A second start leaves out only this share of the variation. It finds ranks far above the first.
_NEGLIGIBLE_VARIATION = 0.02


def project_on_leading_directions(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield a dense S of a few rows, and one of more rows if the variation needs them."""
    sample, ranks = search.sample, search.space.ranks
    form = ("projection", *model.form[1:])
    if model.family != "axis" or model.by_column or (model.form[1:] and not search.contends(model)):
        return
    if search.memo.setdefault(f"directions of {form}", model) is not model:
        return
    seed = search.fullest(model)
    first = min(max(_FIRST_RANK, ranks.start), ranks[-1])
    yield seed.to_dense(_by_variation(sample, seed)[1][:first])
    if search.compared[-1].loss < seed.loss:
        return
    variation, rows = _by_variation(sample, model)
    needed = min(int((variation.cumsum(dim=0) > _NEGLIGIBLE_VARIATION * variation.sum()).sum()), ranks[-1])
    if first < needed <= model.rank:
        fitted = search.fit(model.to_dense(rows[:needed]), search.best, spare_columns=1)
        if search.contends(fitted, gain=2 * search.rule.column_price(fitted)):
            yield fitted


def _by_variation(sample: TableSample, model: Candidate) -> tuple[Tensor, Tensor]:
    """The mean's variation along each principal direction, least first; and the rows of S, most first."""
    slopes = torch.cat([factor.mean_slopes() for factor in sample.factorise(model, precise=False).factors])
    variation, directions = torch.linalg.eigh(sample.total(slopes.mT @ slopes).cpu())
    return variation, directions.flip(1).mT @ model.S
