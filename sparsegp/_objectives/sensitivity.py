"""What screening needs of a fitted model."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Sensitivity:
    """How one chunk's L and predictions would respond to inputs that the model does not use."""

    residual: Tensor
    """Each row's leave-one-out residual, in units of its predicted spread."""
    mean_slope: Tensor
    """Proportional to the posterior mean's gradient in S x, at each row."""
    A: Tensor

    def metric_slopes(self, X: Tensor) -> Tensor:
        """The diagonal of `metric_gradient`, at a cost linear in the number of columns."""
        x, weighted = self._weighted(X)
        return (x * weighted).sum(dim=0).double()

    def metric_gradient(self, X: Tensor) -> Tensor:
        """G = ∂L/∂Q for the metric Q = SᵀS, over the columns of ``X`` (blocks, n, columns)."""
        x, weighted = self._weighted(X)
        return (x.mT @ weighted).double()

    def _weighted(self, X: Tensor) -> tuple[Tensor, Tensor]:
        x = (X - X.mean(dim=1, keepdim=True)).to(self.A.dtype)
        return x.flatten(0, 1), (self.A.sum(dim=-1, keepdim=True) * x - self.A @ x).flatten(0, 1)
