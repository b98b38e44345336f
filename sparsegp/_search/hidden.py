"""The search for a direction that no axis betrays.

A response that varies fast along one direction looks like noise from all but nearly that direction, so no
local search from an axis-aligned model finds it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.axes import with_signal
from sparsegp._search.problem import Problem
from sparsegp._search.pursuit import Pursuit
from sparsegp._search.ranks import lowered, raised, search_ranks
from sparsegp._search.stepwise import Stepwise

# The directions to tell apart grow exponentially with the columns. Past this, a blind search finds none.
_MAX_COLUMNS = 16
# Shares of y's variance. The search is brief if the best model explains less than the first, and long if less
# than the second.
_POOR_FIT, _NO_FIT = 0.3, 0.12
_FEW_STARTS, _MANY_STARTS = 5000, 40_000
_SHARP_BANDWIDTHS, _SHARP_LENGTHS = (0.08, 0.06, 0.045, 0.03), (3.0, 9.0)
_BROAD_BANDWIDTHS, _BROAD_LENGTHS = (0.3, 0.2, 0.12), (1.0, 2.5)
_BLURS = (0.15, 0.5)
_IDLE_WEIGHT = 0.03
_INPUT_PRICE = 6.0
_FITTED, _FINALISTS = 5, 3
# For each input: the best of many starts is luckier the more directions there are.
_HURDLE = 0.3


def search_hidden(problem: Problem, search: Stepwise, best: Candidate) -> list[Candidate]:
    """Models from a blind search, if they beat ``best`` by more than luck would."""
    sample, criterion = search.sample, search.criterion
    empty = sample.empty(problem.first_profile)
    explained = criterion.explained(best, empty)
    if explained > _POOR_FIT or not 2 <= len(problem.pool) <= _MAX_COLUMNS:
        return []
    search.fitter.announce("searching for hidden directions")
    starts = _starts(problem, search, _FEW_STARTS if explained > _NO_FIT else _MANY_STARTS)
    fitted = search.fitter.fit_each(sample, starts, iterations=8)
    finalists = sorted(fitted, key=_rough_score)[:_FINALISTS]
    if problem.ranks[-1] > 1:  # A second direction may hide most of the first one's gain.
        starts = [raised(sample, model) or model for model in finalists]
        finalists = search.fitter.fit_each(sample, starts, iterations=12)
    found = min(finalists, key=_rough_score)
    needed = criterion(best) - _HURDLE * len(problem.pool)
    # Even with all but two of its columns pruned for free, it would not win.
    if 2 * found.loss + criterion.price(found, min(0, 2 - len(found.columns))) > needed:
        return []
    return [model for model in search_ranks(search, found, problem.ranks, empty) if criterion(model) < needed]


def _rough_score(model: Candidate) -> float:
    return 2 * model.loss + _INPUT_PRICE * len(model.columns)


def _starts(problem: Problem, search: Stepwise, n_starts: int) -> list[Candidate]:
    """The likeliest of the pursuit's directions, as models of rank 1."""
    # Few columns have few directions, and few rows can tell few apart.
    share = min(len(problem.pool) / 10, 1) ** 3 * min(search.sample.n_rows / 400, 1) ** 2
    n_starts = max(round(share * n_starts), 200)
    pursuit = Pursuit(search.sample, problem.pool, problem.generator())
    sharp = pursuit.best(8 + n_starts // 1000, n_starts, _SHARP_BANDWIDTHS)
    broad = pursuit.best(6, n_starts // 10, _BROAD_BANDWIDTHS)
    trials = [_blurred(problem, search, direction, _SHARP_LENGTHS) for direction in sharp]
    trials += [_blurred(problem, search, direction, _BROAD_LENGTHS) for direction in broad]
    return [lowered(model, 1) for model in sorted(trials, key=_rough_score)[:_FITTED]]


def _blurred(problem: Problem, search: Stepwise, direction: Tensor, lengths: tuple[float, ...]) -> Candidate:
    """The best of a few guesses at S: ``direction``, and a little of all others in place of further rows."""
    weights = zip(direction.abs().tolist(), problem.pool, strict=True)
    used = [i for i, (size, column) in enumerate(weights) if size > _IDLE_WEIGHT or column in problem.forced]
    model = with_signal(search.sample.empty(problem.first_profile), 0.45).changed(
        columns=tuple(problem.pool[i] for i in used), axis_aligned=False
    )
    sphere = torch.eye(len(used), dtype=direction.dtype, device=direction.device) / math.sqrt(len(used))
    guesses = [
        model.changed(S=torch.cat([length * direction[None, used], blur * sphere]))
        for length in lengths
        for blur in _BLURS
    ]
    loss, index = search.sample.losses(guesses).min(dim=0)
    return replace(guesses[int(index)], loss=float(loss))
