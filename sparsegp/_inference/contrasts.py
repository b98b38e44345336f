"""Differences in the fitted function between sets of rows, with the doubt about the selection included.

The estimate is the fitted model's. Its variance is that model's own, plus what each other model would add to
the mean squared error, times that model's probability.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._inference.inclusion import Inclusion
from sparsegp._inference.lines import fit_centre, outer
from sparsegp._likelihoods import Likelihood
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._posterior.process import Embedding
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._solution.predictions import moments
from sparsegp._solution.probabilities import predict_logs
from sparsegp._solution.queries import Queries
from sparsegp._solution.solution import Solution

# The points of one covariance. Past half as many rows, an average's variance is that of a sample of them.
_MAX_POINTS = 1500
# A model that is less probable than this is not worth a factorisation.
_NEGLIGIBLE = 0.002


class Contrast(NamedTuple):
    """A difference in the mean prediction, and its standard deviation."""

    mean: float | np.ndarray
    std: float | np.ndarray


def contrast_rows(inclusion: Inclusion, X1: np.ndarray, X0: np.ndarray, predictor: str) -> np.ndarray:
    """The means and the sds of the average of f(X1) − f(X0), of shape (2, contrasts, responses).

    Both hold the user's columns as numbers, in the shape (contrasts, rows, columns). f is the mean of y.
    """
    solution, (count, n_rows, n_columns) = inclusion.around.solution, X1.shape
    queries = Queries(solution, np.stack([X1, X0], axis=1).reshape(-1, n_columns))
    if len(solution.responses) > 1:
        values = np.exp(predict_logs(queries, predictor, recall=False))
    else:
        values = moments(queries, predictor, with_std=False)[0]
    first, second = values.reshape(count, 2, n_rows, -1).mean(axis=2).swapaxes(0, 1)
    rows = np.random.default_rng(0).permutation(n_rows)[: _MAX_POINTS // 2]
    pairs = standardise(inclusion, np.stack([X1[:, rows], X0[:, rows]], axis=1))
    parts = pairs.split(max(1, _MAX_POINTS // (2 * len(rows))))
    variances = np.concatenate([measure_variances(inclusion, part, predictor, in_y=True) for part in parts])
    return np.stack([first - second, np.sqrt(variances)])


def standardise(inclusion: Inclusion, X: np.ndarray) -> Tensor:
    """From the user's columns to the neighbourhood's. A gap takes the value that it had in the fit."""
    around, solution = inclusion.around, inclusion.around.solution
    values = (X[..., around.columns] - solution.x_mean[around.columns]) / solution.x_scale[around.columns]
    fills = [around.table.fills.get(j, 0.0) for j in range(len(around.columns))]
    return solution.X.new_tensor(np.where(np.isnan(values), fills, values.clip(-1e100, 1e100)))


def measure_variances(inclusion: Inclusion, pairs: Tensor, predictor: str, in_y: bool) -> np.ndarray:
    """Of each contrast and response, for standardised ``pairs`` of shape (contrasts, 2, rows, columns).

    Without ``in_y`` they are of the latent function. With it, they are linearised about the fitted one.
    """
    solution, (count, _, n_rows, _) = inclusion.around.solution, pairs.shape
    points, variances = pairs.flatten(0, 2), []
    signs = torch.block_diag(*[points.new_tensor([1, -1]).repeat_interleave(n_rows) / n_rows] * count)
    for response, own in enumerate(solution.responses):
        used = points[:, : len(own.used)]
        weights = signs * measure_slopes(own, used, predictor) if in_y else signs
        variance = _measure_selection_doubt(inclusion, response, points, weights)
        if own.average.inputs:
            of_model = (weights @ own.latent_covariance(used, predictor) * weights).sum(dim=1).clamp_min(0)
            variance += to_host(of_model) * own.likelihood.calibration.inflation
        variances.append(variance)
    return np.column_stack(variances)


def measure_slopes(solution: Solution, points: Tensor, predictor: str) -> Tensor:
    """How fast the mean of y grows with f at each point, in the user's units, over the doubt in f there."""
    likelihood, model = solution.likelihood, solution.average.pooled
    f, variance, noise = solution.latent_moments(points, predictor, likelihood.mean_needs_variance)
    step = variance.sqrt().clamp_min(1e-3)
    high, low = (likelihood.conditional_mean(model, f + side * step, noise) for side in (1, -1))
    return likelihood.scale * (high - low) / (2 * step)


def _measure_selection_doubt(
    inclusion: Inclusion, response: int, points: Tensor, weights: Tensor
) -> np.ndarray:
    """What the other models add to the mean squared error of each row of ``weights`` times f(points)."""
    around, lines, doubt = inclusion.around, inclusion.lines, np.zeros(len(weights))
    if lines is None:
        return doubt

    def condition(model: Candidate) -> _Conditioned:
        return _Conditioned(inclusion, *around.split(model)[response], points, weights)

    centre = condition(around.centre)
    for share, model in inclusion.models:
        if share > _NEGLIGIBLE:
            other = condition(model)
            doubt += share * ((other.mean - centre.mean) ** 2 + other.variance - centre.variance).clip(0)
    if not (columns := list(lines.term.columns)):
        return doubt
    if inclusion.chain is None:  # A fit puts a doubtful input's scale at zero, which hides the doubt in it.
        estimates, variances = (part[response] for part in lines.fit_alone())
        shares = inclusion.probabilities[[around.columns[j] for j in columns]]
        errors = np.diag(shares * (estimates**2 + np.minimum(variances, 1.0)))
    else:
        centre, errors = condition(lines.base), measure_line_doubt(inclusion)[response]
    marginals = around.sample.marginals(columns)
    at_points, at_rows = (lines.term.basis(X[:, columns], marginals)[..., 0] for X in (points, centre.X))
    # The part of each line's contrast that the rest of the model would not make up for.
    own = to_host(weights @ at_points - centre.smoother @ at_rows)
    return np.asarray(doubt + (own @ errors * own).sum(axis=1).clip(0))


def measure_line_doubt(inclusion: Inclusion) -> np.ndarray:
    """What the other sets of lines add to the matrix of mean squared errors of the centre's weights."""
    assert inclusion.lines is not None and inclusion.chain is not None
    centre, whole = fit_centre(inclusion.lines), inclusion.chain.weights
    return np.asarray(whole.covariance + outer(whole.mean - centre.mean) - centre.covariance)


class _Conditioned:
    """One model's posterior of ``weights`` times f(``points``), given few enough rows to be quick."""

    def __init__(
        self, inclusion: Inclusion, likelihood: Likelihood, model: Candidate, points: Tensor, weights: Tensor
    ) -> None:
        around, solution = inclusion.around, inclusion.around.solution
        rows = slice(None, None, math.ceil(len(solution.X) / MAX_EXACT_ROWS))
        self.X, (y, keys) = around.table.X[rows], (part[rows].clone() for part in likelihood.observations)
        keys[:, WEIGHT] *= solution.repeats[rows]
        model = model.adjust_for(solution.covariates).to(points.device)
        marginals = around.sample.marginals(range(len(around.columns)))
        embedding = Embedding(Average(model), marginals, likelihood.noise)
        process, Z, z = embedding.process, embedding.points(self.X, keys), embedding.points(points)
        cross = weights @ process.covariance(z, Z)
        self.smoother = torch.cholesky_solve(cross.mT, process.factor(Z)).mT
        self.mean = to_host(self.smoother @ (y - process.mean) + process.mean * weights.sum(dim=1))
        prior = (weights @ process.among(z) * weights).sum(dim=1)
        self.variance = to_host(prior - (self.smoother * cross).sum(dim=1))
