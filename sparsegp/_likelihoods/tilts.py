"""A row's likelihood averaged over a normal latent value: in closed form, or by quadrature."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import log_ndtr

from sparsegp._objectives.propagation import Tilted

LOG_2PI = math.log(2 * math.pi)
# The first grid's reach in standard deviations, and the nodes of each grid. Each spans the part of the last
# where the log density is within the fall of its peak. Fewer nodes would blur a step under a wide normal.
_REACH, _GRIDS, _FALL = 16.0, (24, 24, 40), 18.0
_FAR = 1e5  # In standard deviations, as good as infinite.


def tilt_step(sign: Tensor, mean: Tensor, variance: Tensor) -> Tilted:
    """For the event that a normal variable has this sign."""
    scale = sign * variance.rsqrt()
    log_score = log_ndtr(z := mean * scale)
    hazard = ((z.square() + LOG_2PI) / -2 - log_score).exp()
    return Tilted(log_score, hazard * scale, (hazard * (z + hazard)).clamp_max(1) / variance)


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """The log probability that a standard normal variable lies between these ends, which may be infinite."""
    low, high = low.clamp(-_FAR, _FAR), high.clamp(-_FAR, _FAR)
    # Mirrored into the lower tail, where the digits are.
    lower, upper = log_ndtr(torch.minimum(low, -high)), log_ndtr(torch.minimum(high, -low))
    return upper + (-(lower - upper).expm1()).clamp_min(1e-300).log()


def tilt_interval(low: Tensor, high: Tensor, mean: Tensor, variance: Tensor) -> Tilted:
    """For the event that a normal variable lies between these ends."""
    scale = variance.rsqrt()
    low, high = (((end - mean) * scale).clamp(-_FAR, _FAR) for end in (low, high))
    log_score = log_between(low, high)
    at_low, at_high = (((z.square() + LOG_2PI) / -2 - log_score).exp() for z in (low, high))
    narrowing = (at_low - at_high).square() + high * at_high - low * at_low
    return Tilted(log_score, (at_low - at_high) * scale, narrowing.clamp_max(1) / variance)


def tilt_exact(value: Tensor, mean: Tensor, variance: Tensor) -> Tilted:
    """For a normal variable that is seen to have this value."""
    slope = (value - mean) / variance
    return Tilted((slope * (value - mean) + variance.log() + LOG_2PI) / -2, slope, 1 / variance)


def tilt_by_quadrature(log_density: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor) -> Tilted:
    """For any concave ``log_density``, which is given latent values along a further last dimension."""
    centre, std = mean[..., None], variance.sqrt()[..., None]
    low, high = torch.full_like(centre, -_REACH), torch.full_like(centre, _REACH)
    for count in _GRIDS:
        spacing = (high - low) / (count - 1)
        z = low + spacing * torch.arange(count, dtype=mean.dtype, device=mean.device)
        values = log_density(centre + std * z) - z.square() / 2
        peak = values.amax(dim=-1, keepdim=True)
        is_far = values < peak - _FALL
        low = z.masked_fill(is_far, math.inf).amin(dim=-1, keepdim=True) - spacing
        high = z.masked_fill(is_far, -math.inf).amax(dim=-1, keepdim=True) + spacing
    weights = (values - peak).clamp_min(-4 * _FALL).exp()
    mass = weights.sum(dim=-1, keepdim=True)
    shift = (weights * z).sum(dim=-1, keepdim=True) / mass
    narrowing = 1 - (weights * (z - shift).square()).sum(dim=-1, keepdim=True) / mass
    log_score = peak + (mass * spacing).log() - LOG_2PI / 2
    return Tilted(log_score[..., 0], (shift / std)[..., 0], narrowing[..., 0] / variance)
