"""Predictions in the user's units: moments, intervals, covariances, samples and gradients."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.memory import check_exact_fits
from sparsegp._checks.vectors import Z_95
from sparsegp._likelihoods.predictive import Predictive
from sparsegp._posterior.draws import root_of
from sparsegp._posterior.slopes import row_gradients
from sparsegp._solution.imputation import N_DRAWS
from sparsegp._solution.queries import Queries
from sparsegp._solution.solution import Solution

# The most that a joint prediction holds at once, which is while an eigendecomposition mends rounding.
_JOINT_MATRICES = 6
# Bounds a gradient's graph, in which a warp keeps some hundred numbers for each cell.
_CELLS_AT_ONCE = 2**17


class Bands(NamedTuple):
    """The bands are 95% ones, each with a row of lower ends and a row of upper ends."""

    mean: np.ndarray
    std_of_mean: np.ndarray
    for_mean: np.ndarray
    for_new: np.ndarray


def moments(queries: Queries, predictor: str, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the standard deviation with noise."""
    solution, (means, stds) = queries.solution, np.empty((2, len(queries)))
    for rows, inputs in queries.chunks():
        means[rows], stds[rows] = (
            torch.stack(solution.predict(inputs, predictor, with_std).moments()).cpu().numpy()
        )
    return solution.target.centre + solution.target.scale * means, solution.target.scale * stds


def interval(queries: Queries, predictor: str, level: float) -> np.ndarray:
    """A row of lower ends and a row of upper ends."""
    solution, ends = queries.solution, np.empty((2, len(queries)))
    for rows, inputs in queries.chunks():
        new = solution.predict(inputs, predictor, with_variance=True)
        ends[:, rows] = _as_possible_values(solution, new, new.interval(level))
    return ends


def shares_above(queries: Queries, predictor: str, values: np.ndarray) -> np.ndarray:
    """The probability that each row's y is above each of ``values``, of shape (rows, values)."""
    solution, shares = queries.solution, np.empty((len(queries), len(values)))
    limits = solution.X.new_tensor((values - solution.target.centre) / solution.target.scale)
    for rows, inputs in queries.chunks():
        new = solution.predict(inputs, predictor, with_variance=True)
        shares[rows] = solution.likelihood.predict_above(new, limits).cpu().numpy()
    return shares


def bands(solution: Solution, X: np.ndarray, predictor: str) -> Bands:
    """What a plot shows."""
    values = np.empty((5, len(X)))
    for rows, inputs in Queries(solution, X).chunks():
        new = solution.predict(inputs, predictor, with_variance=True)
        values[:3, rows] = _in_user_units(solution, new.mean_band(Z_95))
        values[3:, rows] = _as_possible_values(solution, new, new.interval(0.95))
    return Bands(values[0], (values[2] - values[1]) / (2 * Z_95), values[1:3], values[3:])


def covariance(queries: Queries, predictor: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of new rows. Its diagonal is the variance of `moments`."""
    solution, (new, root) = queries.solution, _predict_jointly(queries, predictor)
    matrix = new.covariance(root)
    matrix = (matrix + matrix.mT).mul_(solution.target.scale**2 / 2)
    return _in_user_units(solution, new.moments()[0]), matrix.cpu().numpy()


def samples(
    queries: Queries, predictor: str, normals: np.ndarray, random: np.random.RandomState
) -> np.ndarray:
    """Joint draws of new rows, from standard normals of the same shape (rows, draws).

    NumPy draws everything, so a seed means the same on any device.
    """
    new, root = _predict_jointly(queries, predictor)
    draws = new.sample((root @ root.new_tensor(normals)).mT, random)
    return _as_possible_values(queries.solution, new, draws).T


def gradients(queries: Queries, predictor: str) -> np.ndarray:
    """The gradient of the mean."""
    slopes = find_slopes(queries, lambda solution, x: solution.predict(x, predictor, False).moments()[0])
    return slopes * queries.solution.target.scale


def find_slopes(queries: Queries, predict: Callable[[Solution, Tensor], Tensor]) -> np.ndarray:
    """The gradient of a value for each row. A used input gives NaN where it is a category or a gap."""
    solution, found = queries.solution, np.zeros(queries.X.shape)
    if not (used := solution.used):
        return found
    has_gaps = np.isnan(queries.X).any(axis=0)[used].any()
    size = max(1, _CELLS_AT_ONCE // (len(used) * (N_DRAWS if has_gaps else 1)))
    with torch.inference_mode(False), torch.enable_grad():
        if solution.X.is_inference():  # Autograd refuses a model that was loaded in that mode.
            solution = copy.deepcopy(solution)
        for rows, inputs in queries.chunks(size):
            mean = predict(solution, inputs.requires_grad_())
            slopes = row_gradients(mean, inputs).masked_fill(inputs.isnan() | solution.is_category, torch.nan)
            found[rows, used] = slopes.cpu().numpy() / solution.x_scale[used]
    return found


def _predict_jointly(queries: Queries, predictor: str) -> tuple[Predictive, Tensor]:
    """The distribution of all the rows, and a root of the correlation of their latent variables."""
    solution = queries.solution
    what, instead = "a covariance or a joint sample of", "ask for fewer rows of X at once"
    check_exact_fits(len(queries), solution.X.device, n_matrices=_JOINT_MATRICES, what=what, instead=instead)
    new = solution.predict(inputs := queries.whole(), predictor, with_variance=True)
    root = root_of(_correlation(solution, inputs, predictor, new.latent_std))
    return new, root.div_(root.norm(dim=1, keepdim=True))


def _correlation(solution: Solution, inputs: Tensor, predictor: str, std: Tensor) -> Tensor:
    """Of variables with this ``std``, which share the doubt in f and in the mean, and nothing else."""
    if solution.used:
        matrix = solution.hot_deck.covariance(
            inputs, lambda points: solution.latent_covariance(points, predictor)
        )
    else:
        matrix = inputs.new_zeros(len(inputs), len(inputs))
    calibration = solution.likelihood.calibration
    matrix.add_(calibration.mean_variance).mul_(calibration.inflation)
    # A few draws for a gap may hold more doubt than all of them do.
    scale = std.maximum(matrix.diagonal().clamp_min(1e-300).sqrt())
    return matrix.div_(scale).div_(scale[:, None]).fill_diagonal_(1)


def _as_possible_values(solution: Solution, new: Predictive, values: Tensor) -> np.ndarray:
    """Values of y in the user's units, with a column for each row. A proportion's are cut off at 0 and 1."""
    found = _in_user_units(solution, values)
    if not solution.likelihood.calibration.is_proportion:
        return found
    # A trend that leads the mean itself out of that range is evidence that y only happened to lie in it.
    mean = _in_user_units(solution, new.moments()[0])
    return np.where((mean >= 0) & (mean <= 1), found.clip(0, 1), found)


def _in_user_units(solution: Solution, values: Tensor) -> np.ndarray:
    return np.asarray(solution.target.centre + solution.target.scale * values.cpu().numpy())
