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
# The rows at which each input is moved, to measure the doubt that a file keeps.
_PROBES = 16


class Contrast(NamedTuple):
    """A difference in the mean prediction, and its standard deviation."""

    mean: float | np.ndarray
    std: float | np.ndarray


class LinearDoubt(NamedTuple):
    """The doubt about the selection, as far as it is linear in each input. It needs no training rows."""

    solution: Solution
    variances: np.ndarray
    """What a step of one standard deviation adds to a contrast's variance, by response and user's column."""

    @classmethod
    def of(cls, inclusion: Inclusion) -> "LinearDoubt":
        around, solution = inclusion.around, inclusion.around.solution
        X, variances = around.table.X, np.zeros((len(solution.responses), len(solution.x_mean)))
        rows = X[:: math.ceil(len(X) / max(1, min(_PROBES, _MAX_POINTS // (2 * X.shape[1] + 1))))]
        moved = torch.eye(X.shape[1], dtype=torch.bool, device=X.device)[:, None, None]
        # Between two of its own values, since a level or a gap has no half step.
        ends = X.sort(dim=0).values[[len(X) * 9 // 10, len(X) // 10]]
        ends = torch.where(ends[0] > ends[1], ends, torch.stack([X.amax(dim=0), X.amin(dim=0)]))
        pairs, steps = torch.where(moved, ends[:, None], rows), to_host(ends[0] - ends[1]).clip(1e-3)
        for response, own in enumerate(variances):
            doubt = _measure_selection_doubt(inclusion, response, pairs.flatten(0, 2), _signs(pairs))
            own[around.columns] = doubt / steps**2
        return cls(solution, variances)


def contrast_rows(
    source: Inclusion | LinearDoubt, X1: np.ndarray, X0: np.ndarray, predictor: str
) -> np.ndarray:
    """The means and the sds of the average of f(X1) − f(X0), of shape (2, contrasts, responses).

    Both hold the user's columns as numbers, in the shape (contrasts, rows, columns). f is the mean of y.
    """
    solution, (count, n_rows, n_columns) = source.solution, X1.shape
    queries = Queries(solution, np.stack([X1, X0], axis=1).reshape(-1, n_columns))
    if len(solution.responses) > 1:
        values = np.exp(predict_logs(queries, predictor))
    else:
        values = moments(queries, predictor, with_std=False)[0]
    first, second = values.reshape(count, 2, n_rows, -1).mean(axis=2).swapaxes(0, 1)
    rows = np.random.default_rng(0).permutation(n_rows)[: _MAX_POINTS // 2]
    pairs = standardise(source, np.stack([X1[:, rows], X0[:, rows]], axis=1))
    parts = pairs.split(max(1, _MAX_POINTS // (2 * len(rows))))
    variances = np.concatenate([measure_variances(source, part, predictor, in_y=True) for part in parts])
    if tail := solution.likelihood.tail:  # Its rate may move with any input, whether or not that showed.
        steps = np.nan_to_num((X1 - X0) / solution.x_scale).mean(axis=1)
        variances += (
            solution.likelihood.scale**2 * tail.slope_variance * np.square(steps).sum(axis=1)[:, None]
        )
    return np.stack([first - second, np.sqrt(variances)])


def standardise(source: Inclusion | LinearDoubt, X: np.ndarray) -> Tensor:
    """From the user's columns to the solution's, and then the others. A gap takes its value in the fit."""
    solution, columns = source.solution, _list_columns(source)
    values = (X[..., columns] - solution.x_mean[columns]) / solution.x_scale[columns]
    fills = solution.fills if isinstance(source, LinearDoubt) else source.around.table.fills
    marks = [fills.get(j, 0.0) for j in range(len(columns))]
    return solution.X.new_tensor(np.where(np.isnan(values), marks, values.clip(-1e100, 1e100)))


def _list_columns(source: Inclusion | LinearDoubt) -> list[int]:
    if isinstance(source, Inclusion):
        return source.around.columns
    return list(dict.fromkeys([*source.solution.columns, *np.flatnonzero(source.variances.any(axis=0))]))


def _signs(pairs: Tensor) -> Tensor:
    """For each contrast, the weight of every point of ``pairs``."""
    count, _, n_rows, _ = pairs.shape
    return torch.block_diag(*[pairs.new_tensor([1, -1]).repeat_interleave(n_rows) / n_rows] * count)


def measure_variances(
    source: Inclusion | LinearDoubt, pairs: Tensor, predictor: str, in_y: bool
) -> np.ndarray:
    """Of each contrast and response, for standardised ``pairs`` of shape (contrasts, 2, rows, columns).

    Without ``in_y`` they are of the latent function. With it, they are linearised about the fitted one.
    """
    points, signs, variances = pairs.flatten(0, 2), _signs(pairs), []
    for response, own in enumerate(source.solution.responses):
        used = points[:, : len(own.used)]
        weights = signs * measure_slopes(own, used, predictor) if in_y else signs
        if isinstance(source, Inclusion):
            variance = _measure_selection_doubt(source, response, points, weights)
        else:
            centred = points - (signs.abs().mT @ (signs.abs() @ points)) / 2
            variance = to_host(weights @ centred) ** 2 @ source.variances[response, _list_columns(source)]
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
        shares = inclusion.chances.probabilities[[around.columns[j] for j in columns]]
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
