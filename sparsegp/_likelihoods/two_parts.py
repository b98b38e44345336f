"""A y that is often exactly zero: a class says whether a row has an amount, and f says how much."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.bounded import Bounded
from sparsegp._likelihoods.counts import Counts
from sparsegp._likelihoods.gate import Gate
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.predictive import Calibration, HeldOut
from sparsegp._likelihoods.rounding import rounding_steps
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.propagation import Tilt, Tilted

_FEWEST_ROWS = 5
# In 2 L, for the gate's level and for each of its curves. Less would take more plain counts for two parts.
_LEVEL_PRICE, _CURVE_PRICE = 6.0, 14.0


@dataclass(frozen=True, eq=False)
class TwoParts(LatentLikelihood):
    """This is a hurdle model. Its methods describe the amounts, and a row at zero says nothing of f.

    An amount is 1 plus a count if there is a ``link``, and otherwise it is `Bounded` with the ``warp``.
    """

    gate: Gate = field(default=Gate(), kw_only=True)
    link: tuple[float, ...] = ()
    ends: tuple[float | None, float | None] = (None, None)
    """The ``piles`` of the amounts."""

    name = "two-part"
    noise_bounds: ClassVar = (1e-4, 10.0)
    settings: ClassVar = ("gate", "link", "ends")

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        if y.min() < 0:
            return f"it needs numbers from 0, and y holds {y.min():g}"
        if (y == 0).sum() < _FEWEST_ROWS or (y > 0).sum() < _FEWEST_ROWS or len(np.unique(y)) < 4:
            return f"it needs {_FEWEST_ROWS} rows at 0, and as many above it with three values or more"
        return None

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        """As counts if y is whole, and with the two warps that follow the amounts' own skew."""
        amounts = _fill_zeros(target)
        y, forms = to_host(amounts.y[amounts.kept]), []
        if not Counts.refuse(y):
            forms.append(cls(target, link=Counts.of(replace(amounts, values=amounts.values - 1))[0].link))
        for own in Bounded.of(amounts)[:-3:-1]:
            least = float(y.min()) if own.piles[0] is None else own.piles[0]
            forms.append(cls(target, own.warp, ends=(least, own.piles[1])))
        return forms

    @cached_property
    def _amounts(self) -> LatentLikelihood:
        target = _fill_zeros(self.target)
        if self.warp is None:
            centre, slope, knee = self.link
            return Counts(replace(target, values=target.values - 1), link=(centre, slope, knee))
        return Bounded(target.censor(self.warp.low, self.warp.high), warp=self.warp, piles=self.ends)

    def _without_zeros(self, sample: Rows) -> Rows:
        others = copy.copy(sample)
        others.rows = sample.rows[self.target.y[sample.rows] > 0]
        return others

    def with_gate(self, fit: Callable[[Tensor], Gate]) -> Self:
        return replace(self, gate=fit(self.target.y > 0))

    def tilt(self, rows: Tensor, output: int) -> Tilt:
        return partial(_tilt, self._amounts.tilt(rows, output), self.target.y[rows] > 0)

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        return self._amounts.fit_empty(self._without_zeros(sample))

    def noise_floor(self, sample: Rows) -> float:
        return self._amounts.noise_floor(self._without_zeros(sample))

    def price(self, sample: Rows) -> float:
        """The gate's part in 2 L. The chance of a zero is spread over the gap to the least amount."""
        y = self.target.y[sample.rows]
        chances = self.gate.chances(sample.X[sample.rows])
        densities = torch.where(y > 0, chances, (1 - chances) / rounding_steps(y)).clamp_min(1e-300)
        of_gate = _LEVEL_PRICE + _CURVE_PRICE * len(self.gate.curves) - 2 * float(densities.log().sum())
        return of_gate + self._amounts.price(self._without_zeros(sample))

    @property
    def named_scale(self) -> tuple[float, str]:
        return 1.0, "on a standardised scale of the amounts above zero"

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        centre, variance = self._amounts.moments(mean, std)
        return centre + bool(self.link), variance

    def quantile(self, share: float, mean: Tensor, std: Tensor) -> Tensor:
        return self._amounts.quantile(share, mean, std) + bool(self.link)

    def draw(self, u: Tensor, random: np.random.RandomState) -> Tensor:
        return self._amounts.draw(u, random) + bool(self.link)

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        """The noise has the chance of a zero in it."""
        mean, variance = self.moments(held.means, torch.full_like(held.means, held.model.noise_variance**0.5))
        whole = held.chances * (variance + (1 - held.chances) * mean.square())
        return replace(calibration, noise=math.sqrt(float(whole.mean())))

    def describe(self, model: Candidate) -> list[str]:
        share = float((self.target.y == 0).double().mean())
        return [
            f"The target is 0 in {share:.0%} of the rows, so it was fitted as the chance of being above 0, "
            "times the amount there (two-part likelihood)."
        ]


def _fill_zeros(target: Target) -> Target:
    """With the rows at zero aside, and at a value that an amount could have."""
    is_zero = target.y == 0
    values = torch.where(is_zero[:, None], target.y[~is_zero].median(), target.values)
    return replace(target, values=values, aside=target.aside | is_zero)


def _tilt(of_amounts: Tilt, has_amount: Tensor, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    return Tilted(*(part * has_amount for part in of_amounts(mean, variance, own_noise)))
