"""Single-coordinate moves for FSEG's coordinate and forward steps: all of them, or a screened few."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sparsegp._objectives.base import Evaluation, Layout, Objective
from sparsegp._optim.penalty import Penalty

_SCREENED = 3
_OPENINGS = 12
_OPENING_SIZES = (0.1, 0.5)
_ELEMENTS_PER_CHUNK = 2**20


@dataclass(frozen=True)
class Moves:
    """Move ``i`` adds ``size[i]`` to coordinate ``index[i]`` of ``theta``, where L is then ``loss[i]``."""

    theta: Tensor
    index: Tensor
    size: Tensor
    loss: Tensor
    norm: Tensor
    """R(S) after each move."""

    def __len__(self) -> int:
        return len(self.index)

    def point(self, i: int) -> Tensor:
        return _moved(self.theta, self.index[i : i + 1], self.size[i : i + 1])[0]

    def gamma(self, lam: float) -> Tensor:
        return self.loss + torch.where(self.norm > 0, lam * self.norm, 0.0)


def try_moves(objective: Objective, penalty: Penalty, theta: Tensor, index: Tensor, size: Tensor) -> Moves:
    """Evaluate exactly those of the moves that stay within bounds."""
    layout = objective.layout
    target = theta[index] + size
    allowed = (layout.lower[index] <= target) & (target <= layout.upper[index])
    allowed &= theta[: layout.n_entries].any() | ~layout.signal[index]
    index, size = index[allowed], size[allowed]
    losses, norms = [theta.new_empty(0)], [theta.new_empty(0)]
    chunk = max(1, _ELEMENTS_PER_CHUNK // len(theta))
    for start in range(0, len(index), chunk):
        trials = _moved(theta, index[start : start + chunk], size[start : start + chunk])
        losses.append(objective.values(trials))
        norms.append(penalty.norm(trials))
    return Moves(theta, index, size, torch.cat(losses), torch.cat(norms))


def _moved(theta: Tensor, index: Tensor, size: Tensor) -> Tensor:
    target = theta[index] + size
    # Steps out and back must return to exactly zero, whatever the rounding on the way.
    target = torch.where(target.abs() < 1e-9 * size.abs(), 0.0, target)
    return theta.repeat(len(index), 1).scatter_(1, index[:, None], target[:, None])


def every_move(count: int, epsilon: float, theta: Tensor) -> tuple[Tensor, Tensor]:
    """+ε and −ε on each of the first ``count`` coordinates."""
    index = torch.arange(count, device=theta.device).repeat_interleave(2)
    return index, theta.new_tensor([epsilon, -epsilon]).repeat(count)


def screened_moves(
    objective: Objective, here: Evaluation, penalty: Penalty, count: int, epsilon: float
) -> tuple[Tensor, Tensor]:
    """The few of `every_move` that the gradient expects to lower Γ most, and the ways into a zero row."""
    index, size = every_move(count, epsilon, here.theta)
    before = here.theta[index]
    growth = ((before + size).abs().pow(penalty.r) - before.abs().pow(penalty.r)) * (
        index < penalty.n_entries
    )
    expected = size * here.gradient[index] + torch.where(growth != 0, penalty.lam * growth, 0.0)
    layout = objective.layout
    expected[(before + size < layout.lower[index]) | (before + size > layout.upper[index])] = math.inf
    best = expected.argsort(stable=True)[: 2 * _SCREENED]
    openings = _openings(objective, here.theta, _SCREENED)
    return torch.cat([index[best], openings]), torch.cat(
        [size[best], here.theta.new_full(openings.shape, epsilon)]
    )


def joining_moves(
    objective: Objective, here: Evaluation, exhaustive: bool, is_brief: bool
) -> tuple[Tensor, Tensor]:
    """Moves that bring a zero entry into the support, each at a few sizes that suit it."""
    layout, theta = objective.layout, here.theta
    entries, slope = theta[: layout.n_entries], here.gradient[: layout.n_entries]
    idle = ((entries == 0) & _movable(layout) & (layout.row_norms(entries) > 0) & (slope != 0)).nonzero()[
        :, 0
    ]
    idle = idle[(slope * layout.unit)[idle].abs().argsort(descending=True, stable=True)]
    idle = idle if exhaustive else idle[:_SCREENED]
    # An entry that is just worth its place in the BIC gains ½ log N, and so lies log N / |slope| away.
    reach = math.log(layout.n_rows) / slope[idle].abs()
    sizes = torch.minimum(
        reach[:, None] * theta.new_tensor([0.5, 3.0]), layout.unit[idle, None] * theta.new_tensor([0.1, 0.5])
    )
    sizes = -slope[idle, None].sign() * sizes

    is_thorough = objective.judges_single_moves and not is_brief
    limit = layout.n_entries if exhaustive else _OPENINGS if is_thorough else _SCREENED
    openings = _openings(objective, theta, limit)
    opening_sizes = layout.unit[openings, None] * theta.new_tensor(_OPENING_SIZES)
    return torch.cat([idle, openings]).repeat_interleave(2), torch.cat([sizes, opening_sizes]).flatten()


def leaving_moves(layout: Layout, theta: Tensor, exhaustive: bool) -> tuple[Tensor, Tensor]:
    """Moves that set an entry to zero, the smallest first."""
    entries = theta[: layout.n_entries]
    active = ((entries != 0) & _movable(layout)).nonzero()[:, 0]
    if not exhaustive:
        active = active[(entries / layout.unit)[active].abs().argsort(stable=True)[:2]]
    return active, -entries[active]


def _movable(layout: Layout) -> Tensor:
    return (layout.lower < layout.upper)[: layout.n_entries]


def _openings(objective: Objective, theta: Tensor, limit: int) -> Tensor:
    """The most promising entries in zero rows. Zero rows are alike, so a column is offered once."""
    layout = objective.layout
    closed = (_movable(layout) & (layout.row_norms(theta[: layout.n_entries]) == 0)).nonzero()[:, 0]
    first = torch.full_like(layout.column, layout.n_entries).scatter_reduce_(
        0, layout.column[closed], closed, "amin"
    )
    openings = first[first < layout.n_entries]
    if len(openings) > limit:
        slopes = (objective.axis_slopes(theta) * layout.unit.square())[openings]
        openings = openings[slopes.argsort(stable=True)[:limit]]
    return openings
