"""How firmly each input is in or out, in units of log likelihood."""

import math

from sparsegp._model.candidate import Candidate
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, linear_scores
from sparsegp._search.quadratic import score_columns
from sparsegp._search.ridge import trend_inputs, trend_of
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# The least correlation of a substitute, and how many are tried for each input: time, against a fuller list.
_NEAR_DUPLICATE, _SUBSTITUTES_TRIED = 0.9, 3


def importances(sample: TableSample, fitter: Fitter, model: Candidate) -> list[float]:
    """For each input, the rise in L when the model is refitted without it.

    An input that only the trend has needs no refit, since L integrates over the other weights.
    """
    trend = trend_of(model)
    rises: dict[int, float] = {}
    if trend is not None:
        # A refit would also let the variances grow, which turns a rise into this logarithm.
        held = trend_inputs(sample, model).importances.clamp_min(0)
        grown = sample.n_rows / 2 * (2 * held / sample.n_rows).log1p()
        rises.update(zip(trend.columns, grown.tolist(), strict=True))
    refitted = list(dict.fromkeys([*model.columns, *(term.columns[0] for term in model.levels)]))
    full, *smaller = fitter.fit_each(sample, [model, *(model.without_input(j) for j in refitted)])
    for column, fit in zip(refitted, smaller, strict=True):
        rises[column] = min(fit.loss, sample.empty.loss) - full.loss
    return [max(0.0, rises[column]) for column in model.inputs]


def shortfalls(search: Search[TableSample], model: Candidate) -> dict[int, float]:
    """For each rejected column, its price less the fall in L that a score test expects of it."""
    unused, sample = search.space.rejected(model), search.sample
    gains: dict[int, float] = {}
    for start in range(0, len(unused), MAX_COLUMNS_AT_ONCE):
        columns = unused[start : start + MAX_COLUMNS_AT_ONCE]
        if model.columns:
            gains |= {addition.column: addition.gain for addition in score_columns(sample, model, columns)}
        else:
            gains |= zip(columns, _linear_gains(sample, model, columns), strict=True)
    price = search.rule.column_price(model, 1)
    return {column: max(0.0, price - gain) / 2 for column, gain in gains.items()}


def _linear_gains(sample: TableSample, model: Candidate, columns: list[int]) -> list[float]:
    scores = linear_scores(sample, model, columns)
    # The most that a variance component can gain from a normal score z: z² − 1 − log z².
    return [score - 1 - math.log(score) if score > 1 else 0.0 for score in scores]


def substitutes(
    search: Search[TableSample], model: Candidate, twins: dict[int, list[int]]
) -> dict[int, list[int]]:
    """For each selected column, the rejected ones that could replace it for less than its price.

    ``twins`` holds the exact copies that were kept out of the search.
    """
    unused, sample = search.space.rejected(model), search.sample
    found = {column: list(twins.get(column, [])) for column in model.inputs}
    if not (unused and model.columns):
        return found
    rows = sample.rows[:4096]
    X = sample.X[rows]
    squares = sample.total(X.square().sum(dim=0)).clamp_min(1e-300).sqrt()
    selected = list(model.columns)
    correlations = (sample.total(X[:, selected].mT @ X) / squares / squares[selected, None])[:, unused]
    allowed = model.loss + search.rule.column_price(model) / 2
    for position, column in enumerate(model.columns):
        closest = correlations[position].abs().argsort(descending=True, stable=True)[:_SUBSTITUTES_TRIED]
        for i, correlation in zip(closest.tolist(), correlations[position, closest].tolist(), strict=True):
            if abs(correlation) < _NEAR_DUPLICATE:
                break
            S = model.S.clone()
            S[:, position] *= math.copysign(1, correlation)
            swapped = model.changed(columns=(*selected[:position], unused[i], *selected[position + 1 :]), S=S)
            hopeful = sample.losses([swapped])[0] < model.loss + 2 * search.rule.column_price(model)
            if hopeful and sample.fit(swapped, tolerance=0.1, max_iterations=5, goal=allowed).loss < allowed:
                found[column] += [unused[i], *twins.get(unused[i], [])]
    return found
