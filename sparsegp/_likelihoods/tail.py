"""The rows that lie far from the fit. They do not steer f, but any that are real are part of y."""

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import cumulative_sum
from sparsegp._likelihoods.predictive import Predictive
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale

# Fewer rows than this are no tail, and nor are fewer whose errors are this many times all the others.
_FEWEST, _LONE = 5, 5.0
# The squared standard errors at which the tail's mean begins to count, and counts in full.
_DOUBTED, _BELIEVED = 4.0, 7.0
# A real tail lies to one side, and mistakes to both. So in that standard error, a square on the other side
# counts this many times. Less would more often let mistakes move the mean by chance.
_OPPOSED = 5.0
_MAX_STORED, _ROWS_AT_ONCE = 200, 4096
# The normal scores at which the quantiles of the other rows are mixed with the tail's.
_SCORES = np.arange(0.05, 4, 0.1)


def mark_real(sizes: np.ndarray, errors: np.ndarray, spread: float) -> np.ndarray:
    """Mark the far rows that may be real, given how far their y is from zero, and the usual error."""
    # They are slips if, with the decimal point moved, most of them follow their predictions as other rows do.
    predicted, shifted = sizes - errors, sizes * 10.0 ** np.array([-3, -2, -1, 1, 2, 3])[:, None]
    mended = np.take_along_axis(shifted, abs(shifted - predicted).argmin(axis=0)[None], axis=0)[0]
    is_slip = abs(mended - predicted) < np.minimum(4 * spread, abs(predicted) / 5)
    are_slips = 2 * is_slip.sum() > len(sizes) and (mended - predicted)[is_slip].std() < mended[is_slip].std()
    is_real = ~(is_slip & are_slips)
    largest = np.sort(abs(errors[is_real]))[-_FEWEST:]
    is_real &= abs(errors) < largest[1:][largest[1:] > _LONE * largest[:-1]].min(initial=np.inf)
    return is_real & (is_real.sum() >= _FEWEST)


@dataclass(frozen=True)
class Tail:
    """With some chance, a row's y has a further error. All is in the likelihood's units of y."""

    rows: list[int]
    """The tail's own, of the ``n_rows`` on which it was measured."""
    n_rows: int
    errors: list[float]
    """The means of equal slices of their sorted errors."""
    mean: float
    variance: float
    """Of the errors. The mean is shrunk as far as chance could explain it."""
    log_odds: float
    odds: NoiseScale = field(default_factory=NoiseScale)
    """The factor by which a row's inputs change its odds."""

    @classmethod
    def of(cls, rows: np.ndarray, errors: np.ndarray, n_rows: int) -> Self | None:
        if not len(rows):
            return None
        evidence = errors.sum() ** 2 / (errors**2 @ np.where(errors * errors.sum() < 0, _OPPOSED, 1.0))
        mean = float(errors.mean() * np.clip((evidence - _DOUBTED) / (_BELIEVED - _DOUBTED), 0, 1))
        # So few errors leave their own spread in doubt, so a new one has the variance of Student's t.
        errors = errors.mean() + (errors - errors.mean()) * math.sqrt((len(rows) + 1) / (len(rows) - 3))
        slices = np.sort(errors).repeat(count := min(len(rows), _MAX_STORED)).reshape(count, -1).mean(axis=1)
        variance = float(np.square(errors - mean).mean())
        log_odds = math.log(len(rows) / (n_rows - len(rows)))
        return cls(rows.tolist(), n_rows, slices.tolist(), mean, variance, log_odds)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        odds = NoiseScale(tuple(NoiseCurve(*own) for own in fields["odds"]["curves"]))
        return replace(cls(**fields), odds=odds)

    def rates(self, X: Tensor) -> Tensor:
        """The chance that each row is in the tail."""
        return (self.log_odds + self.odds(X).log()).sigmoid()

    @property
    def slope_variance(self) -> float:
        """Of what it adds to the slope of y in any one standardised input."""
        rate = len(self.rows) / self.n_rows
        return rate * (self.variance + (1 - rate) * self.mean**2) / self.n_rows


class WithTail(Predictive):
    """Rows that are ``usual``, but for a further error from ``tail``, which each has at its own rate."""

    def __init__(self, usual: Predictive, tail: Tail, rates: Tensor) -> None:
        self.latent_mean, self.latent_std = usual.latent_mean, usual.latent_std
        self._usual, self._tail, self._rates, self._errors = usual, tail, rates, rates.new_tensor(tail.errors)
        self._variances = rates * (tail.variance + (1 - rates) * tail.mean**2)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = self._usual.moments()
        return mean + self._rates * self._tail.mean, (std.square() + self._variances).sqrt()

    def interval(self, level: float) -> Tensor:
        levels = [2 * NormalDist().cdf(score) - 1 for score in _SCORES]
        usual = torch.cat([self._usual.interval(own) for own in levels])
        shares = self._rates.new_tensor(np.gradient(levels)).repeat_interleave(2)[:, None]

        def mix(quantiles: Tensor, mean: Tensor, rates: Tensor) -> Tensor:
            values, order = torch.cat([quantiles, mean + self._errors[:, None]]).sort(dim=0)
            of_tail = (rates / len(self._errors)).expand(len(self._errors), -1)
            below = cumulative_sum(torch.cat([shares / shares.sum() * (1 - rates), of_tail]).gather(0, order))
            places = torch.stack([(below < (1 + side * level) / 2).sum(dim=0) for side in (-1, 1)])
            return values.gather(0, places.clamp_max(len(values) - 1))

        parts = (own.split(_ROWS_AT_ONCE, dim=-1) for own in (usual, self._usual.moments()[0], self._rates))
        return torch.cat(list(map(mix, *parts)), dim=1)

    def mean_band(self, z: float) -> Tensor:
        band = self._usual.mean_band(z) + self._rates * self._tail.mean
        halves = ((band - band[0]).square() + z**2 * self._variances / self._tail.n_rows).sqrt()
        return band[0] + halves * band.new_tensor([[0], [-1], [1]])

    def covariance(self, root: Tensor) -> Tensor:
        return self._usual.covariance(root) + torch.diag(self._variances)

    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        usual, errors = self._usual.sample(scores, random), np.array(self._tail.errors)
        drawn = usual.new_tensor(random.choice(errors - errors.mean() + self._tail.mean, usual.shape))
        return usual + drawn * (usual.new_tensor(random.random_sample(usual.shape)) < self._rates)
