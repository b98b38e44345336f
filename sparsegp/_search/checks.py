"""Checks on the rule's best model, one for each known way in which L misleads."""

import math
from dataclasses import replace
from typing import Any

import torch

from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS, SIMULATOR_ERROR
from sparsegp._model.terms import Trend
from sparsegp._search.fitter import BRIEF_ITERATIONS
from sparsegp._search.rule import AKAIKE_PRICE
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS
from sparsegp._search.trend import assess_trend, cross_validate_ridge, trend_of

# A share of y's variance, near the least that a fit may claim.
_NO_NOISE = NOISELESS / 100
# A model interpolates if its noise is below this share of its leave-one-out error.
_LEAST_NOISE_SHARE = 0.25
# In 2 L: a rise that says nothing against more noise, and one that rules it out whatever the errors say.
_INDIFFERENT, _MAX_RISE_PER_ROW = 4.0, 0.25
# In 2 L, what a ridge fit must win by, since its penalty is chosen by the same errors. Less admits noise.
_RIDGE_MARGIN = 10.0
# Shares of S's norm and of the unexplained variance. Larger ones give shorter lists and larger errors.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_VARIANCE = 0.05, 0.01
# A kurtosis of 4. Lower would check more fits, at a refit for each input, and lose more weak inputs.
_HEAVY_TAILS = 1.5


def _measure_hidden_error(sample: TableSample, model: Candidate) -> float:
    """The leave-one-out error of a model that interpolates rows which it cannot predict, and otherwise 0."""
    error = sample.factorise(model).squared_error if model.inputs and sample.likelihood.is_normal else 0.0
    return error if error >= SIMULATOR_ERROR and model.noise_variance < _LEAST_NOISE_SHARE * error else 0.0


def restore_noise(search: Search[TableSample], model: Candidate) -> Candidate:
    """Refit ``model`` with more noise if it interpolates, since it could then hide gross errors."""
    if not (model.columns and (error := _measure_hidden_error(search.sample, model))):
        return model
    return search.fitter.fit(search.sample, model, tolerance=1.0, iterations=8, min_noise=error)


def choose_noise_floor(search: Search[TableSample]) -> float:
    """A floor for the noise if the best model interpolates, and otherwise 0.

    A rough kernel or a wide trend can stand in for noise, and beats it in L where the noise is uneven. A
    simulator differs: its errors are small, or else noise makes both them and L worse.
    """
    sample, model = search.sample, search.best
    if not (error := _measure_hidden_error(sample, model)):
        return 0.0
    noisier = search.fitter.fit(sample, model, min_noise=(floor := _LEAST_NOISE_SHARE * error))
    if (rise := 2 * (noisier.loss - model.loss)) >= _MAX_RISE_PER_ROW * sample.n_rows:
        return 0.0
    return floor if rise < _INDIFFERENT or sample.factorise(noisier).squared_error < error else 0.0


def refutes_rounding(search: Search[TableSample]) -> bool:
    """Whether the ties in y are a simulator's, and not the rounding that the noise's floor took them for.

    The error of rounding cannot be predicted, so no fit to a rounded y has errors below the floor.
    """
    sample, model = search.sample, search.best
    if not (model.inputs and sample.likelihood.is_normal and sample.is_held(model, sample.least_noise)):
        return False
    exact = replace(sample.table, likelihood=sample.likelihood.without_floor()).sample(
        SEARCH_ROWS, model, is_quick=True
    )
    return exact.factorise(search.fitter.fit(exact, model)).squared_error < sample.least_noise


def prefer_plain_kernel(search: Search[Any]) -> Candidate:
    """The best model, or one without curves if that fits noiseless data with at most twice the error.

    Curves flatten near the edge of the data, which costs more there than they gain inside.
    """
    limit = search.score(search.best) + 2 * math.log(2) * search.sample.n_rows
    plain = (leader for leader in search.leaders if not leader.by_column and search.score(leader) < limit)
    exact = next((leader for leader in plain if leader.noise_variance < _NO_NOISE), None)
    is_noiseless = search.unexplained < NOISELESS  # And not merely interpolated.
    return exact if exact is not None and search.best.by_column and is_noiseless else search.best


def find_better_ridge(search: Search[TableSample]) -> Candidate | None:
    """A cross-validated trend in all the inputs, if it predicts clearly better than the best model.

    L can be unfair to a ridge fit. On spectra, the weights that predict well are far larger in the faint
    directions than in the strong ones, and a prior wide enough for those is charged for all of them.
    """
    sample, pool, best = search.sample, search.space.numeric, search.best
    if not (search.space.any_terms and pool and set(search.space.forced) <= set(pool)):
        return None
    if not sample.likelihood.is_normal or (best.family == "trend" and set(best.inputs) >= set(pool)):
        return None
    ridge, error = cross_validate_ridge(sample, best, Trend(tuple(pool)))
    return ridge if sample.n_rows * math.log(error) + _RIDGE_MARGIN < _score(sample, best) else None


def _score(sample: TableSample, model: Candidate) -> float:
    """The leave-one-out error on the scale of 2 L, with a price for each entry fitted to the same rows."""
    error = sample.factorise(model).squared_error
    return sample.n_rows * math.log(error) + AKAIKE_PRICE * int(model.entries.count_nonzero())


def is_negligible(weight: float, gain_per_row: float) -> bool:
    """Whether an input with this share of S's norm, which lowers 2 L by this much, would be dropped again."""
    return weight < _NEGLIGIBLE_WEIGHT and gain_per_row < _NEGLIGIBLE_VARIANCE / 2


def drop_negligible(search: Search[Any], model: Candidate) -> Candidate:
    """Drop inputs that are significant but do not matter, as with enough rows most real inputs are.

    Such an input has a tiny share of S or none. All that go may together remove only a tiny share of the
    unexplained variance, so that many weak inputs still count. That alone would drop correlated ones too.
    """
    sample, trend = search.sample, trend_of(model)
    if sample.n_rows <= MAX_EXACT_ROWS:
        return model
    goal = model.loss + _NEGLIGIBLE_VARIANCE * sample.n_rows / 2
    weights = {column: weight for weight, column in _smallest_first(model)}
    rises = dict.fromkeys([column for column in weights if weights[column] < _NEGLIGIBLE_WEIGHT], 0.0)
    if trend is not None:  # The rise in L without each line is known beforehand.
        found = zip(trend.columns, assess_trend(sample, model).importances.tolist(), strict=True)
        rises |= {column: rise for column, rise in found if weights.get(column, 0.0) < _NEGLIGIBLE_WEIGHT}
    for column in sorted(rises, key=rises.__getitem__):
        start = (
            model.drop_input(column)
            if trend and column in trend.columns
            else model.drop([model.columns.index(column)])
        )
        if model.loss + rises[column] < goal and search.space.allows(start):
            smaller = search.fitter.fit(sample, start, goal=goal)
            model = smaller if smaller.loss < goal else model
    return model


def drop_outlier_driven(search: Search[TableSample], model: Candidate) -> Candidate:
    """Under heavy tails, which gaps bring too, drop inputs that do not clearly lower the absolute errors.

    An idle input can gain any amount of likelihood there, by setting a few odd rows apart from the others.
    """
    sample = search.sample
    is_heavy = sample.likelihood.weighs_gaps or search.rule.dispersion >= _HEAVY_TAILS
    if (
        not (is_heavy and sample.likelihood.is_normal)
        or sample.n_rows > MAX_EXACT_ROWS
        or len(model.columns) < 2
    ):
        return model
    errors = sample.factorise(model).leave_one_out(whiten=True).errors.abs()
    for _, column in _smallest_first(model):
        start = model.drop([model.columns.index(column)])
        if start.columns and search.space.allows(start):
            smaller = search.fitter.fit(sample, start, iterations=BRIEF_ITERATIONS // 2, baseline=model.loss)
            without = sample.factorise(smaller).leave_one_out(whiten=True).errors.abs()
            rises = without - errors
            total, squares = sample.total(torch.stack([rises.sum(), rises.square().sum()])).tolist()
            if total < math.sqrt(squares):
                model, errors = smaller, without
    return model


def _smallest_first(model: Candidate) -> list[tuple[float, int]]:
    """Each column's share of the norm of `Candidate.sizes`, with the column."""
    weights = (model.sizes / model.sizes.norm()).tolist()
    return sorted(zip(weights, model.columns, strict=True), key=lambda pair: pair[0])
