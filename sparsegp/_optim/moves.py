"""Single-coordinate moves for FSEG's coordinate and forward steps: all of them, or a screened few."""

import math
from typing import NamedTuple

import numpy as np

from sparsegp._objectives.base import Evaluation, Layout, Objective
from sparsegp._optim.penalty import Penalty

_SCREENED = 3
_OPENINGS = 12
_OPENING_SIZES = (0.1, 0.5)
_ELEMENTS_PER_CHUNK = 2**20

Offsets = tuple[np.ndarray, np.ndarray]
"""The coordinate of each move, and what it adds there."""


class Moves(NamedTuple):
    """Move ``i`` adds ``size[i]`` to ``theta`` at ``coordinate[i]``, where L is then ``loss[i]``."""

    theta: np.ndarray
    coordinate: np.ndarray
    size: np.ndarray
    loss: np.ndarray
    gamma: np.ndarray

    def point(self, i: int) -> np.ndarray:
        return np.asarray(_moved(self.theta, self.coordinate[[i]], self.size[[i]])[0])


def try_moves(objective: Objective, penalty: Penalty, theta: np.ndarray, offsets: Offsets) -> Moves:
    """Evaluate exactly those of the moves that stay within bounds."""
    layout, (index, size) = objective.layout, offsets
    allowed = _is_inside(layout, theta, offsets) & (theta[: layout.n_entries].any() | ~layout.signal[index])
    index, size = index[allowed], size[allowed]
    (losses, penalties), step = np.empty((2, len(index))), max(1, _ELEMENTS_PER_CHUNK // len(theta))
    for some in (slice(start, start + step) for start in range(0, len(index), step)):
        trials = _moved(theta, index[some], size[some])
        losses[some], penalties[some] = objective.losses(trials), penalty(trials)
    return Moves(theta, index, size, losses, losses + penalties)


def _is_inside(layout: Layout, theta: np.ndarray, offsets: Offsets) -> np.ndarray:
    target = theta[index := offsets[0]] + offsets[1]
    return np.asarray((layout.lower[index] <= target) & (target <= layout.upper[index]))


def _moved(theta: np.ndarray, index: np.ndarray, size: np.ndarray) -> np.ndarray:
    points, target = np.tile(theta, (len(index), 1)), theta[index] + size
    # Steps out and back must return to exactly zero, whatever the rounding on the way.
    points[np.arange(len(index)), index] = np.where(abs(target) < 1e-9 * abs(size), 0.0, target)
    return points


def every_move(count: int, epsilon: float) -> Offsets:
    """+ε and −ε on each of the first ``count`` coordinates."""
    return np.arange(count).repeat(2), np.tile([epsilon, -epsilon], count)


def screened_moves(
    objective: Objective, here: Evaluation, penalty: Penalty, count: int, epsilon: float
) -> Offsets:
    """The few of `every_move` that the gradient expects to lower Γ most, and the ways into a zero row."""
    index, size = offsets = every_move(count, epsilon)
    growth = abs(here.theta[index] + size) ** penalty.r - abs(here.theta[index]) ** penalty.r
    expected = size * here.gradient[index] + penalty.weigh(growth * (index < penalty.n_entries))
    expected[~_is_inside(objective.layout, here.theta, offsets)] = math.inf
    best = expected.argsort(kind="stable")[: 2 * _SCREENED]
    openings = _openings(objective, here.theta, _SCREENED)
    return np.r_[index[best], openings], np.r_[size[best], np.full(len(openings), epsilon)]


def joining_moves(objective: Objective, here: Evaluation, exhaustive: bool, is_brief: bool) -> Offsets:
    """Moves that bring a zero entry into the support, each at a few sizes that suit it."""
    layout, theta = objective.layout, here.theta
    entries, slope = theta[: layout.n_entries], here.gradient[: layout.n_entries]
    idle = np.flatnonzero((entries == 0) & _movable(layout) & (layout.row_norms(entries) > 0) & (slope != 0))
    idle = idle[np.argsort(-abs(slope * layout.unit)[idle], kind="stable")]
    idle = idle if exhaustive else idle[:_SCREENED]
    # An entry that is just worth its place in the BIC gains ½ log N, and so lies log N / |slope| away.
    reach = math.log(layout.n_rows) / abs(slope[idle, None])
    sizes = -np.sign(slope[idle, None]) * np.minimum(reach * [0.5, 3.0], layout.unit[idle, None] * [0.1, 0.5])

    is_thorough = objective.judges_single_moves and not is_brief
    limit = layout.n_entries if exhaustive else _OPENINGS if is_thorough else _SCREENED
    openings = _openings(objective, theta, limit)
    return np.r_[idle, openings].repeat(2), np.r_[sizes, layout.unit[openings, None] * _OPENING_SIZES].ravel()


def leaving_moves(layout: Layout, theta: np.ndarray, exhaustive: bool) -> Offsets:
    """Moves that set an entry to zero, the smallest first."""
    entries = theta[: layout.n_entries]
    active = np.flatnonzero((entries != 0) & _movable(layout))
    if not exhaustive:
        active = active[abs(entries / layout.unit)[active].argsort(kind="stable")[:2]]
    return active, -entries[active]


def _movable(layout: Layout) -> np.ndarray:
    return (layout.lower < layout.upper)[: layout.n_entries]


def _openings(objective: Objective, theta: np.ndarray, limit: int) -> np.ndarray:
    """The most promising entries in zero rows. Zero rows are alike, so a column is offered once."""
    layout = objective.layout
    closed = np.flatnonzero(_movable(layout) & (layout.row_norms(theta[: layout.n_entries]) == 0))
    openings = closed[np.unique(layout.column[closed], return_index=True)[1]]
    if len(openings) > limit:
        slopes = (objective.axis_slopes(theta) * layout.unit**2)[openings]
        openings = openings[slopes.argsort(kind="stable")[:limit]]
    return openings
