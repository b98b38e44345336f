"""A y between 0 and 1, which is linear in the normal probability of u."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from torch import Tensor
from torch.special import ndtr, ndtri

from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.intervals import IntervalLikelihood
from sparsegp._likelihoods.tilts import LOG_2PI
from sparsegp._likelihoods.warp import price_any_warp
from sparsegp._model.candidate import Candidate

# In 2 L. Far from 0 and 1 the link is nearly a line, and would win half of the time by chance.
_PRICE = 6.0
# On offer. The second suits the noise of a share of trials, and the third is nearly a line.
_MARGINS = (0.0, 0.02, 0.15)


@dataclass(frozen=True, eq=False)
class Proportion(IntervalLikelihood):
    """A y of exactly 0 or 1 stands for all that lies past halfway to the nearest other value."""

    link: tuple[float, float, float] = (0.0, 1.0, 0.0)
    """The normal score at u = 0, its slope in u, and the probability at which y reaches 0 or leaves 1."""
    edges: tuple[float, float] = (0.0, 1.0)
    """The values past which y is 0, and 1."""

    name = "proportion"
    broad_weights: ClassVar = (1 / 3, 1 / 9)
    settings: ClassVar = ("link", "edges")

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        if len(odd := y[(y < 0) | (y > 1)]):
            return f"it needs values from 0 to 1, and y holds {odd[0]:g}"
        return None if len(np.unique(y[(y > 0) & (y < 1)])) > 1 else "it needs two values between 0 and 1"

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        y, (least, most) = target.y[target.kept], target.extremes
        inside = y[(y > 0) & (y < 1)]
        low, high = float(inside.min()) / 2 * (least == 0), 1 - float(1 - inside.max()) / 2 * (most == 1)
        each = ((ndtri(margin + (1 - 2 * margin) * y.clamp(low, high)), margin) for margin in _MARGINS)
        links = ((float(scores.mean()), float(scores.std()), margin) for scores, margin in each)
        return [cls(target.censor(low, high), link=link, edges=(low, high)) for link in links]

    def to_latent(self, y: Tensor) -> Tensor:
        centre, slope, margin = self.link
        return (ndtri(margin + (1 - 2 * margin) * y) - centre) / slope

    def from_latent(self, u: Tensor) -> Tensor:
        centre, slope, margin = self.link
        y = (ndtr(centre + slope * u) - margin) / (1 - 2 * margin)
        return y.masked_fill(y < self.edges[0], 0).masked_fill(y > self.edges[1], 1)

    def price(self, sample: Rows) -> float:
        """The probability of 0 or 1 is spread over the gap to the nearest other value.

        A y that fills little of the range may only have small units, so its link pays as a warp does.
        """
        y, (low, high), (centre, slope, margin) = self.target.y[sample.rows], self.edges, self.link
        scores = centre + slope * self.to_latent(y)
        log_slopes = (scores.square() + LOG_2PI) / 2 + math.log((1 - 2 * margin) / slope)
        log_gaps = (2 * (y.clamp(low, high) - y).abs()).log()
        of_warp = price_any_warp((1 - (y.max() - y.min())).square().expand_as(y))
        return _PRICE + of_warp + 2 * float(log_gaps.where((y == 0) | (y == 1), -log_slopes).sum())

    def describe(self, model: Candidate) -> list[str]:
        return ["The target was fitted as a proportion, which stays between 0 and 1 (proportion likelihood)."]
