"""The coefficients of the covariates and of any linear trend, in the user's units."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch

from sparsegp._inference.contrasts import measure_line_doubt, measure_slopes, measure_variances
from sparsegp._inference.inclusion import Inclusion
from sparsegp._inference.lines import fit_centre
from sparsegp._likelihoods import Classes
from sparsegp._objectives.base import to_host
from sparsegp._solution.solution import Solution

_AVERAGED_ROWS = 500

Estimate = tuple[str, np.ndarray, np.ndarray]
"""A name, and for each response the latent coefficient and its variance."""


def tabulate_coefficients(inclusion: Inclusion, names: list[str], level: float) -> list[pd.DataFrame]:
    """A frame for each response."""
    solution, z = inclusion.around.solution, NormalDist().inv_cdf((1 + level) / 2)
    found = [*_estimate_covariates(inclusion, names), *_estimate_trend(inclusion, names)]
    index, frames = pd.Index([name for name, *_ in found], name="variable", dtype=object), []
    for i, own in enumerate(solution.responses):
        gain = _measure_gain(own)
        estimate = gain * np.array([estimates[i] for _, estimates, _ in found])
        std = gain * np.sqrt([variances[i] for *_, variances in found])
        columns = {"estimate": estimate, "std": std, "lower": estimate - z * std, "upper": estimate + z * std}
        frames.append(pd.DataFrame(columns, index))
    return frames


def _measure_gain(solution: Solution) -> float:
    """The mean slope of y in the latent function, over the rows. Classes stay on the latent scale."""
    if isinstance(solution.likelihood, Classes):
        return 1.0
    rows = solution.X[:: math.ceil(len(solution.X) / _AVERAGED_ROWS), : len(solution.used)]
    return float(measure_slopes(solution, rows, "auto").mean())


def _estimate_covariates(inclusion: Inclusion, names: list[str]) -> Iterator[Estimate]:
    """Each is a contrast: of a level with the first, or of a line over one standard deviation."""
    around, solution = inclusion.around, inclusion.around.solution
    steps: list[tuple[str, int, float, float, float]] = []
    for position, column in (
        (term.columns[0], solution.columns[term.columns[0]]) for term in solution.covariates
    ):
        mean, scale, levels = solution.x_mean[column], solution.x_scale[column], solution.levels.get(column)
        if not levels:
            steps.append((names[column], position, 0.5, -0.5, scale))
            continue
        first, *others = (solution.X[:, position].unique().cpu().numpy() * scale + mean).round().astype(int)
        for code in others:
            name = f"{names[column]}[{levels[code]}]"
            steps.append((name, position, (code - mean) / scale, (first - mean) / scale, 1.0))
    if not steps:
        return
    pairs = around.table.X[:1].repeat(len(steps), 2, 1, 1)
    for pair, (_, position, *ends, _) in zip(pairs, steps, strict=True):
        pair[:, 0, position] = pair.new_tensor(ends)
    used = pairs.flatten(0, 2)[:, : len(solution.used)]
    means = torch.stack([own.latent_moments(used, "auto", False)[0] for own in solution.responses], dim=1)
    differences = to_host(means[::2] - means[1::2])
    variances = measure_variances(inclusion, pairs, "auto", in_y=False)
    for (name, *_, span), difference, variance in zip(steps, differences, variances, strict=True):
        yield name, difference / span, variance / span**2


def _estimate_trend(inclusion: Inclusion, names: list[str]) -> Iterator[Estimate]:
    around, solution, lines = inclusion.around, inclusion.around.solution, inclusion.lines
    if lines is None or inclusion.chain is None:
        return
    centre, inflation = fit_centre(lines), solution.likelihood.calibration.inflation
    own, doubt = (
        np.diagonal(part, axis1=1, axis2=2) for part in (centre.covariance, measure_line_doubt(inclusion))
    )
    chosen = lines.term.columns[: lines.n_chosen]
    gains = to_host(solution.measure_gains(replace(lines.term, columns=chosen)))
    for i in sorted(range(len(chosen)), key=lambda i: around.columns[chosen[i]]):
        unit = gains[i] / solution.x_scale[column := around.columns[chosen[i]]]
        yield names[column], centre.mean[:, i] * unit, (inflation * own[:, i] + doubt[:, i].clip(0)) * unit**2
