"""Expectation propagation (EP), for a y that is not normal given its row's latent value u = f + noise.

A *site* stands in for one row's likelihood. It is a working response, which is u plus further normal noise of
the site's own variance. Each sweep factorises the covariance of those responses, which gives every row's
*cavity*: the distribution of its u given the other rows. All sites then move at once, to match the moments of
cavity times likelihood. See section 3.6 of Rasmussen and Williams, *Gaussian Processes for Machine Learning*.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.workers import map_batches
from sparsegp._objectives.coupling import SharedTerms, Solved, Solver, solve_together

# In 2 L, the error that a chunk's sites may leave, and the rows past which it grows, as a refit's tolerance
# does. Less costs sweeps, and more misleads a refit's line search.
TOLERANCE, _TOLERANT_ROWS = 0.05, 1000
_MAX_SWEEPS = 40
# Of a row that is all but certain. A variance above the inverse of this would cost float32 its digits.
_LEAST_PRECISION = 1e-4


class Tilted(NamedTuple):
    """For each row, the log probability of its y under a normal f, and that one's derivatives in the mean."""

    log_score: Tensor
    slope: Tensor
    precision: Tensor
    """The second derivative, negated."""


Tilt = Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]]
"""A `Tilted`, from each row's cavity mean, its variance without the row's own noise, and that noise's."""


class Latent(NamedTuple):
    """The prior of a chunk's latent values, whose covariance is ``signal`` times a matrix M."""

    mean: Tensor
    own_noise: Tensor
    """The part of each row's variance that it shares with no other."""
    signal: float
    factorise: Callable[[Tensor], Solver]
    """Factorises M, less any shared terms, with this row added to its diagonal."""
    buffer: Tensor
    """Where an inverse goes. It has M's shape and type."""
    tilt: Tilt
    start: Tensor | None
    """Stacks the responses and the variances of any sites to begin with."""


class Sites(NamedTuple):
    """Where EP has settled. Each tensor has the shape (blocks, 1, n), in float64."""

    response: Tensor
    variance: Tensor
    latent_mean: Tensor
    own_noise: Tensor
    cavity_mean: Tensor
    cavity_variance: Tensor
    """Without the row's own noise."""
    log_scores: Tensor
    """The log probability of each row's y, given the other rows."""
    corrections: Tensor
    """What each row adds to L, beyond the normal density of the working responses."""


def propagate(latents: Sequence[Latent], terms: SharedTerms | None) -> list[tuple[Sites, Solved]]:
    """Sweep chunks that share any ``terms`` in step, until all settle. Inverses stay in the buffers."""
    chunks = [_Chunk(latent) for latent in latents]
    for _ in range(_MAX_SWEEPS):
        solved = solve_sites(latents, [chunk.site for chunk in chunks], terms)
        found = map_batches(lambda pair: pair[0].sweep(pair[1]), zip(chunks, solved, strict=True))
        if not any(chunk.error > chunk.tolerance for chunk in chunks):
            break
    return list(zip(found, solved, strict=True))


def solve_sites(
    latents: Sequence[Latent], sites: Sequence[Sequence[Tensor]], terms: SharedTerms | None
) -> list[Solved]:
    """Solve for working responses. Each of ``sites`` begins with a chunk's responses and their variances."""
    pairs = list(zip(latents, sites, strict=True))
    solvers = map_batches(lambda pair: pair[0].factorise(pair[1][1] / pair[0].signal), pairs)
    residuals = [(site[0] - latent.mean).to(latent.buffer.dtype) for latent, site in pairs]
    return solve_together(solvers, residuals, terms)


def sum_up(solved: Solved, corrections: Tensor) -> Tensor:
    """`Solved.sums`, with the sites' corrections in the second."""
    return solved.sums() + torch.nn.functional.pad(corrections.sum().view(1, 1), (1, 0))


class _Chunk:
    """One chunk's sites, between sweeps."""

    def __init__(self, latent: Latent) -> None:
        self._latent, self._step, self.error = latent, 1.0, math.inf
        self.tolerance = TOLERANCE * max(1.0, latent.buffer.shape[:2].numel() / _TOLERANT_ROWS)
        if latent.start is None:
            centres = latent.mean.expand(len(latent.buffer), 1, latent.buffer.shape[1])
            _, slope, precision = _tilt(
                latent.tilt, centres, spreads := torch.ones_like(centres), latent.own_noise
            )
            self._place(centres + slope / precision, 1 / precision - spreads - latent.own_noise)
        else:
            self._place(*latent.start[:2])

    def sweep(self, solved: Solved) -> Sites:
        """The sites that gave ``solved``, with their cavities. They then move, for the next sweep."""
        (response, variance), (mean, own, signal, _, inverse, tilt, _) = self.site, self._latent
        alpha = solved.weights().double() / signal
        held = solved.inverse(inverse).diagonal(dim1=1, dim2=2)[:, None].double() / signal
        apart = variance + own
        centres, spreads = response - alpha / held, (1 / held - apart).clamp_min_(0)
        log_scores, slope, precision = _tilt(tilt, centres, spreads, own)

        # Twice the divergence between this posterior and the next, which is about the error in 2 L.
        pulls = (change := slope - alpha) * apart
        taken = (quick := pulls.to(inverse.dtype)) @ inverse * quick / signal
        error = (change * pulls - taken + ((precision - held) * spreads).square() / 2).sum()
        if solved.spread is not None:  # The chunk's blocks also move the shared terms together.
            crossed = (quick @ solved.spread.mT).double()
            error += (crossed.sum(dim=0).square().sum() - crossed.square().sum()) / signal
        last_error, self.error = self.error, float(error)
        # Rows that move together can overshoot.
        self._step = min(1.0, 1.5 * self._step) if self.error < last_error / 2 else max(self._step / 2, 0.25)
        slope, precision = alpha.lerp(slope, self._step), held.lerp(precision, self._step)
        self._place(centres + slope / precision, 1 / precision - spreads - own)
        corrections = (held.log() - alpha.square() / held) / 2 - log_scores
        return Sites(response, variance, mean, own, centres, spreads, log_scores, corrections)

    def _place(self, response: Tensor, variance: Tensor) -> None:
        """A weight above 1 can take back part of a row's own noise."""
        self.site = response, variance.maximum(-0.99 * self._latent.own_noise)


def _tilt(tilt: Tilt, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    log_score, slope, precision = tilt(mean, variance, own_noise)
    return Tilted(log_score, slope, precision.maximum(_LEAST_PRECISION / (1 + variance)))
