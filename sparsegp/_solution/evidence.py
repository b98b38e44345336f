"""How firmly each input is in or out, in units of log likelihood."""

import math

from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._search.finishing import NOISELESS
from sparsegp._search.fitter import BRIEF_ITERATIONS, Fitter, Refit
from sparsegp._search.problem import CONFIRMATION_ROWS, Problem
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, linear_scores
from sparsegp._search.quadratic import score_columns
from sparsegp._search.ridge import trend_inputs, trend_of
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# The least correlation of a substitute, and how many are tried for each input: time, against a fuller list.
_NEAR_DUPLICATE, _SUBSTITUTES_TRIED = 0.9, 3


def importances(problem: Problem, marginals: Marginals, fitter: Fitter, model: Candidate) -> list[float]:
    """For each input, the rise in L when the model is refitted without it.

    An input that only the trend has needs no refit, since L integrates over the other weights.
    """
    sample = problem.sample(CONFIRMATION_ROWS, model, is_quick=True).knowing(marginals)
    rises: dict[int, float] = {}
    if (trend := trend_of(model)) is not None:
        # A refit would also let the variances grow, which turns a rise into this logarithm.
        held = trend_inputs(sample, model).importances.clamp_min(0)
        grown = sample.n_rows / 2 * (2 * held / sample.n_rows).log1p()
        rises.update(zip(trend.columns, grown.tolist(), strict=True))
    own = {*model.columns, *(term.columns[0] for term in model.levels)}
    if refitted := [j for j in model.inputs if j in own]:
        rises |= _refitted_rises(problem, sample, fitter, model, refitted)
    return [max(0.0, rises[j]) for j in model.inputs]


def _refitted_rises(
    problem: Problem, sample: TableSample, fitter: Fitter, model: Candidate, inputs: list[int]
) -> dict[int, float]:
    """A small block that is local in an input hides its effect. So each input gets blocks cut without it."""
    full = fitter.fit(sample, model, iterations=BRIEF_ITERATIONS)
    # On many rows a better start costs more than it saves, unless the noise has very far to rise.
    moves_noise = not sample.is_quick or model.on_host.hyper[1].exp() < NOISELESS
    limits: list[tuple[float, float]] = []

    def refit(column: int) -> Refit:
        start, rows, baseline = full.drop_input(column), sample, full.loss
        if sample.is_quick:
            rows = sample.on_own_rows(problem.blocks(CONFIRMATION_ROWS, start, is_quick=True))
            baseline = float(rows.losses([full])[0])
        limits.append((baseline, rows.empty.loss))
        return Refit(rows, _with_fitting_noise(rows, start) if moves_noise else start, baseline=baseline)

    fits = fitter.fit_each(map(refit, inputs))  # Lazily, so that the samples need not all be held at once.
    return {j: min(fit.loss, high) - low for j, fit, (low, high) in zip(inputs, fits, limits, strict=True)}


def _with_fitting_noise(sample: TableSample, start: Candidate) -> Candidate:
    """What an input explained is now noise. A descent would take many steps to raise it that far."""
    if not start.inputs:
        return start
    hyper = start.hyper.clone()
    hyper[1] = hyper[1].clamp_min(math.log(sample.squared_error(start) / 2))
    return start.replace(hyper=hyper)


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
    correlations = (sample.total(X[:, selected].mT @ X) / squares / squares[selected, None])[:, unused].cpu()
    if sample.is_quick and correlations.abs().max() >= _NEAR_DUPLICATE:
        model = sample.fit(model, tolerance=0.1, max_iterations=5)  # Its last fit was on other blocks.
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
            if hopeful and sample.fit(swapped, tolerance=0.1, max_iterations=5, goal=allowed).loss < allowed:
                found[column] += [unused[i], *twins.get(unused[i], [])]
    return found
