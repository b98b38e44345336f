"""The support-limited gradient step of FSEG: printed, and tuned with curvature."""

import math

import torch
from torch import Tensor

from sparsegp._objectives.base import Evaluation, Layout, Objective
from sparsegp._optim.penalty import Penalty

Secants = list[tuple[Tensor, Tensor]]
"""Recent pairs of a step and the change in L's gradient that it caused."""

_TRUST = 0.1
_HALVINGS = 30
_BACKTRACKS = 8
# Information matrices need only a light correction; without one, the pairs are all there is.
_SECANTS_WITH_CURVATURE, _SECANTS_WITHOUT = 3, 30


def free_coordinates(layout: Layout, theta: Tensor) -> Tensor:
    """Mask of the support of S and of the covariance parameters that may move."""
    support = theta[: layout.n_entries] != 0
    free = layout.lower < layout.upper
    free[: layout.n_entries] &= support
    return free & (support.any() | ~layout.signal)


def steepest_step(
    objective: Objective, penalty: Penalty, theta: Tensor, xi: float
) -> tuple[Tensor, float] | None:
    """One step down the support-limited gradient of Γ: the longest of 1, ½, ¼, … that gains ``xi``."""
    here = objective.evaluate(theta)
    direction = -(here.gradient + penalty.gradient(theta)) * free_coordinates(objective.layout, theta)
    lengths = 0.5 ** torch.arange(_HALVINGS, dtype=theta.dtype, device=theta.device)
    for batch in lengths.split(6):
        trials = _confine(objective.layout, penalty, theta, theta + batch[:, None] * direction)
        losses = objective.values(trials)
        enough = (losses + penalty(trials) <= here.value + penalty(theta) - xi).nonzero()
        if len(enough):
            return trials[enough[0, 0]], float(losses[enough[0, 0]])
    return None


def descend(
    objective: Objective,
    theta: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    penalty: Penalty | None = None,
    secants: Secants | None = None,
    goal: float = math.inf,
) -> Evaluation:
    """Lower Γ on the support of ``theta`` by quasi-Newton steps with a line search.

    Stops when a step promises less than ``tolerance``, or when progress is too slow to reach ``goal``.
    Without a penalty, the curvature in the result is among ``free_coordinates`` of the starting point.
    """
    layout = objective.layout
    penalty = penalty or Penalty(layout.n_entries)
    secants = [] if secants is None else secants
    # Under a penalty the kernel's parameters are tied down, or S would shrink as the signal variance grew.
    movable = free_coordinates(layout, theta) & ~(layout.signal & (penalty.lam > 0))
    among = movable.nonzero()[:, 0]
    here = objective.evaluate(theta, among)
    gamma, gain = here.value + float(penalty(theta)), math.inf
    if not (math.isfinite(gamma) and len(among)):
        return here
    memory = _SECANTS_WITHOUT if here.curvature is None else _SECANTS_WITH_CURVATURE
    for _ in range(max_iterations):
        gradient = here.gradient + penalty.gradient(here.theta)
        direction = _direction(layout, here, gradient, among, secants)
        promise = -0.5 * float(gradient @ direction)
        hopeless = gamma - 8 * max(promise, gain) > goal
        if not promise > tolerance / 4 or max(promise, gain) < tolerance or hopeless:
            break
        found = _line_search(objective, penalty, here, among, direction, gamma, promise, tolerance)
        if found is None:
            if not secants:
                break
            secants.clear()
            continue
        there, lowered = found
        secants[:] = [*secants, (there.theta - here.theta, there.gradient - here.gradient)][-memory:]
        here, gamma, gain = there, lowered, gamma - lowered
    return here


def _line_search(
    objective: Objective,
    penalty: Penalty,
    here: Evaluation,
    among: Tensor,
    direction: Tensor,
    gamma: float,
    promise: float,
    tolerance: float,
) -> tuple[Evaluation, float] | None:
    """Backtrack to the first point that lowers Γ. A trial that cannot be computed is merely too long."""
    length = 1.0
    for _ in range(_BACKTRACKS):
        trial = _confine(objective.layout, penalty, here.theta, here.theta + length * direction)
        there = objective.evaluate(trial, among)
        value = there.value + float(penalty(trial))
        if value < gamma:
            return there, value
        linear_gain = 2 * promise * length
        length *= max(0.1, 0.5 * linear_gain / (value - gamma + linear_gain))  # The parabola's minimum.
        if promise * length < tolerance / 8:
            break
    return None


def _confine(layout: Layout, penalty: Penalty, theta: Tensor, trials: Tensor) -> Tensor:
    """Keep to the bounds, and stop at zero any entry that would cross the penalty's kink."""
    trials = torch.clamp(trials, layout.lower, layout.upper)
    if penalty.lam > 0:
        entries = trials[..., : layout.n_entries]
        entries.masked_fill_(entries * theta[: layout.n_entries] <= 0, 0.0)
    return trials


def _direction(layout: Layout, here: Evaluation, gradient: Tensor, among: Tensor, secants: Secants) -> Tensor:
    """The L-BFGS direction, started from the objective's own curvature where it has one."""
    theta, m = here.theta, layout.n_entries
    blocked = ((theta <= layout.lower) & (gradient > 0)) | ((theta >= layout.upper) & (gradient < 0))
    free = torch.zeros_like(blocked).index_fill_(0, among, True) & ~blocked
    free[:m] &= theta[:m] != 0
    gradient = gradient * free

    # Damping of |gradient| / radius keeps a step within the radius, and vanishes at the optimum.
    # A row of S may change by its own length, and any other parameter by one. The constant term holds
    # back parameters that L hardly depends on.
    unit, radius, pull = torch.ones_like(theta), torch.ones_like(theta), gradient.abs()
    unit[:m] = layout.unit
    radius[:m] = layout.row_norms(theta[:m] / layout.unit).clamp_min(1e-12)
    radius[:m].masked_fill_(layout.upper[:m].isfinite(), 1.0)  # A bounded entry is a share, not a scale.
    pull[:m] = layout.row_norms(gradient[:m] * layout.unit)
    damping = (pull / radius + _TRUST / radius.square()) / unit.square()

    pairs = []
    for step, change in secants:
        step, change = step * free, change * free
        product = step @ change
        usable = product > 1e-8 * (step / unit).norm() * (change * unit).norm()
        pairs.append((step, change, torch.where(usable, 1 / product, 0.0)))
    direction, weights = gradient, []
    for step, change, rho in reversed(pairs):
        weights.append(rho * (step @ direction))
        direction = direction - weights[-1] * change
    if here.curvature is not None:
        kept = free[among].to(theta.dtype)
        matrix = here.curvature * kept * kept[:, None]
        matrix = matrix + torch.diag(damping[among] + 1e-5 * matrix.diagonal())
        solved = torch.linalg.solve_ex(matrix, direction[among]).result
        direction = torch.zeros_like(theta).index_copy_(0, among, solved)
    else:
        metric = (unit * radius).square()
        scale = 0.3 / (gradient * metric.sqrt()).abs().max().clamp_min(1.0)
        for _, change, rho in pairs:
            scale = torch.where(rho > 0, 1 / (rho * (change.square() @ metric)), scale)
        direction = direction * metric * scale
    for (step, change, rho), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - rho * (change @ direction)) * step
    overshoot = (direction / (2 * unit * radius)).abs().max().clamp_min(1.0)
    if pairs and here.curvature is not None and overshoot > 1:  # A nearly flat pair has misled it.
        return _direction(layout, here, gradient, among, [])
    return -direction / overshoot
