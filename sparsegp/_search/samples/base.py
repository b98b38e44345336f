"""What the search knows of its data."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import Evaluation, Objective
from sparsegp._optim.descent import descend, free_coordinates

MAX_EXACT_ROWS = 1000
"""A larger table is fitted in blocks. More would find weaker effects, and cost time."""
SEARCH_TOLERANCE = 0.1
"""In units of L, where decisions turn on differences of 2 or more. Tighter fits only cost time."""
# On many rows, a change in L below this for each row, up to the second figure, does nothing for a prediction.
_TOLERANCE_PER_ROW, _MAX_TOLERANCE = 1e-4, 1.0


class Sample(ABC):
    """Gives each candidate an objective. Losses can be compared only within one sample."""

    n_rows: int
    empty: Candidate
    """The fitted model with no inputs."""
    max_rank: float = math.inf
    """The most rows that a candidate can have at all."""
    least_noise = 0.0
    """A floor under the noise variance of every fit."""
    explicable = 1.0
    """The most that 1 − exp(2 ΔL / N) can be, for a model that lowers the empty one's L by −ΔL."""
    judges_single_moves = True
    """As for an `Objective`. Where it is False, only a refit shows what a change is worth."""

    @property
    def identity(self) -> object:
        """Tells apart, in a checkpoint, fits from the same start to different samples."""
        return self.n_rows

    @abstractmethod
    def objective(self, candidate: Candidate, *, precise: bool = False, min_noise: float = 0.0) -> Objective:
        """L as a function of the `theta` of any candidate of this one's shape, with a floor on the noise."""

    @abstractmethod
    def further_direction(self, model: Candidate) -> Tensor:
        """The unit vector over the model's columns along which one more row of S would lower L most."""

    def is_held(self, model: Candidate, min_noise: float) -> bool:
        """Whether a fit ended with its noise on this floor."""
        return False

    def losses(self, candidates: list[Candidate]) -> Tensor:
        """L for each of several candidates of one shape, on the host."""
        thetas = np.stack([each.theta for each in candidates])
        return torch.from_numpy(self.objective(candidates[0]).losses(thetas))

    def evaluate(self, candidate: Candidate) -> Evaluation:
        """The gradient and any curvature in all of `theta`, zero entries included."""
        return self.objective(candidate).evaluate(theta := candidate.theta, np.arange(len(theta)))

    def fit(
        self,
        start: Candidate,
        *,
        max_iterations: int,
        tolerance: float = SEARCH_TOLERANCE,
        goal: float = math.inf,
        precise: bool = False,
        min_noise: float = 0.0,
        baseline: float = math.inf,
    ) -> Candidate:
        """Refit the support of ``start`` without a penalty: FSEG's gradient step at λ = 0."""
        if not start.inputs:
            return self.empty.to(start.S.device)
        if self.n_rows > MAX_EXACT_ROWS:
            tolerance = max(tolerance, min(_TOLERANCE_PER_ROW * self.n_rows, _MAX_TOLERANCE))
        objective = self.objective(start, precise=precise, min_noise=max(min_noise, self.least_noise))
        limits = {
            "tolerance": tolerance,
            "max_iterations": max_iterations,
            "goal": goal,
            "baseline": baseline,
        }
        return self._descend(objective, start, **limits)

    def _descend(self, objective: Objective, start: Candidate, **limits: Any) -> Candidate:
        """`descend` within these limits, and the model that it ends at, with its loss and information."""
        theta = start.theta.clip(objective.layout.lower, objective.layout.upper)
        found, information = descend(objective, theta, **limits), None
        if found.curvature is not None:
            free, whole = free_coordinates(objective.layout, theta), np.zeros((len(theta), len(theta)))
            whole[np.ix_(free, free)], information = found.curvature, torch.from_numpy(whole)
        known = None if (sites := objective.sites_at(found.theta)) is None else (self.identity, sites)
        model = replace(start.on_host.at(found.theta), loss=found.value, information=information, sites=known)
        return model.to(start.S.device)

    def pack(self, model: Candidate) -> Tensor:
        """All that repeats the last evaluation of a fitted model, as one vector."""
        theta = torch.from_numpy(model.theta)
        return theta if model.sites is None else torch.cat([theta, model.sites[1].flatten().cpu()])

    def unpack(self, start: Candidate, packed: Tensor) -> Candidate:
        """The model that `pack` was given, as a start. ``start`` has its shape."""
        theta, sites = packed.tensor_split([len(start.theta)])
        return replace(
            start.at(theta.numpy()), sites=(self.identity, sites.view(3, -1)) if len(sites) else None
        )
