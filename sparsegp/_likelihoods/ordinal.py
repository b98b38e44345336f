"""Ordered grades, by a cumulative probit link: cuts divide u into an interval for each grade."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from sparsegp._checks.words import MAX_CLASSES
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Inspection, Rows
from sparsegp._likelihoods.intervals import IntervalLikelihood
from sparsegp._likelihoods.tilts import log_between
from sparsegp._model.candidate import Candidate

# In 2 L, what a review must gain for each cut. Less would cost a refit that changes nothing.
_CUT_PRICE = 0.5
# In 2 L, of each grade past the first figure. Many are as likely a rounded measurement, which has no ends.
_FREE_GRADES, _GRADE_PRICE = 5, 3.0
# How far a review may move a cut, and the halvings of that step.
_REACH, _HALVINGS = 4.0, 20


@dataclass(frozen=True, eq=False)
class Ordinal(IntervalLikelihood):
    """Only the order of the ``grades`` bears on the fit. Their values give the mean of y."""

    grades: tuple[float, ...] = ()
    cuts: tuple[float, ...] = ()
    """The u between each grade and the next."""

    name, least_loss = "ordinal", 0.0
    broad_weights: ClassVar = (1 / 3, 1 / 9)  # A grade tells nearly as much as a number.
    settings: ClassVar = ("grades", "cuts")

    @property
    def error_at_piles(self) -> float:
        return 1.0

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        count = len(np.unique(y))
        return (
            None if 2 < count <= MAX_CLASSES else f"it needs 3 to {MAX_CLASSES} values, and y has {count:,}"
        )

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        """With the cuts that give each grade its share of a standard normal u."""
        own = cls(target, grades=tuple(target.distinct.tolist()))
        return [replace(own, cuts=tuple(ndtri(own._shares_below(target.kept)).tolist()))]

    def to_latent(self, y: Tensor) -> Tensor:
        """The upper end of each grade's interval."""
        return self._ends[1, self._rank(y)]

    def from_latent(self, u: Tensor) -> Tensor:
        return u.new_tensor(self.grades)[torch.bucketize(u.contiguous(), u.new_tensor(self.cuts))]

    def limits(self, rows: Tensor) -> Tensor:
        return self._ends[:, self._rank(self.target.y[rows])]

    def noise_floor(self, sample: Rows) -> float:
        """A cut may lie anywhere between two rows. This is their mean gap in a standard normal u, squared."""
        return 4 * math.pi / sample.n_rows**2

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        chances, grades = self._log_chances(mean, std).exp(), mean.new_tensor(self.grades)
        centre = (chances @ grades).clamp(self.grades[0], self.grades[-1])
        return centre, (chances * (grades - centre[..., None]).square()).sum(dim=-1)

    def price(self, sample: Rows) -> float:
        """A grade's probability is spread halfway to its neighbours."""
        widths = self.target.y.new_tensor(np.gradient(self.grades))[self._rank(self.target.y[sample.rows])]
        return 2 * float(widths.log().sum()) + _GRADE_PRICE * max(len(self.grades) - _FREE_GRADES, 0)

    def review(self, inspection: Inspection) -> tuple[Self, float]:
        """The cuts at which each grade has its share of the rows' u as the model predicts them."""
        parts = [(fitted.rows, *self.hold_out(fitted)) for fitted in inspection.fits]
        rows, mean, variance, noise = map(torch.cat, zip(*parts, strict=True))
        std, weights = (variance + noise).sqrt(), (self.target.weights * ~self.target.aside)[rows]
        cuts, shares = mean.new_tensor(self.cuts), self._shares_below(rows)
        for step in _REACH * 0.5 ** np.arange(1, _HALVINGS):
            cuts += step * (shares - ndtr((cuts[:, None] - mean) / std) @ weights / weights.sum()).sign()
        moved = replace(self, cuts=tuple(cuts.tolist()))
        after, before = (log_between(*(own.limits(rows) - mean) / std) for own in (moved, self))
        gain = 2 * float((after - before) @ weights)
        return (moved, gain / len(rows)) if gain > _CUT_PRICE * len(cuts) else (self, 0.0)

    def describe(self, model: Candidate) -> list[str]:
        return [
            f"The target was fitted as {len(self.grades)} ordered grades, from {self.grades[0]:g} to "
            f"{self.grades[-1]:g} (ordinal likelihood)."
        ]

    @property
    def _ends(self) -> Tensor:
        """A row of the lower ends of the grades' intervals, and a row of the upper ones."""
        return self.target.y.new_tensor([[-math.inf, *self.cuts], [*self.cuts, math.inf]])

    def _rank(self, y: Tensor) -> Tensor:
        return torch.bucketize(y.contiguous(), y.new_tensor(self.grades[:-1]))

    def _shares_below(self, rows: Tensor) -> Tensor:
        """Of the kept ones of these rows, the weighted share below each cut."""
        y, weights = self.target.y[rows], (self.target.weights * ~self.target.aside)[rows]
        return (y <= y.new_tensor(self.grades[:-1])[:, None]).to(y) @ weights / weights.sum()

    def _log_chances(self, mean: Tensor, std: Tensor) -> Tensor:
        """Of each grade, along a further last dimension."""
        finite = self._ends.clamp(-1e6, 1e6)  # Or the derivative by ``std`` would be NaN.
        return log_between(*((ends - mean[..., None]) / std[..., None] for ends in finite))
