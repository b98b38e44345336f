"""Everything that a fit learns, and what is computed from it on demand."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.gp import ProjectionGP
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._posterior import posterior
from sparsegp._posterior.process import Posterior, Process
from sparsegp._search.fitter import Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.samples.table import TableSample
from sparsegp._solution.evidence import importances
from sparsegp._solution.paths import Trace, trace_to
from sparsegp.path import Path

_QUERIES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Scaling:
    """Standardised values are (value − mean) / scale."""

    x_mean: np.ndarray
    x_scale: np.ndarray
    y_mean: float
    y_scale: float


@dataclass(eq=False)
class Solution:
    """``X`` holds the user's ``columns``, standardised. ``model`` refers to them by position."""

    model: Candidate
    X: Tensor
    y: Tensor
    columns: list[int]
    scaling: Scaling
    n_rows: int
    """Over all processes."""
    n_blocks: int
    seed: int
    variance_inflation: float
    min_rank: int
    """A rank that the user fixed, which zero rows make up."""
    candidates: list[dict[str, Any]]
    shortfall: np.ndarray
    substitutes: dict[int, list[int]]
    interrupted: bool
    trace: Trace | None = None
    """The path that chose the model, if one did."""
    _posteriors: dict[str, Posterior] = field(default_factory=dict, init=False)
    _importance: np.ndarray | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_posteriors": {}}  # Far larger than the data, and quick to remake.

    @property
    def selected(self) -> list[int]:
        return [self.columns[position] for position in self.model.columns]

    @property
    def projection(self) -> np.ndarray:
        """S over all of the user's columns, in their units."""
        return np.asarray(self.full_S(self.model).cpu().numpy() / self.scaling.x_scale)

    @property
    def noise_std(self) -> float:
        return self.scaling.y_scale * float((self.model.hyper[1] / 2).exp())

    def full_S(self, model: Candidate) -> Tensor:
        """S over all of the user's columns, in standardised units."""
        S = self.X.new_zeros(max(model.rank, self.min_rank), len(self.scaling.x_mean))
        S[: model.rank, [self.columns[position] for position in model.columns]] = model.S
        return S

    def predict(self, X: np.ndarray, predictor: str, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the standard deviation with noise, in y's units."""
        scaling, model, selected = self.scaling, self.model, self.selected
        noise = float(model.hyper[1].exp())
        mean, variance = np.zeros(len(X)), np.full(len(X), noise / self.n_rows)
        if selected and predictor not in self._posteriors:
            Z = self.X[:, list(model.columns)] @ model.S.mT
            self._posteriors[predictor] = posterior(
                predictor, Process(model.profile, model.hyper), Z, self.y, self.n_blocks
            )
        for start in range(0, len(X) if selected else 0, _QUERIES_AT_ONCE):
            rows = slice(start, start + _QUERIES_AT_ONCE)
            standardised = (X[rows, selected] - scaling.x_mean[selected]) / scaling.x_scale[selected]
            queries = torch.from_numpy(standardised.clip(-1e100, 1e100)).to(self.X) @ model.S.mT
            mean[rows], variance[rows] = (
                torch.stack(self._posteriors[predictor].predict(queries, with_std)).cpu().numpy()
            )
        return scaling.y_mean + scaling.y_scale * mean, scaling.y_scale * np.sqrt(
            self.variance_inflation * (variance.clip(0) + noise)
        )

    def importance(self, n_jobs: int | None) -> np.ndarray:
        if self._importance is None:
            values = np.full(len(self.scaling.x_mean), math.nan)
            if self.selected:
                values[self.selected] = importances(
                    self._sample(CONFIRMATION_ROWS), Fitter(n_jobs), self.model
                )
            self._importance = values
        return self._importance

    @cached_property
    def gp(self) -> ProjectionGP:
        inputs = self.X.new_zeros(len(self.X), len(self.scaling.x_mean))
        inputs[:, self.columns] = self.X
        rank = self.trace.template.rank if self.trace else self.model.rank
        gp = ProjectionGP(
            inputs, self.y, max(rank, self.min_rank, 1), self.model.profile.kernel(self.model.hyper[3:])
        )
        ModelParameters(gp).load(gp.theta(self.full_S(self.model), self.model.hyper))
        return gp.eval()

    @cached_property
    def path(self) -> Path:
        sample = self._sample(CONFIRMATION_ROWS if self.trace else SEARCH_ROWS)
        trace = self.trace or trace_to(
            sample,
            self.model if self.selected else replace(self.model, loss=sample.empty.loss),
        )
        models = map(trace.model, range(len(trace.steps)))
        steps = [
            step._replace(theta=self.gp.theta(self.full_S(model), model.hyper))
            for step, model in zip(trace.steps, models, strict=True)
        ]
        return Path(steps, ModelParameters(self.gp), sample.n_rows, trace.chosen)

    def _sample(self, max_rows: int) -> TableSample:
        n_blocks = self.n_blocks if self.columns else 1
        return Problem(self.X, self.y, n_blocks, self.seed, list(range(len(self.columns))), []).sample(
            max_rows, self.model
        )
