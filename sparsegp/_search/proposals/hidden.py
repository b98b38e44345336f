"""A blind search for a direction that no axis betrays.

A response that varies fast along one direction looks like noise from all but nearly that direction, so no
local search from an axis-aligned model finds it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.fitter import Refit
from sparsegp._search.proposals.pursuit import BANDWIDTHS, Pursuit
from sparsegp._search.proposals.ranks import add_row
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, shortlist
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# A trial costs N operations and a likelihood N³, so N² / 4 starts cost a fixed number of likelihoods, where
# N counts distinct rows. More find sharper directions. The cap bounds the time on many rows.
_STARTS_PER_SQUARED_ROW, _MAX_STARTS = 0.25, 50_000
# How many of the pursuit's directions race, and for how many iterations: time, against losing a true one.
_RACERS, _HEAT = 3, 3
# The guesses at S: two lengths of the direction, and that of all other rows together.
_LENGTHS, _BLUR = (3.0, 9.0), 0.3


def find_hidden_direction(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the best direction that projection pursuit finds, if the fit so far is poor."""
    sample, space, rule = search.sample, search.space, search.rule
    if model.inputs or not search.lack_of_fit or len(space.pool) < 2:
        return
    search.fitter.progress.announce("searching for hidden directions")
    n_starts = min(_STARTS_PER_SQUARED_ROW * sample.n_distinct**2, _MAX_STARTS) * search.lack_of_fit
    columns = space.pool
    if len(columns) > MAX_COLUMNS_AT_ONCE:
        columns = space.sort([*shortlist(sample, model, columns, MAX_COLUMNS_AT_ONCE), *space.forced])
    directions = Pursuit(sample, columns, space.seed).best(round(n_starts)).cpu()
    guesses = sorted(
        (_guess_projection(search, columns, direction) for direction in directions), key=attrgetter("loss")
    )
    heats = [Refit(sample, own.truncate(1), search.min_noise, iterations=_HEAT) for own in guesses[:_RACERS]]
    leader = min((fitted for _, fitted in search.fitter.fit_each(heats)), key=rule)
    found = Refit(sample, leader, search.min_noise).run(search.fitter)
    spare = len(found.columns) // 2
    if 2 in space.ranks and len(found.columns) > 1:  # A second row may hide most of the first one's gain.
        found = search.fit(add_row(sample, found), search.best, spare)
    # Even with half of its columns pruned for free, it might not win.
    if 2 * found.loss + rule.price(found, -spare) < search.score(search.best):
        yield found


def _guess_projection(search: Search[TableSample], columns: list[int], direction: Tensor) -> Candidate:
    """The best of a few guesses at S: ``direction``, and a little of all others in place of further rows."""
    space = search.space
    weights = zip(direction.tolist(), columns, strict=True)
    used = [
        i
        for i, (weight, column) in enumerate(weights)
        if abs(weight) > BANDWIDTHS[-1] or column in space.forced
    ]
    model = search.sample.empty.with_signal(0.5).replace(
        columns=tuple(columns[i] for i in used), axis_aligned=False
    )
    sphere = torch.eye(len(used), dtype=direction.dtype, device=direction.device) / math.sqrt(len(used))
    guesses = [
        model.replace(S=torch.cat([length * direction[None, used], _BLUR * sphere])) for length in _LENGTHS
    ]
    loss, index = search.sample.losses(guesses).min(dim=0)
    return replace(guesses[int(index)], loss=float(loss))
