"""One chunk of blocks, factorised at a model's parameters. The locals follow those of `fused`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from sparsegp._model.profiles import Profile

# The exponential's slope is unbounded at zero distance, so screening looks a little way off it.
_MAX_SCREENED_SLOPE = 10.0


@dataclass(frozen=True, eq=False)
class Factor:
    """K⁻¹ is ``inverse / signal``, and α = K⁻¹ ``residual`` is ``a / signal``. Vectors are (blocks, 1, n)."""

    inverse: Tensor
    a: Tensor
    residual: Tensor
    signal: float
    sums: Tensor
    """rᵀ M⁻¹ r, and the part of L that depends on neither that nor the signal variance."""
    z: Tensor
    slope: Tensor | None
    """The kernel's, as `Profile.fill` leaves it. Only derivatives in the metric need it."""
    profile: Profile

    def copy(self) -> Self:
        """The same factor in memory of its own, so that it outlasts the objective's next evaluation."""
        slope = None if self.slope is None else self.slope.clone()
        return replace(self, inverse=self.inverse.clone(), slope=slope)

    def whiten(self, root: Tensor | None) -> Self:
        """``inverse`` and ``a`` for rows whose noise is made plain. ``root`` is R's Cholesky factor."""
        return self if root is None else replace(self, inverse=root.mT @ self.inverse @ root, a=self.a @ root)

    def solve(self, X: Tensor) -> Tensor:
        """K⁻¹ X, for ``X`` of shape (blocks, n, features)."""
        return self.inverse @ X / self.signal

    def score(self, X: Tensor) -> Tensor:
        """xᵀ α for each block and feature: the slope of −L in that feature's coefficient, at zero."""
        return (self.a.mT / self.signal * X).sum(dim=1)

    def information(self, X: Tensor) -> Tensor:
        """xᵀ K⁻¹ x for each block and feature, which is the variance of its `score`."""
        return (self.solve(X) * X).sum(dim=1)

    def mean_slopes(self) -> Tensor:
        """A multiple of the posterior mean's gradient in S x, with a row for each row of the data."""
        C = self._screened_slope
        return (self.z * (self.a @ C) - (self.a * self.z) @ C).mT.flatten(0, 1).double()

    def metric_gradient(self, X: Tensor) -> Tensor:
        """G = ∂L/∂Q for the metric Q = SᵀS, over the columns of ``X`` (blocks, n, columns)."""
        x, weighted = self._weigh(X)
        return (x.mT @ weighted).double()

    def metric_slopes(self, X: Tensor) -> Tensor:
        """The diagonal of `metric_gradient`, at a cost linear in the number of columns."""
        x, weighted = self._weigh(X)
        return (x * weighted).sum(dim=0).double()

    def _weigh(self, X: Tensor) -> tuple[Tensor, Tensor]:
        A = self._by_squared_distance
        x = (X - X.mean(dim=1, keepdim=True)).to(A.dtype)
        return x.flatten(0, 1), (A.sum(dim=-1, keepdim=True) * x - A @ x).flatten(0, 1)

    @cached_property
    def _screened_slope(self) -> Tensor:
        assert self.slope is not None
        if self.profile.name == "exponential":
            self.slope.masked_fill_(self.slope == 0, _MAX_SCREENED_SLOPE).clamp_(max=_MAX_SCREENED_SLOPE)
        return self.slope

    @cached_property
    def _by_squared_distance(self) -> Tensor:
        W = self.inverse.addcmul(self.a.mT / self.signal, self.a, value=-1)
        return W.mul_(self._screened_slope).mul_(self.profile.slope_factor / 2)
