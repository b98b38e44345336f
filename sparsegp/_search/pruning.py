"""Which columns a fitted model may not need. Approximations propose, and an exact refit decides."""

from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._search.quadratic import Wald
from sparsegp._search.state import Drop, Search

# A column whose evidence is this many times its price is not put to a refit. More only costs time.
_SURELY_NEEDED = 2.5
# Below this share of its price, a column goes without a trial of its own. More saves time, but loses inputs
# that are weak on their own axis and plain in a direction.
_SURELY_IDLE = 0.4
# A column that the fit has all but switched off needs no evaluation. One that acts as a line scores about 2.
_FADED = 0.2


def rank_drops(search: Search[Any], model: Candidate) -> list[Drop]:
    """The columns that may not be worth their price, cheapest to drop first."""
    if model not in search.drops:
        search.drops[model] = _rank_drops(search, model) if len(model.columns) > 1 else []
    return search.drops[model]


def prune(search: Search[Any], model: Candidate) -> Candidate:
    """``model`` without all the columns that are worth far less than their price even before a refit."""
    start = drop_idle(search, model, _SURELY_IDLE)
    return model if start is None else min(model, search.fit(start, model), key=search.rule)


def drop_idle(search: Search[Any], model: Candidate, share: float) -> Candidate | None:
    """A start without the columns that are worth less than this share of their price, if there are any."""
    drops = rank_drops(search, model)
    if not drops:
        return None
    wald = Wald(model, model.column_size)
    dropped: list[int] = []
    for drop in drops[: len(model.columns) - 1]:
        # The Wald statistic sees when a column was idle only while its twin was there.
        worth = max(drop.cost, wald.statistics()[drop.position])
        if worth < share * search.rule.column_price(model, -len(dropped)):
            wald.zero(drop.position)
            dropped.append(drop.position)
    if not dropped:
        return None
    starts = [model.zero(dropped), wald.model().zero(dropped)]
    return starts[int(search.sample.losses(starts).argmin())].drop(dropped)


def _rank_drops(search: Search[Any], model: Candidate) -> list[Drop]:
    """A large Wald statistic proves a column's worth, and a small one proves nothing.

    An input that acts linearly has one coefficient, from which its scale cannot be known. So L is evaluated
    without each doubtful column: first as the model stands, then as the others would make up for it.
    """

    def evaluate(starts: dict[int, Candidate]) -> list[Drop]:
        if not starts:
            return []
        losses = search.sample.losses([start.zero([i]) for i, start in starts.items()]).tolist()
        pairs = zip(starts.items(), losses, strict=True)
        return [Drop(2 * (loss - model.loss), i, start.drop([i])) for (i, start), loss in pairs]

    free = [i for i, column in enumerate(model.columns) if column not in search.space.forced]
    if not search.sample.judges_single_moves:
        return sorted(evaluate(dict.fromkeys(free, model)), key=lambda drop: drop.cost)
    price, wald = search.rule.column_price(model), Wald(model, model.column_size)
    statistics = wald.statistics()
    alone, sizes = wald.statistics_alone(), model.sizes.tolist()
    # L is just as flat in a scale so large that it sets all of a column's values apart.
    faded = [i for i in free if alone[i] < _FADED and sizes[i] < 1]
    drops = [Drop(alone[i], i, model.drop([i])) for i in faded]
    drops += evaluate({i: model for i in free if i not in faded and statistics[i] < _SURELY_NEEDED * price})
    drops += evaluate({drop.position: wald.drop(drop.position) for drop in drops if drop.cost > price})
    cheapest: dict[int, Drop] = {}
    for drop in sorted(drops, key=lambda drop: drop.cost):
        cheapest.setdefault(drop.position, drop)
    return [drop for drop in cheapest.values() if drop.cost < _SURELY_NEEDED * price]
