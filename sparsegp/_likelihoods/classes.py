"""A y of two values, or of several classes with or without an order, under a probit link."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from sparsegp._data.rows import WEIGHT
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.ordinal import Ordinal
from sparsegp._likelihoods.predictive import Calibration, HeldOut
from sparsegp._likelihoods.tilts import log_between, tilt_by_quadrature, tilt_step
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.propagation import Tilt, Tilted

# The sharpnesses on offer, and the prior spread of their logarithm, since the same rows chose the model.
_POWERS, _SHARPNESS_SPREAD = [1.1**step for step in range(6)], 0.15
# The prior spread of an ordered class's own slope in f. More follows the held-out rows' luck.
_LEANING_SPREAD = 0.3


class Binary(LatentLikelihood):
    """Its values are 1 where u is above 0, and otherwise 0. A row's weight is the power of its probability.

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
        return cls(_count_by_weight(replace(target, values=marks.double())))

    def tilt(self, rows: Tensor, output: int) -> Tilt:
        signs = 2 * self.target.values[rows, output] - 1
        if _is_weighted(self.target):
            limits = torch.stack([torch.where(signs == side, side * math.inf, 0.0) for side in (-1, 1)])
            return partial(_tilt_powers, limits, self.target.weights[rows])
        return partial(_tilt, signs)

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


def _count_by_weight(target: Target) -> Target:
    """With weights that are the powers of the rows' probabilities, and do not divide their noise."""
    # At this scale, a sum of weighted scores has the variance that the likelihood ascribes to it.
    powers = target.weights * target.weights.sum() / target.weights.square().sum()
    plain = target.with_key(WEIGHT, torch.ones_like(powers))
    return replace(plain, weights=powers, known=target.known - {WEIGHT})


def _is_weighted(target: Target) -> bool:
    return bool((target.weights != 1).any())


def _tilt(signs: Tensor, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    return tilt_step(signs, mean, variance + own_noise)


def _tilt_powers(limits: Tensor, powers: Tensor, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    """For a power of the probability that u lies between these stacked ends."""
    low, high, powers, scale = (own[..., None] for own in (*limits, powers, own_noise.rsqrt()))
    return tilt_by_quadrature(
        lambda f: powers * log_between((low - f) * scale, (high - f) * scale),
        mean,
        variance + 1e-4 * own_noise,
    )


class Labels(LatentLikelihood):
    """The base of a classifier's likelihoods, whose y numbers the classes from 0."""

    @property
    @abstractmethod
    def marks(self) -> Tensor:
        """For each row, a column for each class: 1 for its own, and otherwise 0."""

    @abstractmethod
    def log_probabilities(self, means: Tensor, stds: Tensor, calibration: Calibration) -> Tensor:
        """From the moments of u, with a row for each output, to a row for each class."""

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        return None  # The classifier has checked its labels.

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        marks, weights = self.marks[held.rows], self.target.weights[held.rows]
        stds = (calibration.inflation * (held.variances + held.noises)).sqrt()

        def measure(power: float) -> tuple[float, float, float]:
            logs = self.log_probabilities(held.means, stds, replace(calibration, sharpness=power)).mT
            is_wrong = logs.argmax(dim=1) != marks.argmax(dim=1)
            log_loss, error = (torch.stack([-(marks * logs).sum(dim=1), is_wrong]) @ weights).tolist()
            return log_loss + (math.log(power) / _SHARPNESS_SPREAD) ** 2 / 2, log_loss, error

        # Each output doubts its own rows, where the others' votes would settle them.
        power = min(_POWERS if len(stds) > 1 and held.model.inputs else [1.0], key=measure)
        log_loss, error = (value / float(weights.sum()) for value in measure(power)[1:])
        # Fitting a value to the same rows lowers their summed log loss by about one.
        log_loss += math.log(calibration.inflation) / 2
        return replace(calibration, error=error, log_loss=log_loss, sharpness=power)

    def describe(self, model: Candidate) -> list[str]:
        return []


class Classes(Labels, Binary):
    """Of more than two classes, each is an output against the rest."""

    name = "classes"

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        return [cls._of_marks(target, mark_classes(target.y))]

    @property
    def marks(self) -> Tensor:
        values = self.target.values
        return torch.cat([1 - values, values], dim=1) if values.shape[1] == 1 else values

    def log_probabilities(self, means: Tensor, stds: Tensor, calibration: Calibration) -> Tensor:
        if len(scores := means / stds) == 1:
            return log_ndtr(torch.cat([-scores, scores]))
        return (calibration.sharpness * log_ndtr(scores)).log_softmax(dim=0)


class Ranks(Labels, Ordinal):
    """Three or more classes in order, which share one function."""

    name = "ranks"

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        return super().of(_count_by_weight(target))

    def tilt(self, rows: Tensor, output: int) -> Tilt:
        if _is_weighted(self.target):
            return partial(_tilt_powers, self.limits(rows), self.target.weights[rows])
        return super().tilt(rows, output)

    @property
    def marks(self) -> Tensor:
        return mark_classes(self.target.y)

    def log_probabilities(self, means: Tensor, stds: Tensor, calibration: Calibration) -> Tensor:
        logs = self._log_chances(means[0], stds[0]).mT
        if not calibration.leanings:
            return logs
        levels, slopes = logs.new_tensor(calibration.leanings)[..., None]
        return (logs + levels + slopes * means).log_softmax(dim=0)

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        """One link makes every step as sharp as the others, which held-out rows may show to be untrue."""
        if not held.model.inputs:
            return super().calibrate(calibration, held)
        stds = (calibration.inflation * (held.variances + held.noises)).sqrt()
        logs, marks = to_host(self._log_chances(held.means[0], stds[0])), to_host(self.marks[held.rows])
        f, weights = to_host(held.means[0]), to_host(self.target.weights[held.rows])
        design = np.stack([np.ones_like(f), _LEANING_SPREAD * f], axis=1)

        def measure(flat: np.ndarray) -> tuple[float, np.ndarray]:
            own = log_softmax(logs + design @ flat.reshape(2, -1), axis=1)
            slopes = design.T * weights @ (np.exp(own) - marks)
            return flat @ flat / 2 - weights @ (marks * own).sum(axis=1), flat + slopes.ravel()

        found = minimize(measure, np.zeros(2 * marks.shape[1]), jac=True).x.reshape(2, -1)
        leanings = (found * [[1.0], [_LEANING_SPREAD]]).tolist()
        return super().calibrate(replace(calibration, leanings=leanings), held)

    def describe(self, model: Candidate) -> list[str]:
        return ["The classes are ordered, so a positive effect is towards the later ones."]


def mark_classes(codes: Tensor) -> Tensor:
    """From the number of each row's class to the values of `Classes`."""
    count = int(codes.max()) + 1
    return (codes[:, None] == torch.arange(int(count <= 2), max(count, 2), device=codes.device)).double()
