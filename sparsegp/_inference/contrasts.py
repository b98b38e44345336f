"""Differences in the fitted function between sets of rows, with the doubt about the selection included."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from sparsegp._inference.doubt import SelectionDoubt
from sparsegp._objectives.base import to_host
from sparsegp._solution.predictions import moments
from sparsegp._solution.probabilities import predict_logs
from sparsegp._solution.queries import Queries
from sparsegp._solution.solution import Solution

# The points of one covariance. Past half as many rows, an average's variance is that of a sample of them.
_MAX_POINTS = 1500
_NEVER = 1e-12


class Contrast(NamedTuple):
    """A difference in the mean of y, and its standard deviation."""

    mean: float | np.ndarray
    std: float | np.ndarray


class Link(NamedTuple):
    """The scale on which two means are compared, and its derivative."""

    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


IDENTITY = Link(np.asarray, np.ones_like)
LOG = Link(np.log, np.reciprocal)
LOGIT = Link(logit, lambda p: 1 / (p * (1 - p)))


def contrast_rows(
    solution: Solution, doubt: SelectionDoubt, X1: np.ndarray, X0: np.ndarray, predictor: str, link: Link
) -> np.ndarray:
    """The means and the sds of the averages of f(X1) less f(X0) under ``link``, (2, contrasts, outcomes).

    Both hold the user's columns as numbers, in the shape (contrasts, rows, columns). f is the mean of y,
    or for three or more classes the probability of each.
    """
    count, n_rows, n_columns = X1.shape
    queries = Queries(solution, np.stack([X1, X0], axis=1).reshape(-1, n_columns))
    if len(solution.likelihood.class_shares) > 2:
        values = np.exp(predict_logs(queries, predictor))
    else:
        values = moments(queries, predictor, with_std=False)[0]
    means = values.reshape(count, 2, n_rows, -1).mean(axis=2)
    means = means if link is IDENTITY else means.clip(_NEVER, 1 - _NEVER)
    rows = np.random.default_rng(0).permutation(n_rows)[: _MAX_POINTS // 2]
    pairs = standardise(solution, doubt.columns, np.stack([X1[:, rows], X0[:, rows]], axis=1))
    size = max(1, _MAX_POINTS // (2 * len(rows)))
    parts = zip(pairs.split(size), pairs.new_tensor(link.slope(means)).split(size), strict=True)
    shifts, variances = np.hstack(
        [measure_doubt(solution, doubt, own, predictor, slopes) for own, slopes in parts]
    )
    if link is IDENTITY and means.shape[2] > 1:  # What one class gains, the others lose.
        shifts -= shifts.mean(axis=1, keepdims=True)
    if of_rates := solution.likelihood.slope_variance:  # They may move with any input, even unseen.
        steps = np.nan_to_num((X1 - X0) / solution.x_scale).mean(axis=1)
        variances += solution.target.scale**2 * of_rates * np.square(steps).sum(axis=1)[:, None]
    return np.stack([link.value(means[:, 0]) - link.value(means[:, 1]) + shifts, np.sqrt(variances)])


def standardise(solution: Solution, columns: list[int], X: np.ndarray) -> Tensor:
    """A gap takes its value in the fit, or the mean if its column is not used."""
    values = (X[..., columns] - solution.x_mean[columns]) / solution.x_scale[columns]
    marks = [solution.fills.get(j, 0.0) * (j < len(solution.used)) for j in range(len(columns))]
    return solution.X.new_tensor(np.where(np.isnan(values), marks, values.clip(-1e100, 1e100)))


def measure_doubt(
    solution: Solution, doubt: SelectionDoubt, pairs: Tensor, predictor: str, slopes: Tensor | None = None
) -> np.ndarray:
    """What ``doubt`` adds to each contrast's mean, and the whole variance, (2, contrasts, outcomes).

    ``pairs`` are standardised, of shape (contrasts, 2, rows, columns). Without ``slopes`` the contrasts are
    of the latent function. With them, (contrasts, 2, outcomes), they are of a link with those slopes at each
    side's mean of y, and are linearised about the fitted function.
    """
    (count, _, n_rows, _), points, found = pairs.shape, pairs.flatten(0, 2), list[np.ndarray]()
    signs = torch.block_diag(*[pairs.new_tensor([1, -1]).repeat_interleave(n_rows) / n_rows] * count)
    steps = to_host((pairs[:, 0] - pairs[:, 1]).mean(dim=1))
    for response, own in enumerate(solution.responses):
        used = points[:, : len(own.used)]
        of_model = own.latent_covariance(used, predictor) if own.average.inputs else None
        for gains in [1.0] if slopes is None else _measure_outcome_slopes(own, used, predictor):
            weights = signs * gains
            if slopes is not None:
                weights *= slopes[..., len(found), None].expand(count, 2, n_rows).flatten()
            found.append(doubt.measure(response, points, weights, steps))
            if of_model is not None:
                sums = (weights @ of_model * weights).sum(dim=1).clamp_min(0)
                found[-1][1] += to_host(sums) * own.likelihood.calibration.inflation
    return np.stack(found, axis=2)


def _measure_outcome_slopes(solution: Solution, points: Tensor, predictor: str) -> Tensor:
    """`measure_slopes` as one row, or for ordered classes a row for the probability of each."""
    likelihood = solution.likelihood
    if len(likelihood.class_shares) <= 2:
        return measure_slopes(solution, points, predictor)[None]
    f, variance, noise = solution.latent_moments(points, predictor, with_variance=True)
    step, model = variance.sqrt().clamp_min(1e-3), solution.average.pooled
    high, low = (likelihood.predict(model, f + side * step, 0 * f, noise) for side in (1, -1))
    return (likelihood.predict_classes([high]).exp() - likelihood.predict_classes([low]).exp()) / (2 * step)


def measure_slopes(solution: Solution, points: Tensor, predictor: str) -> Tensor:
    """How fast the mean of y grows with f at each point, in the user's units, over the doubt in f there."""
    likelihood = solution.likelihood
    f, variance, noise = solution.latent_moments(points, predictor, not likelihood.is_linear)
    step = variance.sqrt().clamp_min(1e-3)
    high, low = (likelihood.conditional_mean(f + side * step, noise, points) for side in (1, -1))
    return solution.target.scale * (high - low) / (2 * step)
