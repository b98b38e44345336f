"""The sparsity penalty λ R(S)."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Penalty:
    """λ Σ |θ_j|^r over the first ``n_entries`` coordinates, with ∞ · 0 taken as 0."""

    n_entries: int
    r: float = 1.0
    lam: float = 0.0

    def norm(self, theta: Tensor) -> Tensor:
        """R(S), for one vector or a stack of them."""
        return theta[..., : self.n_entries].abs().pow(self.r).sum(dim=-1)

    def __call__(self, theta: Tensor) -> Tensor:
        norm = self.norm(theta)
        return torch.where(norm > 0, self.lam * norm, 0.0)

    def gradient(self, theta: Tensor) -> Tensor:
        """The gradient on the support, and zero off it."""
        entries, gradient = theta[: self.n_entries], torch.zeros_like(theta)
        slope = self.lam * self.r * entries.sign() * entries.abs().pow(self.r - 1)
        gradient[: self.n_entries] = torch.where(entries != 0, slope, 0.0)
        return gradient
