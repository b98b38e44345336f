"""The simulated regression problems of section 3 of Park et al."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist


@dataclass(frozen=True)
class Simulation:
    """One data set from `simulate`, with the truth behind it.

    Attributes
    ----------
    X : ndarray of shape (n, p)
        The inputs, each uniform between 0 and 1.
    y : ndarray of shape (n,)
        The response, with its noise.
    S : ndarray of shape (rank, p)
        The true projection.
    """

    X: np.ndarray
    y: np.ndarray
    S: np.ndarray

    @property
    def support(self) -> np.ndarray:
        """Boolean mask of the relevant inputs."""
        return np.asarray((self.S != 0).any(axis=0))


def simulate(
    n_rows: int = 400,
    *,
    n_inputs: int = 10,
    n_relevant: int = 5,
    rank: int = 2,
    noise_std: float = 0.3,
    random_state: int | np.random.Generator | None = None,
) -> Simulation:
    """Draw one data set: uniform inputs and a unit-variance exponential GP on ``S x``, plus noise.

    The rows of ``S`` are orthogonal, with inverse-gamma(1, 1) lengths. The paper's 27 scenarios cross
    ``rank`` 1, 2, 3 with ``n_relevant`` 3, 5, 7 and ``noise_std`` 0.1, 0.3, 0.5. The draw is exact, so
    time grows with the cube of ``n_rows``.

    Parameters
    ----------
    n_rows, n_inputs : int
        The shape of X.
    n_relevant : int
        How many of the inputs matter. Their columns are chosen at random.
    rank : int
        The number of true directions, at most ``n_relevant``.
    noise_std : float
        The standard deviation of the normal noise in y.
    random_state : int or Generator, optional
        Seeds the draw.
    """
    if not 1 <= rank <= n_relevant <= n_inputs:
        raise ValueError(f"need 1 <= rank <= n_relevant <= n_inputs, got {rank}, {n_relevant}, {n_inputs}")
    if n_rows < 1 or noise_std < 0:
        raise ValueError(f"need n_rows >= 1 and noise_std >= 0, got {n_rows} and {noise_std}")
    rng = np.random.default_rng(random_state)
    X = rng.uniform(size=(n_rows, n_inputs))
    orthonormal, _ = np.linalg.qr(rng.standard_normal((n_relevant, rank)), mode="complete")
    S = np.zeros((rank, n_inputs))
    S[:, :n_relevant] = orthonormal[:rank] / rng.gamma(1.0, size=(rank, 1))
    S = S[:, rng.permutation(n_inputs)]
    projected = X @ S.T
    covariance = np.exp(-cdist(projected, projected)) + max(noise_std**2, 1e-10) * np.eye(n_rows)
    return Simulation(X, np.linalg.cholesky(covariance) @ rng.standard_normal(n_rows), S)
