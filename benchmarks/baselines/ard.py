"""A zero-mean ARD GP with analytic gradients, which shares no code with the package it is compared with.

The kernel is Matérn 3/2, because KL-S differentiates the prediction at the training points, where the
exponential kernel has a cusp. ``theta`` holds the logarithms of the inverse lengthscales, of the signal
variance and of the variance on the diagonal, in that order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

# Takes a covariance matrix K, and gives a loss and its derivative with respect to K.
CovarianceLoss = Callable[[np.ndarray], tuple[float, np.ndarray]]


def matern(A: np.ndarray, B: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances k between rows, and -k′(d) / d for the scaled distance d, which is finite at 0."""
    scales = np.sqrt(3) * np.exp(theta[:-2])
    covariance = cdist(A * scales, B * scales)
    decay = np.subtract(theta[-2], covariance)
    np.exp(decay, out=decay)
    covariance += 1
    covariance *= decay
    decay *= 3
    return covariance, decay


def invert(K: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log-determinant of a positive definite matrix."""
    factor = cholesky(K.T, lower=True, check_finite=False)
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    triangle, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = triangle.T + triangle
    np.fill_diagonal(inverse, triangle.diagonal())
    return inverse, log_determinant


def likelihood_loss(y: np.ndarray) -> CovarianceLoss:
    """The negative log marginal likelihood of ``y``, without its constant."""

    def loss(K: np.ndarray) -> tuple[float, np.ndarray]:
        W, log_determinant = invert(K)
        alpha = W @ y
        W -= np.outer(alpha, alpha)
        W /= 2
        return (y @ alpha + log_determinant) / 2, W

    return loss


def value_and_gradient(theta: np.ndarray, X: np.ndarray, loss: CovarianceLoss) -> tuple[float, np.ndarray]:
    """Evaluate ``loss`` at the covariance that ``theta`` gives ``X``, with its gradient in ``theta``."""
    K, A = matern(X, X, theta)
    diagonal = np.exp(theta[-1])
    K.flat[:: len(K) + 1] += diagonal
    value, W = loss(K)
    A *= W
    Z = X * np.exp(theta[:-2])
    d_scales = 2 * ((A @ Z) * Z).sum(axis=0) - 2 * A.sum(axis=1) @ Z**2
    d_diagonal = diagonal * W.trace()
    return value, np.r_[d_scales, np.vdot(W, K) - d_diagonal, d_diagonal]


def optimise(
    X: np.ndarray, loss: CovarianceLoss, start: np.ndarray, tolerance: float = 0.03
) -> tuple[np.ndarray, float]:
    """The ``theta`` that minimises ``loss`` on standardised data, and the loss there.

    ``tolerance`` is roughly the distance from the minimum that is accepted, in standard errors.
    """
    n_rows, n_inputs = X.shape
    # L-BFGS-B needs fewer steps in units of rough standard errors: every row informs the diagonal term.
    unit = np.r_[np.full(n_inputs + 1, 0.2), np.sqrt(2 / n_rows)]
    bounds = np.array([(-9.0, 5.0)] * n_inputs + [(-9.0, 7.0), (-12.0, 2.0)]) / unit[:, None]

    def in_units(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(point * unit, X, loss)
        return value, gradient * unit

    options = {"gtol": tolerance}
    result = minimize(in_units, start / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return result.x * unit, result.fun


@dataclass(frozen=True, eq=False)
class ArdGP:
    """The posterior given ``X`` and ``y`` at fixed ``theta``."""

    X: np.ndarray
    y: np.ndarray
    theta: np.ndarray

    @property
    def noise(self) -> float:
        """The noise variance."""
        return float(np.exp(self.theta[-1]))

    @cached_property
    def precision(self) -> np.ndarray:
        """The inverse of the covariance of ``y``."""
        return invert(matern(self.X, self.X, self.theta)[0] + self.noise * np.eye(len(self.y)))[0]

    @cached_property
    def alpha(self) -> np.ndarray:
        """The weights of the training rows in the posterior mean."""
        return self.precision @ self.y

    def mean(self, X: np.ndarray) -> np.ndarray:
        """The posterior mean at the rows of ``X``."""
        return matern(X, self.X, self.theta)[0] @ self.alpha

    def restricted(self, columns: list[int]) -> np.ndarray:
        """``theta`` for a model of some columns, with what the others explained moved to the diagonal."""
        theta = self.theta[[*columns, -2, -1]]
        kept = np.exp(2 * theta[:-2]).sum() / np.exp(2 * self.theta[:-2]).sum()
        theta[-1] = np.log(self.noise + max(1 - kept, 0) * self.y.var())
        return theta


def fit_ard(X: np.ndarray, y: np.ndarray) -> tuple[ArdGP, float]:
    """Maximise the marginal likelihood of standardised data. Returns the GP and its `likelihood_loss`."""
    start = np.r_[np.full(X.shape[1], -0.5 * np.log(X.shape[1])), 0.0, np.log(0.3)]
    theta, loss = optimise(X, likelihood_loss(y), start, tolerance=0.01)
    return ArdGP(X, y, theta), loss
