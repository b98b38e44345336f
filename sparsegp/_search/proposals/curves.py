"""A curve for each input, with the kernel left to its interactions, on warped inputs."""

import math
from collections.abc import Iterator

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Curves
from sparsegp._search.fitter import BRIEF_ITERATIONS
from sparsegp._search.proposals.axes import add_group
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, shortlist
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# Inputs that the kernel alone may have missed. More cost time, and later rounds add what is left.
_NOMINEES = 6
# What a full S gains once refined, over what it shows in a brief fit on blocks that were not cut for it.
_FULL_GROWTH = 2.0


def add_curves(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the axis-aligned model with warps and curves, and with a few more columns to use them."""
    if not search.space.any_terms or model.form != ("axis",):
        return
    if any("curves" in leader.form for leader in search.leaders):
        return
    seed = search.fullest(model)
    if len(seed.columns) > MAX_COLUMNS_AT_ONCE // 2 and not search.contends(model):
        return
    nominees = shortlist(search.sample, search.sample.empty, search.space.unused(seed), _NOMINEES)
    start = add_group(seed, nominees) if nominees else seed
    # Half of the signal goes to the curves. The kernel starts broad, so that it does not take their part.
    log_noise, size = (
        start.parameters["log_noise"].clamp_min(math.log(0.02)),
        1 / math.sqrt(len(start.columns)),
    )
    start = start.with_values(log_signal=math.log(0.5), log_noise=log_noise)
    S = start.S.sign() * (start.S.abs() * 0.3 * size).sqrt()
    start = start.replace(S=S).with_warps().with_term(Curves(), [0.8, 1.0], 0.5 * size)
    if search.sample.n_rows <= MAX_EXACT_ROWS:
        yield start
    elif search.memo.setdefault("curves", model) is model:
        # Curves that all blocks share are dear, so their line must first beat what a plain kernel can reach.
        spare = len(start.columns) - len(model.columns)
        goal = (_find_plain_score(search, model) - search.rule.price(start, -spare)) / 2
        if (fitted := search.fitter.fit(search.sample, start, goal=goal)).loss < goal:
            search.fitted.add(fitted)
            yield fitted


def _find_plain_score(search: Search[TableSample], model: Candidate) -> float:
    """The best score so far, or what the axis-aligned ``model`` would reach once refined to a full S."""
    best, k = search.score(search.best), len(model.columns)
    if not search.space.can_fill(k):
        return best
    price = search.rule.refinement_price(k * (k - 1) // 2, search.sample.share_of_table)
    start, goal = model.to_full(model.columns), model.loss - price / 2
    full = search.fitter.fit(search.sample, start, goal=goal, iterations=BRIEF_ITERATIONS // 2)
    return min(best, search.rule(model) - _FULL_GROWTH * 2 * (goal - full.loss))
