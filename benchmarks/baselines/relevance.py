"""KL-S and VAM, the two relevance measures of Paananen et al. (2019)."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from benchmarks.baselines.ard import ArdGP, matern


def kl_sensitivity(gp: ArdGP) -> np.ndarray:
    """KL-S: the limit of sqrt(KL) / δ as one input shifts by δ, averaged over the training points.

    The divergence is between predictive distributions, noise included.
    """
    K, decay = matern(gp.X, gp.X, gp.theta)
    weights = K @ gp.precision
    variance = (K.diagonal() - (weights * K).sum(axis=1) + gp.noise)[:, None]

    def slope(coefficients: np.ndarray) -> np.ndarray:
        """The gradient of Σ_n coefficients[i, n] k(x, x_n) at each x = x_i."""
        A = coefficients * decay
        return (A @ gp.X - A.sum(axis=1, keepdims=True) * gp.X) * np.exp(2 * gp.theta[:-2])

    d_mean, d_variance = slope(gp.alpha), -2 * slope(weights)
    return np.sqrt(d_mean**2 / (2 * variance) + d_variance**2 / (4 * variance**2)).mean(axis=0)


def posterior_mean_variance(gp: ArdGP, n_nodes: int = 11) -> np.ndarray:
    """VAM: the variance of the posterior mean along one input, averaged over the training points.

    The input follows its conditional distribution given the others, under a normal fitted to X.
    """
    nodes, weights = hermegauss(n_nodes)
    weights /= weights.sum()
    precision = np.linalg.inv(np.atleast_2d(np.cov(gp.X.T)))
    centres = gp.X - (gp.X - gp.X.mean(axis=0)) @ precision / precision.diagonal()
    relevance = np.empty(gp.X.shape[1])
    for j, spread in enumerate(precision.diagonal() ** -0.5):
        moved, means = gp.X.copy(), np.empty((n_nodes, len(gp.X)))
        for index, node in enumerate(nodes):
            moved[:, j] = centres[:, j] + spread * node
            means[index] = gp.mean(moved)
        relevance[j] = np.mean(weights @ (means - weights @ means) ** 2)
    return relevance
