"""The coefficients of the covariates and of any linear trend, in the user's units."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from sparsegp._inference.contrasts import measure_doubt, measure_slopes
from sparsegp._inference.doubt import SelectionDoubt
from sparsegp._inference.inclusion import Inclusion
from sparsegp._inference.lines import fit_centre, measure_line_doubt
from sparsegp._objectives.base import to_host
from sparsegp._solution.solution import Solution

_AVERAGED_ROWS = 500


class Coefficients(NamedTuple):
    """The arrays have a row for each response."""

    names: list[str]
    estimates: np.ndarray
    stds: np.ndarray

    def tabulate(self, level: float) -> list[pd.DataFrame]:
        """A frame for each response."""
        z, index = NormalDist().inv_cdf((1 + level) / 2), pd.Index(self.names, name="variable", dtype=object)
        return [
            pd.DataFrame({"estimate": own, "std": std, "lower": own - z * std, "upper": own + z * std}, index)
            for own, std in zip(self.estimates, self.stds, strict=True)
        ]


class _Estimate(NamedTuple):
    """For each response, a latent coefficient and its variance."""

    name: str
    means: np.ndarray
    variances: np.ndarray
    position: int
    levels: tuple[float, float] | None = None
    """The standardised values that it compares, unless it is a slope."""


def estimate_coefficients(inclusion: Inclusion, doubt: SelectionDoubt, names: list[str]) -> Coefficients:
    solution = inclusion.around.solution
    found = [*_estimate_covariates(solution, doubt, names), *_estimate_trend(inclusion, names)]
    gains = np.array([_measure_gain(own) for own in solution.responses]) if found else np.ones(0)
    estimates, variances = np.zeros((2, len(solution.responses), len(found)))
    for i, own in enumerate(found):
        of_tail, spread = _measure_tail(solution, own)
        estimates[:, i], variances[:, i] = gains * own.means + of_tail, gains**2 * own.variances + spread
    return Coefficients([own.name for own in found], estimates, np.sqrt(variances))


def _measure_tail(solution: Solution, estimate: _Estimate) -> tuple[float, float]:
    """What the rate of any tail or zeros adds to a coefficient, and to its variance, in the user's units."""
    if not (variance := solution.likelihood.slope_variance):
        return 0.0, 0.0
    X, scale = solution.X[:: math.ceil(len(solution.X) / _AVERAGED_ROWS)], solution.target.scale
    x = X[:, estimate.position]
    high, low = estimate.levels or x.quantile(x.new_tensor([0.98, 0.02])).tolist()
    span = (
        1.0
        if estimate.levels
        else (high - low or 1.0) * solution.x_scale[solution.columns[estimate.position]]
    )
    is_moved = torch.arange(X.shape[1], device=X.device) == estimate.position
    f, _, noise = solution.latent_moments(X[:, : len(solution.used)], "auto", with_variance=False)
    above, below = (
        solution.likelihood.conditional_mean(f, noise, X.masked_fill(is_moved, own)) for own in (high, low)
    )
    return scale * float((above - below).mean()) / span, variance * (scale * (high - low) / span) ** 2


def _measure_gain(solution: Solution) -> float:
    """The mean slope of y in the latent function, over the rows. That of classes is the probit."""
    if solution.likelihood.is_of_classes:
        return float(solution.average.pooled.noise_variance**-0.5)
    rows = solution.X[:: math.ceil(len(solution.X) / _AVERAGED_ROWS), : len(solution.used)]
    return float(measure_slopes(solution, rows, "auto").mean())


def _estimate_covariates(solution: Solution, doubt: SelectionDoubt, names: list[str]) -> Iterator[_Estimate]:
    """Each is a contrast: of a level with the first, or of a line over one standard deviation."""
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
    pairs = solution.X.new_zeros(len(steps), 2, 1, len(doubt.columns))
    for pair, (_, position, *ends, _) in zip(pairs, steps, strict=True):
        pair[:, 0, position] = pair.new_tensor(ends)
    used = pairs.flatten(0, 2)[:, : len(solution.used)]
    means = torch.stack([own.latent_moments(used, "auto", False)[0] for own in solution.responses], dim=1)
    shifts, variances = measure_doubt(solution, doubt, pairs, "auto")
    # Nothing selected or shrank a covariate, so the fit's own estimate stands.
    differences, variances = to_host(means[::2] - means[1::2]), variances + shifts**2
    for (name, position, high, low, span), *found in zip(steps, differences, variances, strict=True):
        compared = (high, low) if solution.levels.get(solution.columns[position]) else None
        yield _Estimate(name, found[0] / span, found[1] / span**2, position, compared)


def _estimate_trend(inclusion: Inclusion, names: list[str]) -> Iterator[_Estimate]:
    around, solution, lines = inclusion.around, inclusion.around.solution, inclusion.lines
    if lines is None or inclusion.chain is None:
        return
    centre, inflation = fit_centre(lines), solution.likelihood.calibration.inflation
    own, doubt = centre.variances, measure_line_doubt(lines, inclusion.chain)
    chosen = lines.term.columns[: lines.n_chosen]
    gains = to_host(solution.measure_gains(replace(lines.term, columns=chosen)))
    for i in sorted(range(len(chosen)), key=lambda i: around.columns[chosen[i]]):
        unit = gains[i] / solution.x_scale[column := around.columns[chosen[i]]]
        variances = (inflation * own[:, i] + doubt[:, i].clip(0)) * unit**2
        yield _Estimate(names[column], centre.mean[:, i] * unit, variances, chosen[i])
