"""Everything that a fit learns, and what is computed from it on demand."""

import copy
import io
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.dates import Dates
from sparsegp._data.rows import WEIGHT
from sparsegp._data.target import Target
from sparsegp._likelihoods import Likelihood
from sparsegp._likelihoods.fitted import FittedLikelihood
from sparsegp._likelihoods.offers import UNEVEN
from sparsegp._likelihoods.predictive import Predictive
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.gp import KeyedLikelihood, ProjectionGP
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import NOISELESS
from sparsegp._model.terms import Covariate, Missing, Term
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._posterior import posterior
from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.process import Embedding, Posterior
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.table import CONFIRMATION_ROWS, SEARCH_ROWS, Table
from sparsegp._search.trend import trend_of
from sparsegp._solution.alternatives import Alternatives
from sparsegp._solution.imputation import HotDeck
from sparsegp._solution.paths import Trace, trace_to
from sparsegp.path import Path

# The values in the factors that several outputs keep between predictions: memory, against making them again.
_MAX_HELD = 2**27
# A share of the prior variance that is well above rounding.
_LEAST_DOUBT = 1e-12


@dataclass(eq=False)
class Solution:
    """``X`` holds the user's ``columns``, standardised. The models refer to them by position."""

    average: Average
    likelihood: FittedLikelihood
    """With the y of each row of ``X``. Far rows and copies are left out of both."""
    X: Tensor
    repeats: Tensor
    """How many times each row counts in a prediction."""
    columns: list[int]
    x_mean: np.ndarray
    x_scale: np.ndarray
    """Of all the user's columns, whose standardised values are (x − mean) / scale."""
    n_rows: int
    """Over all processes."""
    n_copies: int
    outliers: list[int]
    """The positions in the user's table of the far rows. Those of the likelihood's tail are among them."""
    cautions: list[str]
    notes: list[str]
    """On how the table was read."""
    levels: dict[int, list[str]]
    """Of each of the user's category columns."""
    dates: Dates
    fills: dict[int, float]
    """The value that marks a gap, in each column of ``X`` that has any."""
    n_blocks: int
    seed: int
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
    alternatives: Alternatives
    trace: Trace | None = None
    """The path that chose the model, if one did."""
    verdict: tuple[Any, ...] | None = None
    """If an earlier model's probabilities chose the inputs, the other fields of its `Chances`."""
    share: float = 1.0
    """Of a predictor's time and memory, which the responses of one fit divide."""
    _posteriors: dict[tuple[str, int], Posterior] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        state = {**self.__dict__, "_posteriors": {}}  # Far larger than the data, and quick to remake.
        if self.X.is_cpu:
            return state
        torch.save(state, packed := io.BytesIO())  # A tensor's own pickle opens only on its device.
        return {"packed": packed.getvalue(), "gpu": self.X.device.index}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Solution":
        """Unlike a pickle, it does not pass through the host."""
        twin = memo[id(self)] = object.__new__(Solution)
        vars(twin).update(copy.deepcopy({**vars(self), "_posteriors": {}}, memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "packed" in state:
            place = None if state["gpu"] < torch.cuda.device_count() else "cpu"
            state = torch.load(io.BytesIO(state["packed"]), place, weights_only=False)
        self.__dict__.update(state)

    @property
    def model(self) -> Candidate:
        """The winner, whose inputs and directions are reported."""
        return self.average.winner

    @property
    def target(self) -> Target:
        return self.likelihood.target

    @property
    def likelihood_name(self) -> str:
        return UNEVEN if self.likelihood.noise_scale.curves else self.likelihood.family.name

    @property
    def responses(self) -> list["Solution"]:
        """Itself, or for three or more classes a solution for each against the rest. Only those predict."""
        return self._by_class if self.target.n_outputs > 1 else [self]

    @cached_property
    def _by_class(self) -> list["Solution"]:
        pairs = self.likelihood.split(self.average)
        return [replace(self, likelihood=own, average=each, share=1 / len(pairs)) for own, each in pairs]

    def require_one_response(self, name: str) -> None:
        if (count := self.target.n_outputs) > 1:
            raise ValueError(
                f"{name} is for a numeric y or two classes: each of these {count} classes has "
                "a function of its own. Fit one class against the rest to get it"
            )

    @property
    def selected(self) -> list[int]:
        """The winner's inputs, and then any that move only the noise."""
        return self.columns[: len({*self.model.inputs, *self.likelihood.noise_columns})]

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return tuple(term for term in self.model.terms if isinstance(term, Covariate))

    @property
    def adjusted(self) -> list[int]:
        """The user's columns that are covariates. They are selected, and are no findings."""
        return [self.columns[term.columns[0]] for term in self.covariates]

    @property
    def used(self) -> list[int]:
        """The columns that a prediction reads: the selected ones, and then any that only a soft fit has."""
        return self.columns[: len({*self.average.inputs, *self.likelihood.noise_columns})]

    @property
    def gross_errors(self) -> list[int]:
        """The ``outliers`` that no prediction counts."""
        return sorted({*self.outliers} - {*(self.likelihood.tail.rows if self.likelihood.tail else ())})

    @property
    def projection(self) -> np.ndarray:
        """The directions over the user's columns, in their units: the trend's, S, and lone inputs."""
        model = self.model
        # An input that acts only as a curve has next to no scale in S, and must still have its row.
        rows = self.full_S(
            model.replace(S=torch.diag(model.sizes)) if model.by_column and model.axis_aligned else model
        )
        if (trend := trend_of(model)) is not None:
            rows = torch.cat([rows.new_zeros(1, rows.shape[1]), rows])
            rows[0, [self.columns[position] for position in trend.columns]] = (
                self.slopes * self.measure_gains(trend)
            )
        own = [self.columns[position] for position in model.by_levels_alone]
        own += self.selected[len(model.inputs) :]
        indicators = rows.new_zeros(len(own), rows.shape[1])
        for row, column in zip(indicators, own, strict=True):
            row[column] = 1
        return np.asarray(torch.cat([rows, indicators]).cpu().numpy() / self.x_scale)

    def measure_gains(self, trend: Term) -> Tensor:
        """How fast the trend's function of each input grows at that input's median."""
        marginals = self.marginals[trend.columns]
        knots = marginals.knots  # Sorted, so the median is the middle one.
        around = knots[:, (knots.shape[1] - 1) // 2] + knots.new_tensor([[0.0], [2.0**-20]])
        return (trend.basis(around, marginals)[..., 0].diff(dim=0) / around.diff(dim=0))[0]

    @property
    def noise_std(self) -> float:
        return self.likelihood.noise_std(self.average.pooled)

    @property
    def constant(self) -> float:
        """The prediction if nothing is selected, in y's units."""
        mean = self.predict(self.X.new_zeros(1, 0), "exact", with_variance=False).moments()[0]
        return self.target.centre + self.target.scale * float(mean)

    def full_S(self, model: Candidate) -> Tensor:
        """S over all of the user's columns, in standardised units."""
        S = self.X.new_zeros(max(model.rank, self.min_rank), len(self.x_mean))
        S[: model.rank, [self.columns[position] for position in model.columns]] = model.S
        return S

    @cached_property
    def ranges(self) -> tuple[Tensor, Tensor, Tensor]:
        """The directions over the selected inputs, and the lows and highs of those inputs and directions."""
        X = self.X[:, : len(self.selected)]
        directions = torch.from_numpy((self.projection * self.x_scale)[:, self.selected]).to(X)
        low, high = torch.cat([torch.stack(part.aminmax(dim=0)) for part in (X, X @ directions.mT)], dim=1)
        return directions, low, high

    def standardise(self, values: Tensor) -> Tensor:
        """Values of the `used` inputs, from the user's units."""
        mean, scale = (values.new_tensor(own[self.used]) for own in (self.x_mean, self.x_scale))
        return ((values - mean) / scale).clamp(-1e100, 1e100)

    def predict(self, queries: Tensor, predictor: str, with_variance: bool) -> Predictive:
        """The distribution of y at the standardised `used` inputs, which may have gaps.

        Without ``with_variance``, only its mean is right.
        """
        with_variance = with_variance or not self.likelihood.is_linear

        def at(whole_rows: Tensor) -> Tensor:
            moments = self.latent_moments(whole_rows, predictor, with_variance)
            return torch.stack([*moments, self.likelihood.rates(whole_rows, moments[0])])

        has_gaps = queries.isnan().any()
        mean, variance, noise, rates = (
            self.hot_deck.average(queries, at, 4, lambda: self.informative_gaps) if has_gaps else at(queries)
        )
        return self.likelihood.mix(self.likelihood.predict(self.average.pooled, mean, variance, noise), rates)

    def predict_classes(self, queries: Tensor, predictor: str) -> Tensor:
        """The log probabilities at the same queries, with a row for each class."""
        return self.likelihood.predict_classes(
            [own.predict(queries, predictor, True) for own in self.responses]
        )

    def latent_moments(
        self, queries: Tensor, predictor: str, with_variance: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of f, its variance and that of the working noise, at queries without gaps."""
        if not self.used:
            named = self.model.parameters
            mean, noise = (value.expand(len(queries)) for value in (named["mean"], named["log_noise"].exp()))
            return mean, torch.zeros_like(mean), noise
        embedding = self.embedding
        points = embedding.points(queries)
        mean, variance = self._posterior(predictor).predict(points, with_variance)
        noise, scale = embedding.process.noise(points), self.likelihood.noise_scale
        if scale.curves:
            own = self.likelihood.family.noise.shares(self.model.parameters["shared_errors"])[0]
            noise = noise * (1 + own * (scale(queries) - 1))
        unseen = self._unseen(queries).square().sum(dim=1) if with_variance else 0.0
        return mean, variance.clamp_min(0) + unseen, noise

    def latent_covariance(self, queries: Tensor, predictor: str) -> Tensor:
        """The covariance of f among the same queries. Some input must be used."""
        matrix = self._posterior(predictor).covariance(self.embedding.points(queries))
        return matrix.addmm_(unseen := self._unseen(queries), unseen.mT)

    def _unseen(self, queries: Tensor) -> Tensor:
        """Under a link, doubt moves the mean too, so there it is held to the spread of f."""
        limit = math.inf if self.likelihood.is_linear else 1.0
        return self.embedding.unseen(queries).clamp(-limit, limit)

    @property
    def embedding(self) -> Embedding:
        return Embedding(self.average, self.marginals, self.likelihood.family.noise, self._limits)

    @cached_property
    def _limits(self) -> Tensor | None:
        """Without noise, a kernel sees far past the data."""
        if self.model.noise_variance < NOISELESS:
            return None
        with torch.inference_mode(False):
            return Embedding(self.average, self.marginals, self.likelihood.family.noise).find_limits(self.X)

    def _posterior(self, predictor: str, step: int = 1) -> Posterior:
        """Given every ``step``-th row."""
        if (key := (predictor, step)) not in self._posteriors:
            with torch.inference_mode(False):  # What is kept must serve a later gradient too.
                self._posteriors[key] = self._condition(predictor, slice(None, None, step))
        return self._posteriors[key]

    def forget_posteriors(self, among: int) -> None:
        """Free the factors, if ``among`` solutions like this one would together hold too much."""
        if among * len(self.X) ** 2 > _MAX_HELD:
            self._posteriors.clear()

    def _condition(self, predictor: str, rows: slice) -> Posterior:
        working = self.likelihood.working.target
        response, keys = working.y[rows].clone(), working.keys[rows].clone()
        keys[:, WEIGHT] *= self.repeats[rows]
        embedding = self.embedding
        points = embedding.points(self.X[rows, : len(self.used)], keys)
        return posterior(predictor, embedding.process, points, response, self.n_blocks, self.share)

    def rough_mean(self, queries: Tensor) -> Tensor:
        """The mean of f from few enough rows to be quick. They show its shape, if not its detail."""
        return self._rough_posterior.predict(self.embedding.points(queries), False)[0]

    def rough_covariance(self, queries: Tensor) -> Tensor:
        """The covariance of f, from the same rows."""
        return self._rough_posterior.covariance(self.embedding.points(queries))

    def rough_correlation(self, sets: Tensor) -> Tensor:
        """The correlation of f within each set of queries, (..., q, inputs), with a first derivative."""
        points = self.embedding.points(sets.flatten(0, -2)).unflatten(0, sets.shape[:-1])
        matrix = self._rough_posterior.covariance_within(points)
        # Where the rows leave next to no doubt, what is left of it is rounding.
        floor = _LEAST_DOUBT * self.embedding.process.variance(points)
        matrix = matrix + torch.diag_embed(floor)
        scales = matrix.diagonal(dim1=-2, dim2=-1).maximum(floor).rsqrt()
        return matrix * scales[..., None] * scales[..., None, :]

    @property
    def _rough_posterior(self) -> ExactPosterior:
        return cast(ExactPosterior, self._posterior("auto", math.ceil(len(self.X) / MAX_EXACT_ROWS)))

    @cached_property
    def hot_deck(self) -> HotDeck:
        return HotDeck(self.X[:, : len(self.used)], self.fills, self.is_category)

    @cached_property
    def is_category(self) -> Tensor:
        """For each used input."""
        return torch.tensor([column in self.levels for column in self.used], device=self.X.device)

    @cached_property
    def informative_gaps(self) -> list[int]:
        """The positions of the selected inputs whose gaps say something of y that the other inputs do not."""
        # Sites have no plain errors to test.
        if not (self.selected and self.likelihood.family.has_free_scale):
            return [term.columns[0] for term in self.model.levels if isinstance(term, Missing)]
        return self.hot_deck.informative_gaps(self.model, self.likelihood.working.target.y, self._mean)

    def _mean(self, queries: Tensor) -> Tensor:
        return self.latent_moments(queries, "auto", with_variance=False)[0]

    @cached_property
    def plain(self) -> Likelihood:
        """The likelihood of `gp`. It is of y itself, wherever that is a quantity."""
        own = self.likelihood
        return own.family.as_gaussian() if own.is_of_quantity else own.working

    @cached_property
    def _average_of_y(self) -> Average:
        if self.likelihood.is_linear or not self.likelihood.is_of_quantity:
            return self.average
        sample = self._sample(CONFIRMATION_ROWS)
        models = [refit_without_warp(sample, own, self.likelihood.family) for _, own in self.average.members]
        return Average(models[0], models[1] if models[1:] else None, self.average.weight)

    @cached_property
    def gp(self) -> ProjectionGP:
        self.require_one_response("model_")
        average = self._average_of_y
        model, inputs = average.pooled, self.X.new_zeros(len(self.X), len(self.x_mean))
        inputs[:, self.columns] = self.X
        rank = self.trace.template.rank if self.trace else model.rank
        rows = torch.repeat_interleave(self.repeats.long())
        y, keys, noise = self.plain.target.y, self.plain.target.keys, self.plain.noise
        likelihood = (
            None if noise.is_plain else KeyedLikelihood(noise, model.parameters["shared_errors"], keys[rows])
        )
        kernel = model.profile.kernel(model.parameters["shape"])
        gp = ProjectionGP(inputs[rows], y[rows], max(rank, self.min_rank, 1), kernel, likelihood)
        gp.add_parts(average, self.columns, self.marginals)
        ModelParameters(gp).load(gp.theta(self.full_S(model), model, average.weight))
        return gp.eval()

    @cached_property
    def path(self) -> Path:
        self.require_one_response("path_")
        sample, average = self._sample(CONFIRMATION_ROWS if self.trace else SEARCH_ROWS), self._average_of_y
        trace = self.trace or trace_to(sample, average)
        steps = []
        for i, step in enumerate(trace.steps):
            model, weight = trace.model(i), average.weight * (i == trace.chosen)
            steps.append(step._replace(theta=self.gp.theta(self.full_S(model), model, weight)))
        lacking = list(compress(self.columns, (~self.X.any(dim=0)).tolist())) if self.trace else []
        return Path(steps, ModelParameters(self.gp), sample.n_rows, trace.chosen, lacking)

    def _sample(self, max_rows: int) -> TableSample:
        """Rows with y itself, and not any warp of it."""
        space = Space(list(range(len(self.columns))), kernel=self.model.profile, seed=self.seed)
        table = Table(self.X, self.plain, space, self.n_blocks, covariates=self.covariates)
        return (
            table.sample(max_rows, self.model, marginals=self.marginals)
            if self.columns
            else table.sample_whole()
        )


def refit_without_warp(sample: TableSample, model: Candidate, fitted_under: Likelihood) -> Candidate:
    """Fit the terms of ``model``, which is of a warped or latent y, to the sample's y itself."""
    floor = fitted_under.noise_kept * model.noise_variance
    return sample.fit(model, max_iterations=30, precise=True, min_noise=floor)
