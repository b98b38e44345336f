"""Everything that a fit learns, and what is computed from it on demand."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._model.candidate import Candidate
from sparsegp._model.gp import KeyedLikelihood, ProjectionGP
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import plain_keys
from sparsegp._model.terms import Term
from sparsegp._model.warp import Warp
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._posterior import posterior
from sparsegp._posterior.embedding import Embedding
from sparsegp._posterior.process import Posterior
from sparsegp._search.finishing import NOISELESS, SIMULATOR_ERROR
from sparsegp._search.fitter import SEARCH_TOLERANCE, Fitter
from sparsegp._search.problem import CONFIRMATION_ROWS, MAX_EXACT_ROWS, SEARCH_ROWS, Problem
from sparsegp._search.ridge import trend_of
from sparsegp._search.samples.table import TableSample
from sparsegp._solution.evidence import importances
from sparsegp._solution.imputation import HotDeck
from sparsegp._solution.paths import Trace, trace_to
from sparsegp._solution.roles import roles
from sparsegp._solution.spread import Spread
from sparsegp.path import Path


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
    """Standardised, but not warped. Gross errors and copies are left out."""
    repeats: Tensor
    """How many times each row counts in a prediction."""
    keys: Tensor | None
    """What the model's noise needs to know of each row, unless it is plain."""
    warp: Warp | None
    """The model is of y so warped."""
    columns: list[int]
    scaling: Scaling
    n_rows: int
    """Over all processes."""
    n_copies: int
    outliers: list[int]
    """Positions in the user's table."""
    cautions: list[str]
    notes: list[str]
    """On how the table was read."""
    levels: dict[int, list[str]]
    """Of each of the user's category columns."""
    fills: dict[int, float]
    """The value that marks a gap, in each column of ``X`` that has any."""
    n_blocks: int
    seed: int
    spread: Spread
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
        """The directions over the user's columns, in their units: the trend's, S, and those of levels."""
        model = self.model
        # An input that acts only as a curve has next to no scale in S, and must still have its row.
        rows = self.full_S(
            model.replace(S=torch.diag(model.sizes)) if model.extras and model.axis_aligned else model
        )
        if (trend := trend_of(model)) is not None:
            rows = torch.cat([rows.new_zeros(1, rows.shape[1]), rows])
            rows[0, [self.columns[position] for position in trend.columns]] = self.slopes * self._gains(trend)
        own = [self.columns[position] for position in model.by_levels_alone]
        indicators = rows.new_zeros(len(own), rows.shape[1])
        for row, column in zip(indicators, own, strict=True):
            row[column] = 1
        return np.asarray(torch.cat([rows, indicators]).cpu().numpy() / self.scaling.x_scale)

    def _gains(self, trend: Term) -> Tensor:
        """How fast the trend's function of each input grows at that input's median."""
        marginals = self.marginals[trend.columns]
        knots = marginals.knots  # Sorted, so the median is the middle one.
        around = knots[:, (knots.shape[1] - 1) // 2] + knots.new_tensor([[0.0], [2.0**-20]])
        return (trend.basis(around, marginals)[..., 0].diff(dim=0) / around.diff(dim=0))[0]

    @property
    def noise_std(self) -> float:
        """In y's units. Under a warp it varies with y, and this is its root mean square over the rows."""
        stretch = 1.0 if self.warp is None else float(self.warp.slope(self.y).pow(-2).mean().sqrt())
        return self.scaling.y_scale * stretch * float((self.model.hyper[1] / 2).exp())

    @property
    def constant(self) -> float:
        """The prediction if nothing is selected, in y's units."""
        level = float(self.model.hyper[2]) if self.warp is None else 0.0
        return self.scaling.y_mean + self.scaling.y_scale * level

    @property
    def target(self) -> Tensor:
        """What the model is of."""
        return self.y if self.warp is None else self.warp(self.y)

    def reined(self, mean: Tensor) -> Tensor:
        """`Warp.reined`, except for a simulator, whose fit has earned trust past the range of its y."""
        error = math.inf if self.spread.error is None else self.spread.error
        is_simulator = self.model.on_host.hyper[1].exp() < NOISELESS and error**2 < SIMULATOR_ERROR
        return mean if self.warp is None or is_simulator else self.warp.reined(mean)

    def full_S(self, model: Candidate) -> Tensor:
        """S over all of the user's columns, in standardised units."""
        S = self.X.new_zeros(max(model.rank, self.min_rank), len(self.scaling.x_mean))
        S[: model.rank, [self.columns[position] for position in model.columns]] = model.S
        return S

    @cached_property
    def ranges(self) -> tuple[Tensor, Tensor, Tensor]:
        """The directions over the selected inputs, and the lows and highs of the inputs and directions."""
        X = self.X[:, : len(self.selected)]
        directions = torch.from_numpy((self.projection * self.scaling.x_scale)[:, self.selected]).to(X)
        low, high = torch.cat([torch.stack(part.aminmax(dim=0)) for part in (X, X @ directions.mT)], dim=1)
        return directions, low, high

    def standardised_prediction(
        self, queries: Tensor, predictor: str, with_variance: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of `target`, its variance and the noise's, at the standardised selected inputs."""
        if not self.selected:
            mean, noise = (
                value.expand(len(queries)) for value in (self.model.hyper[2], self.model.hyper[1].exp())
            )
            return mean, torch.zeros_like(mean), noise
        embedding = self.embedding
        points = embedding.points(queries)
        mean, variance = self._posterior(predictor).predict(points, with_variance)
        return mean, variance.clamp_min(0), embedding.process.noise(points)

    def standardised_covariance(self, queries: Tensor, predictor: str) -> Tensor:
        """Of `target` without its noise, among the same queries. Some input must be selected."""
        return self._posterior(predictor).covariance(self.embedding.points(queries))

    @property
    def embedding(self) -> Embedding:
        return Embedding(self.model, self.marginals)

    def _posterior(self, predictor: str) -> Posterior:
        if predictor not in self._posteriors:
            with torch.inference_mode(False):  # What is kept must serve a later gradient too.
                self._posteriors[predictor] = self._conditioned(predictor, slice(None))
        return self._posteriors[predictor]

    def _conditioned(self, predictor: str, rows: slice) -> Posterior:
        keys = (plain_keys(self.y) if self.keys is None else self.keys)[rows].clone()
        keys[:, WEIGHT] *= self.repeats[rows]
        embedding = self.embedding
        points = embedding.points(self.X[rows, : len(self.model.inputs)], keys)
        return posterior(predictor, embedding.process, points, self.target[rows], self.n_blocks)

    def _rough_mean(self, queries: Tensor) -> Tensor:
        """From few enough rows to be quick. They show the shape of the fit, if not its detail."""
        few = self._conditioned("exact", slice(None, None, math.ceil(len(self.y) / MAX_EXACT_ROWS)))
        return few.predict(self.embedding.points(queries), False)[0]

    @cached_property
    def hot_deck(self) -> HotDeck:
        return HotDeck(self.X[:, : len(self.selected)], self.fills, self.is_category)

    @cached_property
    def is_category(self) -> Tensor:
        """For each selected input."""
        return torch.tensor([column in self.levels for column in self.selected], device=self.X.device)

    @cached_property
    def informative_gaps(self) -> list[int]:
        """The positions of the selected inputs whose gaps say something of y that the other inputs do not."""
        return self.hot_deck.informative_gaps(self.model, self.target, self._mean) if self.selected else []

    def _mean(self, queries: Tensor) -> Tensor:
        predictor = "exact" if len(self.y) <= SEARCH_ROWS else "neighbours"
        return self.standardised_prediction(queries, predictor, with_variance=False)[0]

    def importance(self, n_jobs: int | None) -> np.ndarray:
        if self._importance is None:
            values = np.full(len(self.scaling.x_mean), math.nan)
            if self.selected:
                problem = self._problem(self.target)
                values[self.selected] = importances(problem, self.marginals, Fitter(n_jobs), self.model)
            self._importance = values
        return self._importance

    @cached_property
    def roles(self) -> dict[int, str]:
        """How each selected input acts, in words."""
        X = self.X[:, : len(self.selected)]
        phrases = roles(self.model, X, self._rough_mean, self.is_category.tolist(), self.informative_gaps)
        return dict(zip(self.selected, phrases, strict=True))

    @cached_property
    def _model_of_y(self) -> Candidate:
        if self.warp is None:
            return self.model
        return refitted_to(self._sample(CONFIRMATION_ROWS, self.y), self.model)

    @cached_property
    def gp(self) -> ProjectionGP:
        model, inputs = self._model_of_y, self.X.new_zeros(len(self.X), len(self.scaling.x_mean))
        inputs[:, self.columns] = self.X
        rank = self.trace.template.rank if self.trace else model.rank
        rows = torch.repeat_interleave(self.repeats.long())
        likelihood = None if self.keys is None else KeyedLikelihood(model, self.keys[rows])
        kernel = model.profile.kernel(model.shape)
        gp = ProjectionGP(inputs[rows], self.y[rows], max(rank, self.min_rank, 1), kernel, likelihood)
        gp.add_terms(model, self.columns, self.marginals)
        ModelParameters(gp).load(gp.theta(self.full_S(model), model))
        return gp.eval()

    @cached_property
    def path(self) -> Path:
        sample, chosen = (
            self._sample(CONFIRMATION_ROWS if self.trace else SEARCH_ROWS, self.y),
            self._model_of_y,
        )
        trace = self.trace or trace_to(
            sample, chosen if self.selected else replace(chosen, loss=sample.empty.loss)
        )
        models = map(trace.model, range(len(trace.steps)))
        steps = [
            step._replace(theta=self.gp.theta(self.full_S(model), model))
            for step, model in zip(trace.steps, models, strict=True)
        ]
        return Path(steps, ModelParameters(self.gp), sample.n_rows, trace.chosen)

    def _sample(self, max_rows: int, y: Tensor) -> TableSample:
        return self._problem(y).sample(max_rows, self.model).knowing(self.marginals)

    def _problem(self, y: Tensor) -> Problem:
        n_blocks = self.n_blocks if self.columns or self.keys is not None else 1
        pool, noise = list(range(len(self.columns))), self.model.noise
        return Problem(self.X, y, n_blocks, self.seed, pool, [], noise=noise, keys=self.keys)


def refitted_to(sample: TableSample, model: Candidate) -> Candidate:
    """The terms of ``model``, which is of a warped y, fitted to the sample's y itself.

    A few large values could drive the noise to zero, so it keeps at least half of the share that it had.
    """
    floor = float(model.hyper[1].exp()) / 2
    return sample.fit(model, tolerance=SEARCH_TOLERANCE, max_iterations=30, precise=True, min_noise=floor)
