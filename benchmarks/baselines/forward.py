"""KL-F: forward selection by projecting the full model's latent posterior on submodels.

This is a reconstruction of Piironen and Vehtari (2016), and was not checked against that paper's text.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.baselines.ard import ArdGP, CovarianceLoss, invert, likelihood_loss, optimise


def divergence_loss(full: ArdGP) -> CovarianceLoss:
    """KL(full ‖ submodel) between latent posteriors at the training points, up to a constant.

    The submodel has the latent prior covariance K and the full model's noise. By Bayes' rule the divergence
    is the expectation of -log p(f | K) under the full posterior, plus log p(y | K), plus terms without K.
    """
    noise = full.noise * np.eye(len(full.y))
    mean = full.y - full.noise * full.alpha
    variances, directions = np.linalg.eigh(noise - full.noise**2 * full.precision)
    root = np.c_[directions * np.sqrt(variances.clip(0)), mean]  # root rootᵀ = E[f fᵀ]
    evidence = likelihood_loss(full.y)

    def loss(K: np.ndarray) -> tuple[float, np.ndarray]:
        W, log_determinant = invert(K)
        solved = W @ root
        evidence_value, evidence_slope = evidence(K + noise)
        W -= solved @ solved.T
        W /= 2
        W -= evidence_slope
        return (np.vdot(root, solved) + log_determinant) / 2 - evidence_value, W

    return loss


def forward_order(full: ArdGP) -> Iterator[int]:
    """Yield, one at a time, the input whose addition brings the optimised submodel nearest to ``full``."""
    loss = divergence_loss(full)
    chosen: list[int] = []
    remaining = list(range(full.X.shape[1]))

    theta = full.theta
    while remaining:
        fits: dict[int, tuple[np.ndarray, float]] = {}
        for column in sorted(remaining, key=lambda j: full.theta[j]):
            columns = [*chosen, column]
            # Each candidate starts from the fit before it: the last winner's, or a weaker candidate's.
            start = (
                np.r_[theta[: len(chosen)], full.theta[column], theta[-2:]]
                if chosen
                else full.restricted(columns)
            )
            fits[column] = optimise(full.X[:, columns], loss, start)
            theta = fits[column][0]
        chosen.append(min(fits, key=lambda j: fits[j][1]))
        remaining.remove(chosen[-1])
        theta = fits[chosen[-1]][0]
        yield chosen[-1]
