"""Keeping the noise that a model claims in line with its leave-one-out error."""

import math
from dataclasses import replace

from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import LEAST_NOISE, SIMULATOR_ERROR
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS

# A model interpolates if its noise is below this share of its leave-one-out error.
_LEAST_NOISE_SHARE = 0.25
# In 2 L: a rise that says nothing against more noise, and one that rules it out whatever the errors say.
_INDIFFERENT, _MAX_RISE_PER_ROW = 4.0, 0.25


def restore_noise(search: Search[TableSample], model: Candidate) -> Candidate:
    """Refit a model that is to review y with all its error as noise, or it would hide gross errors."""
    if not (model.columns and search.space.robust and (error := _hidden_error(search.sample, model))):
        return model
    return search.fitter.fit(search.sample, model, tolerance=1.0, iterations=8, min_noise=error)


def choose_noise_floor(search: Search[TableSample]) -> float:
    """The floor that the best model's error calls for, or 0 if the likelihood's own will do.

    A rough kernel or a wide trend can stand in for noise. A simulator differs: its errors are small, or else
    noise makes both them and L worse.
    """
    sample, model = search.sample, search.best
    if (error := _free_error(search)) < sample.least_noise:  # The ties in y overstate its rounding.
        return max(error, LEAST_NOISE)
    if not (error := _hidden_error(sample, model)):
        return 0.0
    noisier = search.fitter.fit(sample, model, min_noise=(floor := _LEAST_NOISE_SHARE * error))
    if (rise := 2 * (noisier.loss - model.loss)) >= _MAX_RISE_PER_ROW * sample.n_rows:
        return 0.0
    return floor if rise < _INDIFFERENT or sample.factorise(noisier).squared_error < error else 0.0


def _free_error(search: Search[TableSample]) -> float:
    """The best model's leave-one-out error without the floor that holds its noise. Infinite if none does."""
    sample, model = search.sample, search.best
    if not (model.inputs and sample.is_held(model, sample.least_noise)):
        return math.inf
    free = replace(sample.table, least_noise=LEAST_NOISE).sample(SEARCH_ROWS, model, is_quick=True)
    return free.factorise(search.fitter.fit(free, model)).squared_error


def _hidden_error(sample: TableSample, model: Candidate) -> float:
    """The leave-one-out error of a model that interpolates, and otherwise 0."""
    if not (model.inputs and sample.likelihood.has_free_scale):
        return 0.0
    error = sample.factorise(model).squared_error
    return error if error >= SIMULATOR_ERROR and model.noise_variance < _LEAST_NOISE_SHARE * error else 0.0
