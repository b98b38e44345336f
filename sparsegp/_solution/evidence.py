"""How firmly each input is in or out, in units of log likelihood."""

import math
from collections.abc import Iterator

from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import NOISELESS
from sparsegp._search.fitter import BRIEF_ITERATIONS, Fitter, Refit
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, linear_scores
from sparsegp._search.quadratic import score_columns
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS, Table
from sparsegp._search.trend import assess_trend, trend_of

# The least correlation of a substitute, and how many are tried for each input: time, against a fuller list.
_NEAR_DUPLICATE, _SUBSTITUTES_TRIED = 0.9, 3


def importances(table: Table, marginals: Marginals, fitter: Fitter, model: Candidate) -> list[float]:
    """For each input, the rise in L when the model is refitted without it.

    An input that only the trend has needs no refit, since L integrates over the other weights.
    """
    sample = table.sample(CONFIRMATION_ROWS, model, is_quick=True, marginals=marginals)
    rises: dict[int, float] = {}
    if (trend := trend_of(model)) is not None:
        # A refit would also let the variances grow, which turns a rise into this logarithm.
        held = assess_trend(sample, model).importances.clamp_min(0)
        grown = sample.n_rows / 2 * (2 * held / sample.n_rows).log1p()
        rises.update(
            zip(trend.columns, (grown if table.likelihood.is_normal else held).tolist(), strict=True)
        )
    own = {*model.columns, *(j for term in model.levels for j in term.columns)}
    if refitted := [j for j in model.inputs if j in own]:
        rises |= _refit_without_each(sample, marginals, fitter, model, refitted)
    return [max(0.0, rises[j]) for j in model.inputs]


def _refit_without_each(
    sample: TableSample, marginals: Marginals, fitter: Fitter, model: Candidate, inputs: list[int]
) -> dict[int, float]:
    """The rise in L from a refit without each of ``inputs``."""
    full = fitter.fit(sample, model, iterations=BRIEF_ITERATIONS)
    # On many rows a better start costs more than it saves, unless the noise has very far to rise.
    moves_noise = sample.likelihood.is_normal and (not sample.is_quick or model.noise_variance < NOISELESS)

    def plan_refit(column: int) -> Refit:
        start, rows, baseline = full.drop_input(column), sample, full.loss
        if sample.is_quick:  # A small block that is local in an input hides its effect, so cut without it.
            rows = sample.table.sample(CONFIRMATION_ROWS, start, is_quick=True, marginals=marginals)
            baseline = float(rows.losses([full])[0])
        return Refit(rows, _raise_noise(rows, start) if moves_noise else start, baseline=baseline)

    fits = fitter.fit_each(map(plan_refit, inputs))
    rises = (min(fitted.loss, refit.sample.empty.loss) - refit.baseline for refit, fitted in fits)
    return dict(zip(inputs, rises, strict=True))


def _raise_noise(sample: TableSample, start: Candidate) -> Candidate:
    """Put what an input explained down to noise. A descent would take many steps to raise it that far."""
    if not start.inputs:
        return start
    floor = math.log(sample.factorise(start).squared_error / 2)
    return start.with_values(log_noise=start.parameters["log_noise"].clamp_min(floor))


def shortfalls(search: Search[TableSample], model: Candidate) -> dict[int, float]:
    """For each column that could be selected, its price less the fall in L that a score test expects."""
    unused, sample = search.space.rejected(model), search.sample
    gains: dict[int, float] = {}
    for start in range(0, len(unused), MAX_COLUMNS_AT_ONCE):
        columns = unused[start : start + MAX_COLUMNS_AT_ONCE]
        if model.columns:
            gains |= {addition.column: addition.gain for addition in score_columns(sample, model, columns)}
        else:
            gains |= zip(columns, _linear_gains(sample, model, columns), strict=True)
    price = search.rule.column_price(model, 1)
    found = {column: max(0.0, price - gain) / 2 for column, gain in gains.items()}
    for column in search.space.pool:  # A copy of a selected column would add nothing to it.
        found |= dict.fromkeys([column, *search.space.twins.get(column, [])], found.get(column, price / 2))
    return found


def _linear_gains(sample: TableSample, model: Candidate, columns: list[int]) -> list[float]:
    scores = linear_scores(sample, model, columns)
    # The most that a variance component can gain from a normal score z: z² − 1 − log z².
    return [score - 1 - math.log(score) if score > 1 else 0.0 for score in scores]


def substitutes(search: Search[TableSample], model: Candidate) -> dict[int, list[int]]:
    """For each selected column, any rejected ones that could replace it for less than its price."""
    twins, found = search.space.twins, {column: [column] for column in model.inputs}
    for column, other in _find_swaps(search, model):
        found[column].append(other)
    with_twins = {j: {twin for i in own for twin in (i, *twins.get(i, []))} - {j} for j, own in found.items()}
    return {column: sorted(others) for column, others in with_twins.items() if others}


def _find_swaps(search: Search[TableSample], model: Candidate) -> Iterator[tuple[int, int]]:
    """Yield pairs of a column of the kernel and a near-duplicate with which it fits about as well."""
    unused, sample = search.space.rejected(model), search.sample
    if not (unused and model.columns):
        return
    rows = sample.rows[:4096]
    X = sample.X[rows]
    squares = sample.total(X.square().sum(dim=0)).clamp_min(1e-300).sqrt()
    selected = list(model.columns)
    correlations = (sample.total(X[:, selected].mT @ X) / squares / squares[selected, None])[:, unused].cpu()
    if sample.is_quick and correlations.abs().max() >= _NEAR_DUPLICATE:
        model = sample.fit(model, max_iterations=5)  # Its last fit was on other blocks.
    allowed = model.loss + search.rule.column_price(model) / 2
    for position, column in enumerate(model.columns):
        closest = correlations[position].abs().argsort(descending=True, stable=True)[:_SUBSTITUTES_TRIED]
        for i, correlation in zip(closest.tolist(), correlations[position, closest].tolist(), strict=True):
            if abs(correlation) < _NEAR_DUPLICATE:
                break
            S = model.S.clone()
            S[:, position] *= math.copysign(1, correlation)
            swapped = model.replace(columns=(*selected[:position], unused[i], *selected[position + 1 :]), S=S)
            hopeful = sample.losses([swapped])[0] < model.loss + 2 * search.rule.column_price(model)
            if hopeful and sample.fit(swapped, max_iterations=5, goal=allowed).loss < allowed:
                yield column, unused[i]
