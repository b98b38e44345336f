"""A monotone warp of y, from a line to a logarithm."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# How far past the data the inverse goes on growing exponentially, as a share of the warped range. Further
# would follow a long tail better, and let a far query's variance ruin its mean.
_REACH = 0.1
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
# Takes values at the nodes to their coefficients in the orthonormal Hermite polynomials of degree 1 and up.
_TO_HERMITE = (
    np.polynomial.hermite_e.hermevander(_NODES, len(_NODES) - 1)
    * (_NODE_WEIGHTS / _NODE_WEIGHTS.sum())[:, None]
    / np.sqrt([float(math.factorial(degree)) for degree in range(len(_NODES))])
)[:, 1:]


@dataclass(frozen=True)
class Warp:
    """A shifted logarithm, whose slope at ``high`` is exp(−``bend``) times that at ``low``.

    It takes ``low`` to 0 and ``high`` to 1, less ``centre`` and over ``spread``. Far out it is a line.
    """

    bend: float
    low: float
    high: float
    centre: float = 0.0
    spread: float = 1.0

    def __call__(self, y: Tensor) -> Tensor:
        share = (y - self.low) / (self.high - self.low)
        inside = share.clamp(*(math.expm1(self.bend * knee) / math.expm1(self.bend) for knee in self._knees))
        warped = (inside * math.expm1(self.bend)).log1p() / self.bend
        return (warped + (share - inside) / self._stretch(warped) - self.centre) / self.spread

    def inverse(self, values: Tensor) -> Tensor:
        warped = self.centre + self.spread * values
        inside = warped.clamp(*self._knees)
        share = (self.bend * inside).expm1() / math.expm1(self.bend) + (warped - inside) * self._stretch(
            inside
        )
        return self.low + (self.high - self.low) * share

    def reined(self, values: Tensor) -> Tensor:
        """Past the long tail's end, ``values`` go on only as fast in y as they do amid the data.

        A trend that the inverse made exponential would otherwise give a far query a wild mean.
        """
        end = (float(self.bend > 0) - self.centre) / self.spread
        excess = (values - end).clamp_min(0) if self.bend > 0 else (values - end).clamp_max(0)
        return values - excess * -math.expm1(-abs(self.bend * self.spread * end))

    def slope(self, y: Tensor) -> Tensor:
        inside = (self.centre + self.spread * self(y)).clamp(*self._knees)
        return 1 / (self._stretch(inside) * (self.high - self.low) * self.spread)

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of y, where its warp is normal with these."""
        values = self._at_nodes(mean, std)
        weights = mean.new_tensor(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())
        centre = values @ weights
        return centre, ((values - centre[..., None]).square() @ weights).sqrt()

    def covariance(self, mean: Tensor, std: Tensor, correlation: Tensor) -> Tensor:
        """Of y, where its warp is jointly normal. Its diagonal is the variance of `moments`.

        This is Mehler's series in the correlation, each of whose terms is positive semi-definite.
        """
        matrix = torch.zeros_like(correlation)
        for coefficients in (self._at_nodes(mean, std) @ mean.new_tensor(_TO_HERMITE)).mT.flip(0):
            matrix.addr_(coefficients, coefficients).mul_(correlation)
        return matrix

    def _at_nodes(self, mean: Tensor, std: Tensor) -> Tensor:
        return self.inverse(mean[..., None] + std[..., None] * mean.new_tensor(_NODES))

    @property
    def _knees(self) -> tuple[float, float]:
        return (0.0, 1 + _REACH) if self.bend > 0 else (-_REACH, 1.0)

    def _stretch(self, warped: Tensor) -> Tensor:
        return torch.exp(self.bend * warped) * (self.bend / math.expm1(self.bend))
