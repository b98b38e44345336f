"""A y of two values, or of several classes. A row is in a class if its u is above 0: the probit link."""

import math
from dataclasses import replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from sparsegp._data.rows import WEIGHT
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.predictive import Calibration, HeldOut
from sparsegp._likelihoods.tilts import tilt_by_quadrature, tilt_step
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.propagation import Tilt, Tilted

# The sharpnesses on offer, and the prior spread of their logarithm, since the same rows chose the model.
_POWERS, _SHARPNESS_SPREAD = [1.1**step for step in range(6)], 0.15


class Binary(LatentLikelihood):
    """Its values are 0 or 1, and a row's weight is the power of its probability.

    The noise of u has variance 1, since only its ratio to f counts.
    """

    name, noise_bounds, least_loss = "binary", (1.0, 1.0), 0.0

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        count = len(np.unique(y))
        return None if count == 2 else f"it needs a y of two values, and this one has {count:,}"

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        low, high = target.extremes
        return [cls._of_marks(replace(target, centre=low, scale=high - low), target.values > low)]

    @classmethod
    def _of_marks(cls, target: Target, marks: Tensor) -> Self:
        # At this scale, a sum of weighted scores has the variance that the likelihood ascribes to it.
        powers = target.weights * target.weights.sum() / target.weights.square().sum()
        plain = target.with_key(WEIGHT, torch.ones_like(powers))
        return cls(replace(plain, values=marks.double(), weights=powers, known=target.known - {WEIGHT}))

    def tilt(self, rows: Tensor, output: int) -> Tilt:
        powers = self.target.weights[rows]
        return partial(_tilt, 2 * self.target.values[rows, output] - 1, powers if self._is_weighted else None)

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.target.weights != 1).any())

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        weights = self.target.weights[sample.rows]
        starts = ndtri((weights @ self.target.values[sample.rows] + 0.5) / (weights.sum() + 1)).tolist()
        return {"intercepts": starts} if starts[1:] else {"mean": starts[0]}, None

    @property
    def named_scale(self) -> tuple[float, str]:
        return 1.0, "on the probit scale"

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        return (chance := ndtr(mean / std)), chance * ndtr(-mean / std)

    def quantile(self, share: float, mean: Tensor, std: Tensor) -> Tensor:
        return (mean + NormalDist().inv_cdf(share) * std > 0).to(mean)

    def draw(self, u: Tensor, random: np.random.RandomState) -> Tensor:
        return (u > 0).to(u)

    def describe(self, model: Candidate) -> list[str]:
        return [
            "The target has two values, so it was fitted by the chance of the higher one (binary likelihood)."
        ]


def _tilt(signs: Tensor, powers: Tensor | None, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    if powers is None:
        return tilt_step(signs, mean, variance + own_noise)
    scales, powers = (signs * own_noise.rsqrt())[..., None], powers[..., None]
    return tilt_by_quadrature(lambda f: powers * log_ndtr(scales * f), mean, variance + 1e-4 * own_noise)


class Classes(Binary):
    """For a y that numbers the classes from 0. Of more than two, each is an output against the rest."""

    name = "classes"

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        return None  # Unlike `Binary`, it takes any number of values.

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        return [cls._of_marks(target, mark_classes(target.y))]

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        marks, weights = add_first_class(self.target.values[held.rows]), self.target.weights[held.rows]
        scores = held.means / (calibration.inflation * (held.variances + held.noises)).sqrt()

        def measure(power: float) -> tuple[float, float, float]:
            logs = log_probabilities(scores, power).mT
            is_wrong = logs.argmax(dim=1) != marks.argmax(dim=1)
            log_loss, error = (torch.stack([-(marks * logs).sum(dim=1), is_wrong]) @ weights).tolist()
            return log_loss + (math.log(power) / _SHARPNESS_SPREAD) ** 2 / 2, log_loss, error

        # Each output doubts its own rows, where the others' votes would settle them.
        power = min(_POWERS if len(scores) > 1 and held.model.inputs else [1.0], key=measure)
        log_loss, error = (value / float(weights.sum()) for value in measure(power)[1:])
        # Fitting a value to the same rows lowers their summed log loss by about one.
        log_loss += math.log(calibration.inflation) / 2
        return replace(calibration, error=error, log_loss=log_loss, sharpness=power)

    def describe(self, model: Candidate) -> list[str]:
        return []


def mark_classes(codes: Tensor) -> Tensor:
    """From the number of each row's class to the values of `Classes`."""
    count = int(codes.max()) + 1
    return (codes[:, None] == torch.arange(int(count <= 2), max(count, 2), device=codes.device)).double()


def add_first_class(values: Tensor) -> Tensor:
    """From those values to a column for every class."""
    return torch.cat([1 - values, values], dim=1) if values.shape[1] == 1 else values


def log_probabilities(scores: Tensor, sharpness: float) -> Tensor:
    """From a row for each output, of the mean of u over its spread, to a row for each class."""
    if len(scores) == 1:
        return log_ndtr(torch.cat([-scores, scores]))
    return (sharpness * log_ndtr(scores)).log_softmax(dim=0)
