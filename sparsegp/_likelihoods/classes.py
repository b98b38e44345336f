"""A y of two values, or of several classes. A row is in a class if its u is above 0: the probit link."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from sparsegp._data.rows import RowFacts
from sparsegp._likelihoods.base import Likelihood, Rows
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.predictive import Calibration
from sparsegp._likelihoods.tilts import tilt_by_quadrature, tilt_step
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import UNBOUNDED, Block
from sparsegp._objectives.propagation import Tilt, Tilted

# The sharpnesses on offer, and the prior spread of their logarithm, since the same rows chose the model.
_POWERS, _SHARPNESS_SPREAD = [1.1**step for step in range(6)], 0.15


@dataclass(frozen=True, eq=False)
class Binary(LatentLikelihood):
    """``y`` is 0 or 1. The noise of u has variance 1, since only its ratio to f counts."""

    powers: Tensor | None = None
    """Each row's weight, as the power of its probability. They sum to the effective number of rows."""

    name = "binary"
    noise_bounds: ClassVar = (1.0, 1.0)

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        count = len(np.unique(y))
        return None if count == 2 else f"it needs a y of two values, and this one has {count:,}"

    @classmethod
    def of(cls, y: np.ndarray, facts: RowFacts, device: torch.device, **options: bool) -> Self:
        return replace(
            cls._of_codes(y > y.min(), facts, device), centre=float(y.min()), scale=float(np.ptp(y))
        )

    @classmethod
    def _of_codes(cls, codes: np.ndarray, facts: RowFacts, device: torch.device) -> Self:
        plain = cls.observe(codes, replace(facts, weights=None), device)
        if facts.weights is None or not np.ptp(facts.weights):
            return plain
        weights = facts.weights / facts.weights.max()
        # At this scale, a sum of weighted scores has the variance that the likelihood ascribes to it.
        return replace(plain, powers=plain.y.new_tensor(weights * weights.sum() / (weights @ weights)))

    @property
    def row_weights(self) -> Tensor:
        return torch.ones_like(self.y) if self.powers is None else self.powers

    def tilt(self, rows: Tensor, response: int) -> Tilt:
        return _Probit(
            2 * self.responses[response, rows] - 1, None if self.powers is None else self.powers[rows]
        )

    def identity(self, rows: Tensor) -> tuple[object, ...]:
        return *super().identity(rows), self.row_weights[rows]

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        return {"mean": self._find_intercepts(sample)[0]}, None

    def _find_intercepts(self, sample: Rows) -> list[float]:
        weights = self.row_weights[sample.rows]
        return torch.special.ndtri(
            (self.responses[:, sample.rows] @ weights + 0.5) / (weights.sum() + 1)
        ).tolist()

    @property
    def named_scale(self) -> tuple[float, str]:
        return 1.0, "on the probit scale"

    def measure_explicable(self, sample: Rows) -> float:
        return -math.expm1(-2 * sample.empty.loss / sample.n_rows)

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

    def save(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        fields, tensors = super().save()
        return fields, tensors | ({} if self.powers is None else {"powers": self.powers})

    @classmethod
    def load(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        return replace(super().load(header, tensors), powers=tensors.get("powers"))


@dataclass(frozen=True)
class _Probit:
    signs: Tensor
    powers: Tensor | None

    def __call__(self, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
        if self.powers is None:
            return tilt_step(self.signs, mean, variance + own_noise)
        scales, powers = (self.signs * own_noise.rsqrt())[..., None], self.powers[..., None]
        return tilt_by_quadrature(lambda f: powers * log_ndtr(scales * f), mean, variance + 1e-4 * own_noise)


@dataclass(frozen=True, eq=False)
class Classes(Binary):
    """``y`` numbers the classes from 0. Of more than two, each is a response: that class against the rest."""

    sharpness: tuple[float] = (1.0,)
    """The power of the classes' probabilities against the rest, before they are scaled to sum to 1."""

    name = "classes"
    settings: ClassVar = ("sharpness",)

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        return None  # Unlike `Binary`, it takes any number of values.

    @classmethod
    def of(cls, y: np.ndarray, facts: RowFacts, device: torch.device, **options: bool) -> Self:
        count = int(y.max()) + 1
        return replace(cls._of_codes(y, facts, device), shifts=(0.0,) * (count if count > 2 else 1))

    @cached_property
    def responses(self) -> Tensor:
        if self.n_responses == 1:
            return self.y[None]
        return (self.y == torch.arange(self.n_responses, device=self.y.device)[:, None]).to(self.y)

    @property
    def blocks(self) -> list[Block]:
        count = self.n_responses
        return super().blocks + [Block("intercepts", [UNBOUNDED] * count, [0.0] * count)] * (count > 1)

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        if self.n_responses == 1:
            return super().fit_empty(sample)
        return {"intercepts": self._find_intercepts(sample)}, None

    @property
    def is_warped(self) -> bool:
        return False

    def as_gaussian(self) -> Likelihood:
        """Once frozen, that of the working response."""
        return super().as_gaussian() if self.sites is None else self.hold_sites()

    def split(self, average: Average) -> list[tuple[Likelihood, Average]]:
        if self.n_responses == 1:
            return super().split(average)
        assert self.sites is not None

        def narrow(model: Candidate, i: int) -> Candidate:
            named = model.parameters
            return replace(
                model, parameters=named.replace({"mean": named["intercepts"][i]}).drop("intercepts")
            )

        return [
            (
                replace(self, y=y, sites=self.sites[i, None], shifts=self.shifts[i : i + 1]),
                Average(
                    narrow(average.winner, i), average.broad and narrow(average.broad, i), average.weight
                ),
            )
            for i, y in enumerate(self.responses)
        ]

    def log_probabilities(self, scores: Tensor) -> Tensor:
        """From a row for each response, of the mean of u over its spread, to a row for each class."""
        if len(scores) == 1:
            return log_ndtr(torch.cat([-scores, scores]))
        return (self.sharpness[0] * log_ndtr(scores)).log_softmax(dim=0)

    def calibrate(self, rows: Tensor, means: Tensor, stds: Tensor, inflation: float) -> Self:
        codes, weights = self.y[rows].long(), self.row_weights[rows]

        def measure(power: float) -> tuple[float, float, float]:
            logs = replace(self, sharpness=(power,)).log_probabilities(means / stds)
            losses = torch.stack([-logs.gather(0, codes[None])[0], (logs.argmax(dim=0) != codes).to(logs)])
            log_loss, error = (losses @ weights).tolist()
            return log_loss + (math.log(power) / _SHARPNESS_SPREAD) ** 2 / 2, log_loss, error

        # Each response doubts its own rows, where the others' votes would settle them.
        is_fitted = len(means) > 1 and bool(means.diff(dim=1).any())
        power = min(_POWERS if is_fitted else [1.0], key=measure)
        log_loss, error = (value / float(weights.sum()) for value in measure(power)[1:])
        # Fitting a value to the same rows lowers their summed log loss by about one.
        calibration = Calibration(inflation, error=error, log_loss=log_loss + math.log(inflation) / 2)
        return replace(self, sharpness=(power,), calibration=calibration)

    @property
    def shares(self) -> Tensor:
        """Of the rows' weight, for each class."""
        shares = self.responses @ self.row_weights / self.row_weights.sum()
        return torch.cat([1 - shares, shares]) if len(shares) == 1 else shares

    def describe(self, model: Candidate) -> list[str]:
        return []
