"""An input along which y varies so fast that a fit from the usual lengthscale takes it for noise."""

import math
from collections.abc import Iterator

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import neighbour_agreement
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search


def fast_curve(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    sample, pool = search.sample, search.space.pool
    is_due = model is search.best if model.inputs else search.poorness
    if not is_due or not model.axis_aligned or model.profile is not sample.empty.profile:
        return
    score, position = neighbour_agreement(sample, sample.residuals(model), pool).max(dim=0)
    if score < 2 + math.sqrt(
        2 * math.log(len(pool))
    ):  # Two standard deviations past the luckiest idle input.
        return
    column = pool[int(position)]
    others = model.without([model.columns.index(column)]) if column in model.columns else model
    base = (others if others.inputs else sample.empty).with_signal(0.8)
    # From a few periods over the range to a few rows a period.
    scales = (3**power for power in range(1, 1 + max(1, int(math.log(sample.n_rows / 3, 3)))))
    rest = [0.1] * len(base.extras)
    starts = [base.joined([column], base.S.new_tensor([scale, *rest])) for scale in scales]
    yield starts[int(sample.losses(starts).argmin())]
