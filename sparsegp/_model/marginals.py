"""Each input's own distribution, as a smooth monotone map to its quantile."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparsegp._data.shards import total

# More knots follow a distribution more closely, and its sampling noise too.
_KNOTS = 33
_MAX_ROWS = 20_000
# An input is skewed if one tail, out to this knot, is this many times the other. Less bends even ones.
_TAIL_KNOT, _SKEWED = 2, 1.75
_TAILS_AND_MIDDLE = slice(_TAIL_KNOT, None, _KNOTS // 2 - _TAIL_KNOT)
_ELEMENTS_AT_ONCE = 2**22
# How far past the training range a trend goes on, in standard deviations of x or of its quantile. Further
# would extrapolate better, and let one wild input ruin a prediction.
_MAX_EXCESS = 7.0


@dataclass(frozen=True)
class Marginals:
    """``knots`` has a row for each input: its evenly spaced quantiles, from the least to the greatest."""

    knots: Tensor

    @classmethod
    def of(cls, X: Tensor, columns: list[int], distributed: bool = False) -> Self:
        """Of these columns of ``X``. Over several processes, each knot is the mean of theirs."""
        rows = X[:: math.ceil(len(X) / _MAX_ROWS)]
        levels = torch.linspace(0, 1, _KNOTS, dtype=X.dtype, device=X.device)
        parts = torch.tensor(columns, dtype=torch.long, device=X.device).split(_ELEMENTS_AT_ONCE // len(rows))
        knots = [rows[:, part].mT.contiguous().quantile(levels, dim=1).mT for part in parts if len(part)]
        own = torch.cat([X.new_zeros(0, _KNOTS), *knots])
        return cls(total(own, distributed) / total(X.new_ones(1), distributed))

    def __getitem__(self, positions: list[int] | tuple[int, ...] | Tensor) -> Self:
        return type(self)(self.knots[positions if isinstance(positions, Tensor) else list(positions)])

    def clip(self, x: Tensor) -> Tensor:
        """``x``, of shape (..., inputs), held near the training range."""
        return x.clamp(self.knots[:, 0] - _MAX_EXCESS, self.knots[:, -1] + _MAX_EXCESS)

    def quantile_transform(self, x: Tensor) -> Tensor:
        """The standardised quantile of ``x``: from −√3 to √3 over the training range, and on past it."""
        knots = self.knots
        inside = x.clamp(knots[:, 0], knots[:, -1])
        low, high = self._smooth_count(knots[:, :: _KNOTS - 1].mT)
        share = (self._smooth_count(inside) - low) / (high - low).clamp_min(1e-12)
        return 3**0.5 * (2 * share - 1) + self._excess(x, inside)

    def bend(self, x: Tensor) -> Tensor:
        """What a blend of 1 adds to ``x``."""
        return self.quantile_transform(x) - x

    def warp(self, x: Tensor, blend: Tensor) -> Tensor:
        """From ``x`` itself at a blend of 0 to its standardised quantile at 1."""
        return x + blend * self.bend(x)

    @property
    def skews(self) -> Tensor:
        """For each input, 1 or −1 if its upper or its lower tail is much the longer, and otherwise 0."""
        low, middle, high = self.knots[:, _TAILS_AND_MIDDLE].unbind(dim=1)
        has_three_values = (self.knots.diff(dim=1) > 1e-6).sum(dim=1) > 2
        upper, lower = high - middle, middle - low
        return (
            (upper > _SKEWED * lower + 1e-6).to(low) - (lower > _SKEWED * upper + 1e-6).to(low)
        ) * has_three_values

    def log_transform(self, x: Tensor) -> Tensor:
        """For a skewed input, the standardised shifted logarithm that evens its tails. Others are clipped."""
        sign = torch.where(self.skews < 0, -1.0, 1.0).to(x)
        knots = (self.knots * sign[:, None]).sort(dim=1).values
        least = knots[:, 0]
        low, middle, high = (knots[:, _TAILS_AND_MIDDLE] - least[:, None]).unbind(dim=1)
        shift = (middle.square() - low * high) / (low + high - 2 * middle).clamp_min(1e-12)
        # At least the first step above the least value, so that rows tied there do not fly off.
        first_step = (knots - least[:, None]).masked_fill(knots < least[:, None] + 1e-9, math.inf).amin(dim=1)
        shift = shift.maximum(first_step.nan_to_num(posinf=1.0) / 2)

        def logarithm(values: Tensor) -> Tensor:
            return ((values - least) / shift).clamp_min(-0.5).log1p()  # Held a little below the least value.

        at_knots = logarithm((knots[:, 1:] + knots[:, :-1]).mT / 2)
        scaled = (logarithm(x * sign) - at_knots.mean(dim=0)) / at_knots.std(dim=0).clamp_min(1e-12)
        return torch.where(self.skews == 0, self.clip(x), sign * scaled.clamp_max(_MAX_EXCESS))

    def _excess(self, x: Tensor, inside: Tensor) -> Tensor:
        """Past the range, the slope of the outer eighth of the rows. In a long tail it fades like a log's."""
        edge, next_in, further_in = (
            torch.where(x > inside, self.knots[:, -1 - step], self.knots[:, step])
            for step in (0, _KNOTS // 8, _KNOTS // 4)
        )
        outer = (edge - next_in).abs().maximum((self.knots[:, -1] - self.knots[:, 0]) / 8).clamp_min(1e-12)
        fading = (outer / (2 * next_in - 2 * further_in).abs().clamp_min(1e-6)).log().clamp_min(1e-6)
        size = 3**0.5 / 4 * (fading * (x - inside).abs() / outer).log1p() / fading
        return (x - inside).sign() * size.clamp_max(_MAX_EXCESS)

    def _smooth_count(self, x: Tensor) -> Tensor:
        """How many knots lie below ``x``, each blurred over the gaps to its neighbours."""
        knots = self.knots
        index = torch.arange(_KNOTS, device=knots.device)
        spacing = knots[:, (index + 2).clamp_max(_KNOTS - 1)] - knots[:, (index - 2).clamp_min(0)]
        gaps = (knots[:, :, None] - knots[:, None]).abs()
        to_next_value = gaps.masked_fill(gaps < 1e-6, math.inf).amin(dim=-1)  # Where knots are tied.
        width = spacing.maximum(to_next_value) / 4
        rows = x.reshape(-1, len(knots)).split(max(1, _ELEMENTS_AT_ONCE // knots.numel()))
        return torch.cat(
            [((part[..., None] - knots) / width).sigmoid().sum(dim=-1) for part in rows]
        ).view_as(x)
