"""The sparsity penalty λ R(S)."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Penalty:
    """λ Σ |θ_j|^r over the first ``n_entries`` coordinates, with ∞ · 0 taken as 0."""

    n_entries: int
    r: float = 1.0
    lam: float = 0.0

    def norm(self, theta: np.ndarray) -> np.ndarray:
        """R(S), for one vector or a stack of them."""
        return np.asarray((np.abs(theta[..., : self.n_entries]) ** self.r).sum(axis=-1))

    def weigh(self, norm: np.ndarray) -> np.ndarray:
        """λ times ``norm``."""
        return np.asarray(np.where(norm != 0, self.lam, 0.0) * norm)

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return self.weigh(self.norm(theta))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """The gradient on the support, and zero off it."""
        support, gradient = np.flatnonzero(theta[: self.n_entries]), np.zeros_like(theta)
        gradient[support] = self.lam * self.r * np.abs(theta[support]) ** self.r / theta[support]
        return gradient
