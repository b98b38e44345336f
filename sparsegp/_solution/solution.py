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
from sparsegp._model.marginals import Marginals
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._posterior import posterior
from sparsegp._posterior.embedding import Embedding
from sparsegp._posterior.process import Posterior
from sparsegp._search.fitter import Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.ridge import trend_of
from sparsegp._search.samples.table import TableSample
from sparsegp._solution.evidence import importances
from sparsegp._solution.paths import Trace, trace_to
from sparsegp._solution.roles import roles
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
    repeats: Tensor
    """How many times each row counts in a prediction."""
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
    marginals: Marginals
    """Of the model's inputs, if it has warps or terms."""
    slopes: Tensor
    """The fitted weights of the model's linear trend, if it has one."""
    doubtful: list[int]
    """The user's columns that only a lenient selection keeps."""
    trace: Trace | None = None
    """The path that chose the model, if one did."""
    _posteriors: dict[str, Posterior] = field(default_factory=dict, init=False)
    _importance: np.ndarray | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_posteriors": {}}  # Far larger than the data, and quick to remake.

    @property
    def selected(self) -> list[int]:
        return [self.columns[position] for position in self.model.inputs]

    @property
    def projection(self) -> np.ndarray:
        """The directions over all of the user's columns, in their units: the trend's, and then S."""
        model = self.model
        # An input that acts only as a curve has next to no scale in S, and must still have its row.
        rows = self.full_S(
            model.changed(S=torch.diag(model.sizes)) if model.extras and model.axis_aligned else model
        )
        if (trend := trend_of(model)) is not None:
            rows = torch.cat([rows.new_zeros(1, rows.shape[1]), rows])
            rows[0, [self.columns[position] for position in trend.columns]] = self.slopes
        return np.asarray(rows.cpu().numpy() / self.scaling.x_scale)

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
        scaling, selected = self.scaling, self.selected
        noise = float(self.model.hyper[1].exp())
        mean, variance = np.zeros(len(X)), np.full(len(X), noise + noise / self.n_rows)
        for start in range(0, len(X) if selected else 0, _QUERIES_AT_ONCE):
            rows = slice(start, start + _QUERIES_AT_ONCE)
            standardised = (X[rows, selected] - scaling.x_mean[selected]) / scaling.x_scale[selected]
            queries = torch.from_numpy(standardised.clip(-1e100, 1e100)).to(self.X)
            mean[rows], variance[rows] = (
                torch.stack(self.standardised_prediction(queries, predictor, with_std)).cpu().numpy()
            )
        return scaling.y_mean + scaling.y_scale * mean, scaling.y_scale * np.sqrt(
            self.variance_inflation * variance
        )

    def standardised_prediction(
        self, queries: Tensor, predictor: str, with_variance: bool
    ) -> tuple[Tensor, Tensor]:
        """The mean, and the variance with noise, at standardised values of the selected inputs."""
        embedding = Embedding(self.model, self.marginals)
        if predictor not in self._posteriors:
            points = embedding.points(self.X[:, : len(self.model.inputs)], self.repeats)
            self._posteriors[predictor] = posterior(
                predictor, embedding.process, points, self.y, self.n_blocks
            )
        points = embedding.points(queries)
        mean, variance = self._posteriors[predictor].predict(points, with_variance)
        return mean, variance.clamp_min(0) + embedding.process.noise(points)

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
    def roles(self) -> dict[int, str]:
        """How each selected input acts, in words."""
        predictor = "exact" if len(self.y) <= SEARCH_ROWS else "neighbours"

        def mean(queries: Tensor) -> Tensor:
            return self.standardised_prediction(queries, predictor, with_variance=False)[0]

        return dict(zip(self.selected, roles(self.model, self.X[:, : len(self.selected)], mean), strict=True))

    @cached_property
    def gp(self) -> ProjectionGP:
        inputs = self.X.new_zeros(len(self.X), len(self.scaling.x_mean))
        inputs[:, self.columns] = self.X
        rank = self.trace.template.rank if self.trace else self.model.rank
        rows = torch.repeat_interleave(self.repeats.long())
        gp = ProjectionGP(
            inputs[rows],
            self.y[rows],
            max(rank, self.min_rank, 1),
            self.model.profile.kernel(self.model.shape),
        )
        gp.add_terms(self.model, self.columns, self.marginals)
        ModelParameters(gp).load(gp.theta(self.full_S(self.model), self.model))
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
            step._replace(theta=self.gp.theta(self.full_S(model), model))
            for step, model in zip(trace.steps, models, strict=True)
        ]
        return Path(steps, ModelParameters(self.gp), sample.n_rows, trace.chosen)

    def _sample(self, max_rows: int) -> TableSample:
        n_blocks = self.n_blocks if self.columns else 1
        return Problem(self.X, self.y, n_blocks, self.seed, list(range(len(self.columns))), []).sample(
            max_rows, self.model
        )
