"""The support-limited gradient step of FSEG: printed, and tuned with curvature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from sparsegp._objectives.base import Evaluation, Layout, Objective, overflow_allowed
from sparsegp._optim.penalty import Penalty

Secants = list[tuple[np.ndarray, np.ndarray]]
"""Recent pairs of a step and the change in L's gradient that it caused."""

_TRUST = 0.1
_SHARE_OF_EXCESS = 0.05
_HALVINGS = 30
_BACKTRACKS = 8
# Information matrices need only a light correction; without one, the pairs are all there is.
_SECANTS_WITH_CURVATURE, _SECANTS_WITHOUT = 3, 30


def free_coordinates(layout: Layout, theta: np.ndarray) -> np.ndarray:
    """Mask of the support of S and of the covariance parameters that may move."""
    support = theta[: layout.n_entries] != 0
    free = layout.lower < layout.upper
    free[: layout.n_entries] &= support
    return np.asarray(free & (support.any() | ~layout.signal))


@overflow_allowed()
def steepest_step(
    objective: Objective, penalty: Penalty, theta: np.ndarray, xi: float
) -> tuple[np.ndarray, float] | None:
    """One step down the support-limited gradient of Γ: the longest of 1, ½, ¼, … that gains ``xi``."""
    here = objective.evaluate(theta)
    direction = -(here.gradient + penalty.gradient(theta)) * free_coordinates(objective.layout, theta)
    region = _Region(objective.layout, penalty)
    for lengths in (0.5 ** np.arange(_HALVINGS)).reshape(-1, 6, 1):
        losses = objective.losses(trials := region.confine(theta, theta + lengths * direction))
        if (enough := losses + penalty(trials) <= here.value + penalty(theta) - xi).any():
            return trials[enough.argmax()], float(losses[enough.argmax()])
    return None


def descend(
    objective: Objective,
    theta: np.ndarray,
    *,
    tolerance: float,
    max_iterations: int,
    penalty: Penalty | None = None,
    secants: Secants | None = None,
    goal: float = math.inf,
    baseline: float = math.inf,
) -> Evaluation:
    """Lower Γ on the support of ``theta`` by quasi-Newton steps with a line search.

    Stops when a step promises less than ``tolerance``, or when progress is too slow to reach ``goal``.
    If only Γ's excess over ``baseline`` is wanted, it stops once that is known to a few per cent.
    Without a penalty, the curvature in the result is among ``free_coordinates`` of the starting point.
    """
    layout, pairs = objective.layout, secants or []
    region = _Region(layout, penalty or Penalty(layout.n_entries))
    # Under a penalty the kernel's parameters are tied down, or S would shrink as the signal variance grew.
    among = np.flatnonzero(free_coordinates(layout, theta) & ~(layout.signal & (region.penalty.lam > 0)))

    def evaluate(point: np.ndarray) -> _Trial:
        found = objective.evaluate(point, among)
        return _Trial(found, objective.rescale(found, among) if max_iterations else found)

    evaluated, here = evaluate(theta)
    gamma, gain = region.penalise(here), math.inf
    memory = _SECANTS_WITHOUT if here.curvature is None else _SECANTS_WITH_CURVATURE
    # A path must resolve its own small gains, and without curvature a promise is only a guess.
    caution = 1 if penalty is None and here.curvature is not None else 4
    for _ in range(max_iterations if math.isfinite(gamma) and len(among) else 0):
        direction, promise = region.direction(here, among, pairs)
        hopeless = gamma - 8 * max(promise, gain) > goal
        enough = max(tolerance, _SHARE_OF_EXCESS * (gamma - baseline))
        if not promise > enough / caution or max(promise, gain) < enough or hopeless:
            break
        trial = _line_search(evaluate, region, here, direction, promise, tolerance)
        if trial is None:
            if not pairs:
                break
            pairs = []
            continue
        evaluated, there = trial
        pairs = [*pairs, (there.theta - here.theta, there.gradient - here.gradient)][-memory:]
        lowered = region.penalise(there)
        here, gamma, gain = there, lowered, gamma - lowered
    # The result is always a true evaluation, so that a checkpoint can repeat it from θ alone.
    if evaluated.value - here.value > tolerance:
        evaluated = objective.evaluate(here.theta, among)
    if secants is not None:
        secants[:] = pairs
    return evaluated


class _Trial(NamedTuple):
    evaluated: Evaluation
    rescaled: Evaluation


def _line_search(
    evaluate: Callable[[np.ndarray], _Trial],
    region: "_Region",
    here: Evaluation,
    direction: np.ndarray,
    promise: float,
    tolerance: float,
) -> _Trial | None:
    """Backtrack to the first point that lowers Γ. A trial that cannot be computed is merely too long."""
    length, gamma = 1.0, region.penalise(here)
    for _ in range(_BACKTRACKS):
        trial = evaluate(region.confine(here.theta, here.theta + length * direction))
        if (value := region.penalise(trial.rescaled)) < gamma:
            return trial
        linear_gain = 2 * promise * length
        length *= max(0.1, 0.5 * linear_gain / (value - gamma + linear_gain))  # The parabola's minimum.
        if promise * length < tolerance / 8:
            break
    return None


class _Region:
    """Where a descent may go, and which way."""

    def __init__(self, layout: Layout, penalty: Penalty) -> None:
        self.layout, self.penalty, self._m = layout, penalty, layout.n_entries
        self._lower, self._upper, self._unit = layout.lower, layout.upper, np.ones_like(layout.lower)
        self._unit[: self._m] = layout.unit

    def penalise(self, here: Evaluation) -> float:
        """Γ."""
        return here.value + (float(self.penalty(here.theta)) if self.penalty.lam else 0.0)

    def confine(self, theta: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Keep to the bounds, and stop at zero any entry that would cross the penalty's kink."""
        trials = np.minimum(np.maximum(trials, self._lower), self._upper)
        if self.penalty.lam > 0:
            entries = trials[..., : self._m]
            entries[entries * theta[: self._m] <= 0] = 0.0
        return trials

    @overflow_allowed()
    def direction(self, here: Evaluation, among: np.ndarray, secants: Secants) -> tuple[np.ndarray, float]:
        """The L-BFGS direction, started from any curvature, and the fall in Γ that it promises."""
        theta, gradient, m, unit = here.theta, here.gradient, self._m, self._unit
        if self.penalty.lam:
            gradient = gradient + self.penalty.gradient(theta)
        free = np.zeros(len(theta), dtype=bool)
        free[among] = True
        free &= ~(((theta <= self._lower) & (gradient > 0)) | ((theta >= self._upper) & (gradient < 0)))
        free[:m] &= theta[:m] != 0
        gradient = gradient * free

        # Damping of |gradient| / radius keeps a step within the radius, and vanishes at the optimum.
        # A row of S may change by its own length, and any other parameter by one. The constant term holds
        # back parameters that L hardly depends on.
        radius, pull = np.ones_like(theta), np.abs(gradient)
        lengths = np.maximum(self.layout.row_norms(theta[:m] / unit[:m]), 1e-12)
        radius[:m] = np.where(np.isfinite(self._upper[:m]), 1.0, lengths)  # A bounded entry is a share.
        pull[:m] = self.layout.row_norms(gradient[:m] * unit[:m])
        damping = (pull / radius + _TRUST / radius**2) / unit**2

        pairs = []
        for step, change in secants:
            step, change = step * free, change * free
            product = step @ change
            if product > 1e-8 * math.sqrt(((step / unit) ** 2).sum() * ((change * unit) ** 2).sum()):
                pairs.append((step, change, 1 / product))
        direction, weights = gradient, []
        for step, change, rho in reversed(pairs):
            weights.append(rho * (step @ direction))
            direction = direction - weights[-1] * change
        if here.curvature is not None:
            kept = free[among]
            matrix = here.curvature * (kept & kept[:, None])
            np.fill_diagonal(matrix, matrix.diagonal() * (1 + 1e-5) + damping[among])
            # NumPy's own solver would wake a second pool of threads, which then competes with PyTorch's.
            solved = torch.linalg.solve_ex(
                torch.from_numpy(matrix), torch.from_numpy(direction[among])
            ).result
            direction = np.zeros_like(theta)
            direction[among] = solved.numpy()
        else:
            metric = (unit * radius) ** 2
            scale = 0.3 / max(np.abs(gradient * unit * radius).max(), 1.0)
            for _, change, rho in pairs[-1:]:
                scale = 1 / (rho * (change**2 @ metric))
            direction = direction * metric * scale
        for (step, change, rho), weight in zip(pairs, reversed(weights), strict=True):
            direction = direction + (weight - rho * (change @ direction)) * step
        overshoot = max(np.abs(direction / (2 * unit * radius)).max(), 1.0)
        if pairs and here.curvature is not None and overshoot > 1:  # A nearly flat pair has misled it.
            return self.direction(here, among, [])
        return -direction / overshoot, float(gradient @ direction / (2 * overshoot))
