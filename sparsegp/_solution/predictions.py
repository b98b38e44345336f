"""Predictions in the user's units, at queries that are encoded as numbers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.vectors import Z_95
from sparsegp._solution.solution import Solution

_QUERIES_AT_ONCE, _GAPS_AT_ONCE = 2**17, 2**10
# A query is far if it is outside the training range by this share of it. Less would flag ordinary new rows.
_FAR = 0.25


class Bands(NamedTuple):
    """The bands are 95% ones, each with a row of lower ends and a row of upper ends."""

    mean: np.ndarray
    std_of_mean: np.ndarray
    for_mean: np.ndarray
    for_new: np.ndarray


def moments(
    solution: Solution, X: np.ndarray, predictor: str, with_std: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the standard deviation with noise."""
    (means, stds), warp, scaling = np.empty((2, len(X))), solution.warp, solution.scaling
    for rows, mean, _, std in _latent(solution, X, predictor, with_std or warp is not None):
        if warp is not None and solution.selected:
            mean, std = warp.moments(mean, std)
        elif warp is not None:
            mean, std = torch.zeros_like(mean), torch.full_like(std, math.sqrt(1 + 1 / solution.n_rows))
        means[rows], stds[rows] = torch.stack([mean, std]).cpu().numpy()
    return scaling.y_mean + scaling.y_scale * means, scaling.y_scale * solution.spread.widening * stds


def interval(solution: Solution, X: np.ndarray, predictor: str, level: float) -> np.ndarray:
    """A row of lower ends and a row of upper ends."""
    ends, multiple = np.empty((2, len(X))), solution.spread.multiple(level)
    for rows, mean, _, std in _latent(solution, X, predictor, with_variance=True):
        ends[:, rows] = _in_y_units(solution, torch.stack([mean - multiple * std, mean + multiple * std]))
    return ends


def bands(solution: Solution, X: np.ndarray, predictor: str) -> Bands:
    """What a plot shows."""
    warp, values, multiple = solution.warp, np.empty((5, len(X))), solution.spread.multiple(0.95)
    for rows, mean, doubt, std in _latent(solution, X, predictor, with_variance=True):
        centre = mean if warp is None else warp(warp.moments(mean, std)[0])
        halves = [0 * std, -Z_95 * doubt, Z_95 * doubt]
        ends = [centre + half for half in halves] + [mean - multiple * std, mean + multiple * std]
        values[:, rows] = _in_y_units(solution, torch.stack(ends))
    return Bands(values[0], (values[2] - values[1]) / (2 * Z_95), values[1:3], values[3:])


def is_far(solution: Solution, X: np.ndarray) -> np.ndarray:
    """Whether each query is well outside the training rows, in a selected input or along a direction."""
    far = np.zeros(len(X), dtype=bool)
    for rows, queries in _standardised(solution, X) if solution.selected else []:
        directions, low, high = solution.ranges
        values, margin = torch.cat([queries, queries @ directions.mT], dim=1), _FAR * (high - low) + 1e-9
        far[rows] = ((values < low - margin) | (values > high + margin)).any(dim=1).cpu().numpy()
    return far


def _standardised(solution: Solution, X: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
    """The selected inputs of the queries, a bounded number at a time."""
    scaling, selected = solution.scaling, solution.selected
    for start in range(0, len(X), _QUERIES_AT_ONCE):
        rows = slice(start, start + _QUERIES_AT_ONCE)
        standardised = (X[rows, selected] - scaling.x_mean[selected]) / scaling.x_scale[selected]
        yield rows, torch.from_numpy(standardised.clip(-1e100, 1e100)).to(solution.X)


def _latent(
    solution: Solution, X: np.ndarray, predictor: str, with_variance: bool
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """For the model's own target: the mean, its sd, and the sd of a new row that is no gross error."""
    spread = solution.spread
    for rows, queries in _standardised(solution, X):
        mean, variance, noise = _over_gaps(solution, queries, predictor, with_variance)
        whole = spread.inflation * (variance + spread.mean_variance + noise)
        mean = mean if solution.warp is None else solution.warp.reined(mean)
        yield rows, mean, (whole - noise).clamp_min(0).sqrt(), whole.sqrt()


def _over_gaps(solution: Solution, queries: Tensor, predictor: str, with_variance: bool) -> Tensor:
    """`Solution.standardised_prediction`, stacked, and averaged over what a query's gaps may hide."""

    def averaged(draws: Tensor) -> Tensor:
        found = solution.standardised_prediction(draws.flatten(0, 1), predictor, with_variance)
        means, variances, noises = (part.view(draws.shape[:2]) for part in found)
        between = means.var(dim=1) * (1 + 1 / draws.shape[1])
        return torch.stack([means.mean(dim=1), variances.mean(dim=1) + between, noises.mean(dim=1)])

    result, is_whole = queries.new_empty(3, len(queries)), ~queries.isnan().any(dim=1)
    if is_whole.any():
        result[:, is_whole] = torch.stack(
            solution.standardised_prediction(queries[is_whole], predictor, with_variance)
        )
    for rows in () if is_whole.all() else (~is_whole).nonzero()[:, 0].split(_GAPS_AT_ONCE):
        draws = solution.donors.completed(queries[rows])
        result[:, rows] = averaged(draws)
        # Where a gap is informative, the model has learned its effect at the value that marks it.
        for position in solution.informative_gaps:
            draws[queries[rows, position].isnan(), :, position] = solution.fills[position]
        if solution.informative_gaps:
            result[0, rows] = averaged(draws)[0]
    return result


def _in_y_units(solution: Solution, values: Tensor) -> np.ndarray:
    unwarped = values if solution.warp is None else solution.warp.inverse(values)
    return np.asarray(solution.scaling.y_mean + solution.scaling.y_scale * unwarped.cpu().numpy())
