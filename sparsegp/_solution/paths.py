"""A whole FSEG path, and the one that leads to a model that was chosen otherwise."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import to_host
from sparsegp._optim.stagewise import Settings, Stagewise, Step
from sparsegp._search.samples.table import TableSample

KINDS = ("start", "coordinate", "gradient", "forward", "refit")
MAX_STEPS = 1000
_SETTINGS = Settings()


@dataclass(frozen=True)
class Trace:
    """A path whose points all have the shape of ``template``, and the position of the chosen one."""

    template: Candidate
    steps: list[Step]
    chosen: int

    def model(self, index: int) -> Candidate:
        return replace(self.template.at(self.steps[index].theta), loss=self.steps[index].loss)


def trace_to(sample: TableSample, average: Average) -> Trace:
    """FSEG's path on the support of the winner, ending in a "refit" step to the model itself.

    The path is cut where it stops being worse than that model, so the last step also lowers Γ by ξ.
    It is the path of the kernel alone, and any warps, terms and broad GP come in with that last step.
    """
    model = average.pooled
    loss = sample.factorise_average(average).loss if average.inputs else sample.empty.loss
    if not model.inputs:
        return Trace(model, [Step(model.theta, math.inf, loss, "start")], 0)
    steps = _kernel_path(sample, model, loss)
    if steps[-1].loss < loss + _SETTINGS.xi:  # Forced inputs that explain nothing.
        return Trace(model, [Step(model.theta, 0.0, loss, "start")], 0)
    return Trace(model, [*steps, Step(model.theta, 0.0, loss, "refit")], len(steps))


def _kernel_path(sample: TableSample, model: Candidate, loss: float) -> list[Step]:
    """The steps that stay above ``loss``, as points of the shape of ``model`` whose terms are silent."""
    silent = model.with_values(**{term.label: term.block.start for term in model.terms}).replace(
        by_column={name: torch.zeros_like(values) for name, values in model.by_column.items()}
    )

    def as_point(step: Step, S: Tensor, plain: Candidate) -> Step:
        point = silent.with_values(**{name: plain.parameters[name] for name in plain.parameters})
        return step._replace(theta=point.replace(S=S).theta)

    if not model.columns:
        return [as_point(Step(model.theta, math.inf, sample.empty.loss, "start"), model.S, sample.empty)]
    origin = start_path(sample, model.columns, model.rank, model.profile).replace(
        axis_aligned=model.axis_aligned
    )
    objective = sample.objective(origin)
    closed = np.flatnonzero(to_host(origin.replace(S=model.S).entries) == 0)
    objective.layout.lower[closed], objective.layout.upper[closed] = 0.0, 0.0
    search = Stagewise(objective, origin.theta, _SETTINGS)
    steps = search.steps[:1]
    while len(steps) < MAX_STEPS and (step := search.step()) and step.loss >= loss + _SETTINGS.xi:
        steps.append(step)
    # A row's sign is arbitrary. The model's own keeps the last step from flipping it.
    points = [origin.at(step.theta) for step in steps]
    signs = torch.where((points[-1].S * model.S).sum(dim=1, keepdim=True) < 0, -1.0, 1.0)
    return [as_point(step, at.S * signs, at) for step, at in zip(steps, points, strict=True)]


def pack_steps(steps: list[Step]) -> Tensor:
    """One row a step: λ, L, the kind's number, then θ."""
    return torch.from_numpy(
        np.array([[own.lam, own.loss, KINDS.index(own.kind), *own.theta] for own in steps])
    )


def unpack_steps(packed: Tensor) -> list[Step]:
    return [Step(row[3:], float(row[0]), float(row[1]), KINDS[int(row[2])]) for row in to_host(packed)]


def start_path(sample: TableSample, columns: tuple[int, ...], rank: int, profile: Profile) -> Candidate:
    """The model at S = 0."""
    start, S = (
        sample.empty.to(sample.X.device).with_signal(0.9).with_values(shape=profile.start),
        sample.X.new_zeros(rank, len(columns)),
    )
    return start.replace(columns=columns, S=S, profile=profile, axis_aligned=False)
