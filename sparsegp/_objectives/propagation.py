"""Expectation propagation (EP), for a y that is not normal given its row's latent value u = f + noise.

A *site* stands in for one row's likelihood. It is a working response, which is u plus further normal noise of
the site's own variance. Each sweep factorises the covariance of those responses, which gives every row's
*cavity*: the distribution of its u given the other rows. All sites then move at once, to match the moments of
cavity times likelihood. See section 3.6 of Rasmussen and Williams, *Gaussian Processes for Machine Learning*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.woodbury import Woodbury

# In 2 L, the error that the sites may leave. Less costs sweeps, and more misleads a refit's line search.
TOLERANCE = 0.05
_MAX_SWEEPS = 40
# Of a row that is all but certain. A variance above the inverse of this would cost float32 its digits.
_LEAST_PRECISION = 1e-4


class Tilted(NamedTuple):
    """For each row, the log probability of its y under a normal f, and that one's derivatives in the mean."""

    log_score: Tensor
    slope: Tensor
    precision: Tensor
    """The second derivative, negated."""


Tilt = Callable[[Tensor, Tensor, Tensor], Tilted]
"""From the mean and the variance of each row's cavity without its own noise, and that noise's variance."""


class Latent(NamedTuple):
    """The prior of a chunk's latent values, whose covariance is ``signal`` times a matrix M."""

    mean: Tensor
    own_noise: Tensor
    """The part of each row's variance that it shares with no other."""
    signal: float
    factorise: Callable[[Tensor], Cholesky | Woodbury]
    """Factorises M with this row added to its diagonal."""
    buffer: Tensor
    """Where an inverse goes. It has M's shape and type."""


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


class Propagated(NamedTuple):
    """The sites, and M with their variances, factorised. The locals follow those of `fused`."""

    sites: Sites
    solver: Cholesky | Woodbury
    residual: Tensor
    whitened: Tensor


def propagate(latent: Latent, tilt: Tilt, start: Tensor | None) -> Propagated:
    """Sweep from the responses and variances that ``start`` stacks. The inverse is left in the buffer."""
    mean, own, signal, factorise, inverse = latent
    if start is None:
        centres = mean.expand(len(inverse), 1, inverse.shape[1])
        _, slope, precision = _tilt(tilt, centres, spreads := torch.ones_like(centres), own)
        start = torch.stack([centres + slope / precision, 1 / precision - spreads - own])
    response, variance = start[:2]
    step, last_error = 1.0, math.inf
    for sweep in range(1, _MAX_SWEEPS + 1):
        variance = variance.maximum(-0.99 * own)  # A weight above 1 can take back part of a row's own noise.
        solver, residual = factorise(variance / signal), (response - mean).to(inverse.dtype)
        alpha = solver.solve(whitened := solver.whiten(residual)).double() / signal
        held = solver.inverse(inverse).diagonal(dim1=1, dim2=2)[:, None].double() / signal
        apart = variance + own
        centres, spreads = response - alpha / held, (1 / held - apart).clamp_min_(0)
        log_scores, slope, precision = _tilt(tilt, centres, spreads, own)

        # Twice the divergence between this posterior and the next, which is about the error in 2 L.
        pulls = (change := slope - alpha) * apart
        taken = (quick := pulls.to(inverse.dtype)) @ inverse * quick / signal
        error = float((change * pulls - taken + ((precision - held) * spreads).square() / 2).sum())
        if not error > TOLERANCE or sweep == _MAX_SWEEPS:
            break
        # Rows that move together can overshoot.
        step = min(1.0, 1.5 * step) if error < last_error / 2 else max(step / 2, 0.25)
        slope, precision, last_error = alpha.lerp(slope, step), held.lerp(precision, step), error
        response, variance = centres + slope / precision, 1 / precision - spreads - own
    corrections = (held.log() - alpha.square() / held) / 2 - log_scores
    sites = Sites(response, variance, mean, own, centres, spreads, log_scores, corrections)
    return Propagated(sites, solver, residual, whitened)


def sum_up(solver: Cholesky | Woodbury, whitened: Tensor, corrections: Tensor) -> Tensor:
    """`Factorised.sums`, with the sites' corrections in the second."""
    return torch.stack([whitened.double().square().sum(), solver.log_pivots().sum() + corrections.sum()])[
        None
    ]


def _tilt(tilt: Tilt, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    found = tilt(mean, variance, own_noise)
    return found._replace(precision=found.precision.maximum(_LEAST_PRECISION / (1 + variance)))
