"""The covariance of a likelihood's noise: a row's own, which its weight divides, and shared errors.

It is σ² R. R is a mean of the parts' correlations, so σ² is the whole error of a new row.
"""

from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import sums_by_index
from sparsegp._data.rows import GROUP, REPLICATE, TIME, WEIGHT
from sparsegp._model.parameters import Block, Normal

LEAST_NOISE = 1e-6
"""The least share of y's variance that any fit may claim as its noise."""
NOISELESS = 1e-3
"""A share of y's variance, below which a fitted noise counts as none."""
SIMULATOR_ERROR = 0.02
"""A leave-one-out error, as a share of y's variance, below which no noise is credible. Lower smooths more."""

# The log of a part's variance over that of a row's own noise. Higher would make R singular.
_LOG_ODDS_BOUNDS = (-9.0, 9.0)
# A drift's log length, in spans of the data. Over the longest it is a random walk, or a slow bend.
_LOG_LENGTH_BOUNDS = (-8.0, 1.0)
# Of those odds and lengths, where there is a drift. A very slow one is much like the mean, so L hardly minds
# its size, but it would widen the intervals.
_DRIFT_PRIOR = Normal(-2.0, 9.0)
# Further out, correlations are subnormal numbers, which are slow.
_MAX_DECAY = 30.0


def _rough(lag: Tensor) -> tuple[Tensor, Tensor]:
    decay = (-lag).exp()
    return decay, lag * decay


def _smooth(lag: Tensor) -> tuple[Tensor, Tensor]:
    decay = (-lag).exp()
    bend = lag.square() * decay / 3
    return (1 + lag) * decay + bend, (1 + lag) * bend


class SharedError(NamedTuple):
    """Rows share it if they agree in the key ``within``, and in so far as ``drift`` has not moved on."""

    within: int | None = None
    drift: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    """From a lag, in lengths, to the correlation and its derivative by the log length."""


SHARED_ERRORS = {
    "replicates": SharedError(within=REPLICATE),
    "groups": SharedError(within=GROUP),
    "rough drift": SharedError(drift=_rough),
    "smooth drift": SharedError(drift=_smooth),
    "drift in groups": SharedError(within=GROUP, drift=_rough),
}
"""By the names that saved files use."""


@dataclass(frozen=True)
class Noise:
    """The form of R: the names of its shared errors, and whether the rows have weights."""

    shared: tuple[str, ...] = ()
    weighted: bool = False

    @classmethod
    def of(cls, keys: Set[int]) -> "Noise":
        """With every shared error for which these columns of the keys are known."""
        shared = [
            name
            for name, error in SHARED_ERRORS.items()
            if {error.within, TIME if error.drift else None} - {None} <= keys
        ]
        return cls(tuple(shared), WEIGHT in keys)

    @property
    def known(self) -> frozenset[int]:
        """The columns of the keys from which `of` gives it."""
        errors = [SHARED_ERRORS[name] for name in self.shared]
        within = {error.within for error in errors if error.within is not None}
        return frozenset([*within, *[TIME] * bool(self.drifts), *[WEIGHT] * self.weighted])

    @property
    def is_plain(self) -> bool:
        return not (self.shared or self.weighted)

    @property
    def drifts(self) -> list[int]:
        """Their positions in ``shared``."""
        return [i for i, name in enumerate(self.shared) if SHARED_ERRORS[name].drift is not None]

    @property
    def block(self) -> Block:
        """The parameters: the log odds of each shared error, and then the log length of each drift."""
        n_errors, n_drifts = len(self.shared), len(self.drifts)
        bounds = [_LOG_ODDS_BOUNDS] * n_errors + [_LOG_LENGTH_BOUNDS] * n_drifts
        start = [0.0] * n_errors + [_DRIFT_PRIOR.mean] * n_drifts
        return Block("shared_errors", bounds, start, _DRIFT_PRIOR if n_drifts else None)

    def shares(self, parameters: Tensor) -> Tensor:
        """Of σ²: a row's own noise, and then each shared error."""
        return torch.nn.functional.pad(parameters[: len(self.shared)], (1, 0)).softmax(dim=0)

    def diagonal(self, keys: Tensor, parameters: Tensor) -> Tensor:
        own = self.shares(parameters)[0]
        return own / keys[..., WEIGHT] + (1 - own)

    def parts(
        self, first: Tensor, second: Tensor, parameters: Tensor, scale: Tensor | float = 1.0
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Each shared error's part of R between two sets of keys, and a drift's slope in its log length."""
        lengths = iter(parameters[len(self.shared) :].exp().to(first.dtype))
        for name, share in zip(self.shared, self.shares(parameters)[1:].to(first.dtype) * scale, strict=True):
            within, drift = SHARED_ERRORS[name]
            part = share
            if within is not None:  # Comparing straight into floats is several times quicker.
                left, right = first[..., None, within], second[..., within].contiguous()[..., None, :]
                # PyTorch's `broadcast_shapes` imports SymPy, which takes as long as a small fit.
                same = first.new_empty(np.broadcast_shapes(left.shape, right.shape))
                part = torch.eq(left, right, out=same).mul_(share)
            if drift is None:
                yield part, None
            else:
                lags = (first[..., None, TIME] - second[..., None, :, TIME]).abs_().div_(next(lengths))
                correlation, slope = drift(lags.clamp_max_(_MAX_DECAY))
                yield correlation.mul_(part), slope.mul_(part)

    def matrix(
        self, keys: Tensor, parameters: Tensor, with_slopes: bool = False, scale: Tensor | float = 1.0
    ) -> list[Tensor]:
        """``scale`` times R, in the precision of the keys, and if asked its derivatives after it."""
        own, *shares = self.shares(parameters).to(keys.dtype)
        parts = list(self.parts(keys, keys, parameters, scale))
        R = torch.diag_embed(own * scale / keys[..., WEIGHT])
        for part, _ in parts:
            R += part
        if not with_slopes:
            return [R]
        by_odds = [part.addcmul_(R, share, value=-1) for (part, _), share in zip(parts, shares, strict=True)]
        return [R, *by_odds, *(slope for _, slope in parts if slope is not None)]

    def arrange(self, keys: Tensor, points: Tensor) -> Tensor:
        """Move the rows' points so that rows which share an error are near, and fall in the same block."""
        if "groups" not in self.shared:
            return keys[:, [TIME]] if self.drifts else points
        _, groups, counts = keys[:, GROUP].unique(return_inverse=True, return_counts=True)
        centres = sums_by_index(points, groups, len(counts)) / counts[:, None]
        # A group that must be cut is cut along time if that is known, and otherwise in space.
        return centres[groups] + 1e-6 * (keys[:, [TIME]] if self.drifts else points)

    def most_weight(self, keys: Sequence[Tensor]) -> float:
        return float(torch.stack([part[..., WEIGHT].max() for part in keys]).max()) if self.weighted else 1.0
