"""Predictions in the user's units, a row at a time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.vectors import Z_95
from sparsegp._solution.queries import Queries
from sparsegp._solution.solution import Solution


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
        mean, _, std = latent(solution, inputs, predictor, with_std or solution.warp is not None)
        means[rows], stds[rows] = torch.stack(unwarped_moments(solution, mean, std)).cpu().numpy()
    scaling = solution.scaling
    return scaling.y_mean + scaling.y_scale * means, scaling.y_scale * solution.spread.widening * stds


def interval(queries: Queries, predictor: str, level: float) -> np.ndarray:
    """A row of lower ends and a row of upper ends."""
    solution = queries.solution
    ends, multiple = np.empty((2, len(queries))), solution.spread.multiple(level)
    for rows, inputs in queries.chunks():
        mean, _, std = latent(solution, inputs, predictor, with_variance=True)
        ends[:, rows] = _in_y_units(solution, torch.stack([mean - multiple * std, mean + multiple * std]))
    return ends


def bands(solution: Solution, X: np.ndarray, predictor: str) -> Bands:
    """What a plot shows."""
    warp, values, multiple = solution.warp, np.empty((5, len(X))), solution.spread.multiple(0.95)
    for rows, inputs in Queries(solution, X).chunks():
        mean, doubt, std = latent(solution, inputs, predictor, with_variance=True)
        centre = mean if warp is None else warp(warp.moments(mean, std)[0])
        halves = [0 * std, -Z_95 * doubt, Z_95 * doubt]
        ends = [centre + half for half in halves] + [mean - multiple * std, mean + multiple * std]
        values[:, rows] = _in_y_units(solution, torch.stack(ends))
    return Bands(values[0], (values[2] - values[1]) / (2 * Z_95), values[1:3], values[3:])


def latent(
    solution: Solution, inputs: Tensor, predictor: str, with_variance: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """For the model's own target: the mean, its sd, and the sd of a new row that is no gross error."""

    def predict(whole_rows: Tensor) -> Tensor:
        return torch.stack(solution.standardised_prediction(whole_rows, predictor, with_variance))

    mean, variance, noise = (
        solution.hot_deck.average(inputs, predict, lambda: solution.informative_gaps)
        if inputs.isnan().any()
        else predict(inputs)
    )
    whole = solution.spread.inflation * (variance + solution.spread.mean_variance + noise)
    return solution.reined(mean), (whole - noise).clamp_min(0).sqrt(), whole.sqrt()


def unwarped_moments(solution: Solution, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the standardised y, from those of the model's own target."""
    if solution.warp is None:
        return mean, std
    if solution.selected:
        return solution.warp.moments(mean, std)
    return torch.zeros_like(mean), torch.full_like(std, math.sqrt(1 + 1 / solution.n_rows))


def _in_y_units(solution: Solution, values: Tensor) -> np.ndarray:
    unwarped = values if solution.warp is None else solution.warp.inverse(values)
    return np.asarray(solution.scaling.y_mean + solution.scaling.y_scale * unwarped.cpu().numpy())
