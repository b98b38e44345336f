"""Whole FSEG paths: the paper's selection rule, and the path that leads to a model chosen otherwise."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES, Profile
from sparsegp._objectives.base import Objective
from sparsegp._optim.stagewise import Settings, Stagewise, Step, bic
from sparsegp._search.fitter import Fitter
from sparsegp._search.journal import fingerprint
from sparsegp._search.problem import CONFIRMATION_ROWS, Problem
from sparsegp._search.samples.table import TableSample

KINDS = ("start", "coordinate", "gradient", "forward", "refit")
_MAX_STEPS = 1000
_PAPER_MAX_RANK = 3
_SETTINGS = Settings()


@dataclass(frozen=True)
class Trace:
    """A path whose points all have the shape of ``template``, and the position of the chosen one."""

    template: Candidate
    steps: list[Step]
    chosen: int

    def model(self, index: int) -> Candidate:
        return replace(self.template.at(self.steps[index].theta), loss=self.steps[index].loss)


def mbic(model: Candidate, n_rows: int) -> float:
    return 2 * model.loss + model.rank * int(model.S.any(dim=0).sum()) * math.log(n_rows)


def select_by_bic(problem: Problem, fitter: Fitter) -> tuple[TableSample, list[Trace]]:
    """Section 2.3 of the paper: a path for each rank, λ by BIC, and the rank by mBIC. Best first."""
    sample = problem.sample(CONFIRMATION_ROWS)
    fitter.judge_by(lambda model: mbic(model, sample.n_rows))
    traces: list[Trace] = []

    def add(choices: list[tuple[int, Profile]]) -> Candidate:
        fitter.announce(f"paths of rank {', '.join(sorted({str(rank) for rank, _ in choices}))}")
        starts = [_origin(sample, tuple(problem.pool), rank, profile) for rank, profile in choices]
        keys = [fingerprint("path", rank, profile.name) for rank, profile in choices]
        tasks = [(sample.for_another_thread(), start) for start in starts]
        for start, packed in zip(starts, fitter.map(_packed_path, tasks, keys), strict=True):
            steps = unpack_steps(packed.to(sample.X.device))
            scores = [bic(step, start.S.numel(), sample.n_rows) for step in steps]
            traces.append(Trace(start, steps, scores.index(min(scores))))
            fitter.offer(traces[-1].model(traces[-1].chosen))
        traces.sort(key=lambda trace: mbic(trace.model(trace.chosen), sample.n_rows))
        return traces[0].template

    ranks = problem.space.ranks
    first = ranks if problem.max_rank else ranks[:_PAPER_MAX_RANK]
    best = add([(rank, problem.first_profile) for rank in first])
    for rank in ranks[len(first) :]:
        if best.rank < rank - 1:
            break
        best = add([(rank, problem.first_profile)])
    if problem.profile is None:
        add([(best.rank, profile) for profile in PROFILES.values() if profile is not best.profile])
    return sample, traces


def trace_to(sample: TableSample, model: Candidate) -> Trace:
    """FSEG's path on the support of ``model``, ending in a "refit" step to the model itself.

    The path is cut where it stops being worse than that model, so the last step also lowers Γ by ξ.
    It is the path of the kernel alone, and any warps and terms come in with that last step.
    """
    if not model.inputs:
        return Trace(model, [Step(model.theta, math.inf, model.loss, "start")], 0)
    loss = float(sample.losses([model])[0])
    steps = _kernel_path(sample, model, loss)
    if steps[-1].loss < loss + _SETTINGS.xi:  # Forced inputs that explain nothing.
        return Trace(model, [Step(model.theta, 0.0, loss, "start")], 0)
    return Trace(model, [*steps, Step(model.theta, 0.0, loss, "refit")], len(steps))


def _kernel_path(sample: TableSample, model: Candidate, loss: float) -> list[Step]:
    """The steps that stay above ``loss``, as points of the shape of ``model`` whose terms are silent."""
    lowest = model.hyper.new_tensor([low for term in model.terms for low, _ in term.bounds])

    def as_point(step: Step, S: Tensor, hyper: Tensor) -> Step:
        silent = tuple(map(torch.zeros_like, model.extras))
        return step._replace(theta=model.replace(S=S, hyper=torch.cat([hyper, lowest]), extras=silent).theta)

    if not model.columns:
        return [
            as_point(Step(model.theta, math.inf, sample.empty.loss, "start"), model.S, sample.empty.hyper)
        ]
    origin = _origin(sample, model.columns, model.rank, model.profile).replace(
        axis_aligned=model.axis_aligned
    )
    objective = _objective(sample, origin)
    closed = (origin.replace(S=model.S).entries.flatten() == 0).nonzero()[:, 0]
    objective.layout.lower[closed], objective.layout.upper[closed] = 0.0, 0.0
    search = Stagewise(objective, origin.theta, _SETTINGS)
    steps = search.steps[:1]
    while len(steps) < _MAX_STEPS and (step := search.step()) and step.loss >= loss + _SETTINGS.xi:
        steps.append(step)
    # A row's sign is arbitrary. The model's own keeps the last step from flipping it.
    points = [origin.at(step.theta) for step in steps]
    signs = torch.where((points[-1].S * model.S).sum(dim=1, keepdim=True) < 0, -1.0, 1.0)
    return [as_point(step, at.S * signs, at.hyper) for step, at in zip(steps, points, strict=True)]


def pack_steps(steps: list[Step]) -> Tensor:
    """One row a step: λ, L, the kind's number, then θ."""
    heads = steps[0].theta.new_tensor([[step.lam, step.loss, KINDS.index(step.kind)] for step in steps])
    return torch.cat([heads, torch.stack([step.theta for step in steps])], dim=1)


def unpack_steps(packed: Tensor) -> list[Step]:
    heads = zip(packed[:, 3:], packed[:, :3].tolist(), strict=True)
    return [Step(theta, lam, loss, KINDS[int(kind)]) for theta, (lam, loss, kind) in heads]


def _origin(sample: TableSample, columns: tuple[int, ...], rank: int, profile: Profile) -> Candidate:
    start = sample.empty.with_signal(0.9)
    hyper = torch.cat([start.hyper[:3], start.hyper.new_tensor(profile.start), start.hyper[start.noise_span]])
    S = sample.X.new_zeros(rank, len(columns))
    return Candidate(columns, S, hyper, profile, axis_aligned=False, noise=sample.noise)


def _objective(sample: TableSample, origin: Candidate) -> Objective:
    objective = sample.objective(origin)
    objective.layout = objective.layout.to(sample.X.device)  # Where Algorithm 1 keeps θ.
    return objective


def _packed_path(task: tuple[TableSample, Candidate]) -> Tensor:
    sample, origin = task
    search = Stagewise(_objective(sample, origin), origin.theta, _SETTINGS)
    search.run(_MAX_STEPS)
    return pack_steps(search.steps)
