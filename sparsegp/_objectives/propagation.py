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

from sparsegp._data.graphs import Replays
from sparsegp._data.workers import map_batches
from sparsegp._objectives.coupling import SharedTerms, Solved, Solver, solve_together

# In 2 L, the error that a chunk's sites may leave, and the rows past which it grows, as a refit's tolerance
# does. Less costs sweeps, and more misleads a refit's line search.
TOLERANCE, _TOLERANT_ROWS = 0.05, 1000
MAX_SWEEPS = 40
# Of a row that is all but certain. A variance above the inverse of this would cost float32 its digits.
_LEAST_PRECISION = 1e-4
# A weight above 1 can take back part of a row's own noise, up to this share.
_MAX_TAKEN = 0.99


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
    signal: Tensor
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


def propagate(
    latents: Sequence[Latent], terms: SharedTerms | None, replays: Replays
) -> list[tuple[Sites, Solved]]:
    """Sweep chunks that share any ``terms`` in step, until all settle. Inverses stay in the buffers."""
    chunks = [Chunk(own, (len(own.buffer), 1, own.buffer.shape[1])) for own in latents]
    for _ in range(MAX_SWEEPS):
        solved = solve_sites(latents, [chunk.site for chunk in chunks], terms)
        found = map_batches(lambda pair: _sweep(*pair, replays), zip(chunks, solved, strict=True))
        if all(chunk.has_settled for chunk in chunks):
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


class Chunk:
    """One chunk's sites, which have this ``shape``, between sweeps."""

    def __init__(self, latent: Latent, shape: Sequence[int]) -> None:
        self.latent, self.progress = latent, latent.mean.new_tensor([math.inf, 1.0])
        """The error of the last sweep, and its step."""
        if latent.start is None:
            centres = latent.mean.expand(shape)
            spreads, own = torch.ones_like(centres), latent.own_noise
            self.site = _place(centres, spreads, own, *_tilt(latent.tilt, centres, spreads, own)[1:])
        else:
            self.site = latent.start[0], latent.start[1].maximum(-_MAX_TAKEN * latent.own_noise)

    @property
    def has_settled(self) -> bool:
        """Or has failed."""
        return not float(self.progress[0]) > TOLERANCE * max(1.0, self.site[0].numel() / _TOLERANT_ROWS)

    def advance(self, rows: Tensor, progress: Tensor) -> Sites:
        """Take what `move_sites` gave. Returns the sites as they were, with their cavities."""
        before, (response, variance, *cavities) = self.site, rows.unbind()
        self.site, self.progress = (response, variance), progress
        return Sites(*before, self.latent.mean, self.latent.own_noise, *cavities)


def _sweep(chunk: Chunk, solved: Solved, replays: Replays) -> Sites:
    _, own, signal, _, buffer, tilt, _ = chunk.latent
    posterior = solved.weights(), solved.inverse(buffer), solved.spread
    return chunk.advance(*replays.run(_match, tilt, *posterior, signal, *chunk.site, own, chunk.progress))


def _match(
    tilt: Tilt, a: Tensor, inverse: Tensor, spread: Tensor | None, signal: Tensor, *state: Tensor
) -> tuple[Tensor, Tensor]:
    """`move_sites`, from the blocks of M⁻¹."""

    def weigh(pulls: Tensor) -> Tensor:
        taken = ((quick := pulls.to(inverse.dtype)) @ inverse * quick).sum(dtype=torch.float64)
        if spread is not None:  # The chunk's blocks also move the shared terms together.
            crossed = (quick @ spread.mT).double()
            taken -= crossed.sum(dim=0).square().sum() - crossed.square().sum()
        return taken / signal

    held = inverse.diagonal(dim1=1, dim2=2)[:, None].double() / signal
    return move_sites(tilt, weigh, a.double() / signal, held, *state)


def move_sites(
    tilt: Tilt,
    weigh: Callable[[Tensor], Tensor],
    alpha: Tensor,
    held: Tensor,
    response: Tensor,
    variance: Tensor,
    own: Tensor,
    progress: Tensor,
) -> tuple[Tensor, Tensor]:
    """The moved sites stacked with the last four fields of `Sites`, and the new error and step.

    ``alpha`` is K⁻¹ r, ``held`` is the diagonal of K⁻¹, and ``weigh`` takes v to vᵀ K⁻¹ v.
    """
    apart = variance + own
    centres, spreads = response - alpha / held, (1 / held - apart).clamp_min_(0)
    log_scores, slope, precision = _tilt(tilt, centres, spreads, own)

    # Twice the divergence between this posterior and the next, which is about the error in 2 L.
    pulls = (change := slope - alpha) * apart
    error = (change * pulls + ((precision - held) * spreads).square() / 2).sum() - weigh(pulls)
    # Rows that move together can overshoot.
    last_error, step = progress.unbind()
    step = torch.where(error < last_error / 2, 1.5 * step, step / 2).clamp(0.25, 1.0)
    site = _place(centres, spreads, own, alpha.lerp(slope, step), held.lerp(precision, step))
    corrections = (held.log() - alpha.square() / held) / 2 - log_scores
    return torch.stack([*site, centres, spreads, log_scores, corrections]), torch.stack([error, step])


def _place(
    centres: Tensor, spreads: Tensor, own: Tensor, slope: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """The responses and the variances that give these cavities this slope and precision."""
    return centres + slope / precision, (1 / precision - spreads - own).maximum(-_MAX_TAKEN * own)


def _tilt(tilt: Tilt, mean: Tensor, variance: Tensor, own_noise: Tensor) -> Tilted:
    found = tilt(mean, variance, own_noise)
    return found._replace(precision=found.precision.maximum(_LEAST_PRECISION / (1 + variance)))
