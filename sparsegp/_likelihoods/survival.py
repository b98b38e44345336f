"""Times to an event, of which some are censored: an accelerated failure time model."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import stats
from torch import Tensor

from sparsegp._data.events import concordance
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.intervals import IntervalLikelihood
from sparsegp._likelihoods.predictive import Calibration, HeldOut
from sparsegp._model.candidate import Candidate

# On offer. The second is about that of a Weibull time, whose logarithm has a long lower tail.
_SKEWS = (0.0, 0.35, -0.35)
_SKEW_PRICE = 4.0  # In 2 L.
# The rows that standardise u and measure the concordance, and the events that the former need among them.
_MAX_ROWS, _FEWEST_EVENTS = 5000, 100


@dataclass(frozen=True, eq=False)
class Survival(IntervalLikelihood):
    """y is the log of the time, and a censored row has no upper bound. Without a skew it is log-normal."""

    link: tuple[float, float, float] = (0.0, 1.0, 0.0)
    """The centre and the spread of y, and the skew of Jones and Pewsey's sinh-arcsinh link to u."""

    name, is_censored = "survival", True
    broad_weights: ClassVar = (1 / 3, 1 / 9)
    settings: ClassVar = ("link",)

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        assert target.bounds is not None
        low, high = target.bounds[..., 0].cpu().numpy()
        is_event = low == high
        step = math.ceil(min(len(low) / _MAX_ROWS, is_event.sum() / _FEWEST_EVENTS))
        times = stats.CensoredData(low[is_event][::step], right=low[~is_event][::step])
        centre, spread = map(float, stats.norm.fit(times))
        return [cls(target, link=(centre, spread, skew)) for skew in _SKEWS]

    def to_latent(self, y: Tensor) -> Tensor:
        centre, spread, skew = self.link
        return (((y - centre) / spread).asinh() + skew).sinh() - math.sinh(skew)

    def from_latent(self, u: Tensor) -> Tensor:
        centre, spread, skew = self.link
        return centre + spread * ((u + math.sinh(skew)).asinh() - skew).sinh()

    @property
    def named_scale(self) -> tuple[float, str]:
        _, spread, skew = self.link
        return (1.0, "on a standardised log-like scale of the time") if skew else (spread, "in the log time")

    def price(self, sample: Rows) -> float:
        (low, high), (centre, spread, skew) = self.limits(sample.rows), self.link
        angles = ((self.target.y[sample.rows] - centre) / spread).asinh()
        log_slopes = ((angles + skew).cosh() / angles.cosh() / spread).log()
        return _SKEW_PRICE * bool(skew) - 2 * float(log_slopes[low == high].sum())

    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        some = slice(None, None, math.ceil(len(held.rows) / _MAX_ROWS))
        (low, high), risks = self.limits(held.rows[some]).cpu().numpy(), -held.means[0, some].cpu().numpy()
        found = concordance(low == high, low, risks)
        calibration = replace(calibration, error=None, concordance=None if np.isnan(found) else found)
        return super().calibrate(calibration, held)

    def describe(self, model: Candidate) -> list[str]:
        assert self.target.bounds is not None
        return [
            f"{float(self.target.bounds[1].isinf().double().mean()):.0%} of the times are censored. Effects "
            "and the noise are in the log of the time, so exp of an effect is a time ratio."
        ]
