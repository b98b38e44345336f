"""The search over dense projections and their rank."""

import torch

from sparsegp._model.candidate import Candidate, principal_rows
from sparsegp._search.sample import Sample
from sparsegp._search.stepwise import Stepwise

_FIRST_RANK = 3
_NEGLIGIBLE_VARIATION = 0.02
# The search goes on only while a few more gains like the last, or free columns, would catch the best model.
_CATCH_UP_STEPS = 3
_NUDGE = 1e-6


def search_projections(search: Stepwise, seed: Candidate, ranks: range, axes: Candidate) -> list[Candidate]:
    """Search from the directions in which the posterior mean of the axis-aligned ``seed`` varies most."""
    sample, criterion = search.sample, search.criterion
    slopes = torch.cat([part.mean_slope for part, _ in sample.sensitivities(seed)])
    variation, directions = torch.linalg.eigh(sample.total(slopes.mT @ slopes))

    def start(rank: int) -> Candidate:
        return _dense(seed, directions.flip(1)[:, :rank].mT @ seed.S)

    first = min(max(_FIRST_RANK, ranks.start), ranks[-1])
    seen = search_ranks(search, search.fit(start(first)), ranks, axes)
    # At too low a rank a projection can fit so badly that it drops columns, and never climbs.
    needed = min(int((variation.cumsum(dim=0) > _NEGLIGIBLE_VARIATION * variation.sum()).sum()), ranks[-1])
    if first < needed < seed.rank and min(model.loss for model in seen) > seed.loss:
        model = search.fit(start(needed), axes)
        if criterion(model) - _CATCH_UP_STEPS * criterion.column_price(model) < criterion(axes):
            seen += search_ranks(search, model, ranks, axes)
    return seen


def lowered(model: Candidate, rank: int) -> Candidate:
    return _dense(model, principal_rows(model.S)[:rank])


def raised(sample: Sample, model: Candidate, more_columns: tuple[int, ...] = ()) -> Candidate | None:
    """A start with one more row, along the lowest eigenvector of G = ∂L/∂Q. None if the rank is full."""
    extra = [column for column in more_columns if column not in model.columns]
    wider = model.joined(extra, model.S.new_zeros(len(extra) * model.rank))
    if wider.rank >= len(wider.columns):
        return None
    index = torch.tensor(wider.columns, device=model.S.device)
    parts = [
        part.metric_gradient(sample.X[rows[..., None], index]) for part, rows in sample.sensitivities(model)
    ]
    direction = torch.linalg.eigh(sample.total(torch.stack(parts).sum(dim=0))).eigenvectors[:, 0]
    length = (0.3 * torch.linalg.svdvals(model.S)[-1]).clamp(_NUDGE, 1.0)
    return _dense(wider, torch.cat([wider.S, length * direction[None]]))


def _dense(model: Candidate, S: torch.Tensor) -> Candidate:
    """An entry that is exactly zero would be off the support, and never move."""
    return model.changed(S=torch.where(S == 0, _NUDGE, S), axis_aligned=False)


def search_ranks(search: Stepwise, model: Candidate, ranks: range, axes: Candidate) -> list[Candidate]:
    """From a fitted projection, walk down or up through ``ranks`` for as long as the criterion falls.

    Returns every model that was compared. ``axes`` is the model to catch, and lends its columns.
    """
    criterion = search.criterion
    best = search.thinned(model)
    seen = [best]
    for _ in range(2):
        start = best
        while best.rank > ranks.start:
            seen.append(_challenge(search, lowered(best, best.rank - 1), best))
            if criterion(seen[-1]) >= criterion(best):
                break
            best = seen[-1]
        climbing = best is start
        while climbing and best.rank + 1 in ranks and (higher := raised(search.sample, best, axes.columns)):
            seen.append(_challenge(search, higher, best))
            gain = criterion(best) - criterion(seen[-1])
            if gain <= 0 or seen[-1].rank <= best.rank:
                break
            best = seen[-1]
            if axes.columns and criterion(best) - _CATCH_UP_STEPS * gain > criterion(axes):
                return seen
        if axes.columns and criterion(best) - _CATCH_UP_STEPS * criterion.column_price(best) > criterion(
            axes
        ):
            break
        settled = search.settle(best)
        if settled is best:
            break
        seen.append(best := settled)
        if not best.columns:
            break
    return seen


def _challenge(search: Stepwise, start: Candidate, rival: Candidate) -> Candidate:
    """Fit ``start``, and thin it unless it is too far behind ``rival`` for that to matter."""
    model, criterion = search.fit(start, rival), search.criterion
    within_reach = criterion(model) - criterion(rival) < 2 * criterion.column_price(model)
    return search.thinned(model) if within_reach else model
