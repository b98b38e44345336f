"""The best multiple of a covariance, which an evaluation gives without a further one."""

import math

import numpy as np

from sparsegp._objectives.base import Evaluation, Layout


def rescale(
    here: Evaluation, among: np.ndarray, layout: Layout, log_variances: list[int], weights: np.ndarray
) -> Evaluation:
    """``log_variances`` and ``weights`` are the places in θ of all the factors on parts of K.

    At c K, the quadratic form and its slopes are 1 / c of those at K, and the traces are the same. The
    information holds the former's slopes, as its product with the direction that scales K.
    """
    theta, value, gradient, curvature = here
    if curvature is None or not math.isfinite(value):
        return here
    along, n_rows = np.zeros_like(theta), layout.n_rows
    along[log_variances], along[weights] = 1.0, theta[weights] / 2
    quadratic = n_rows - 2 * float(gradient @ along)
    if not quadratic > 0 or np.count_nonzero(along[among]) < np.count_nonzero(along):
        return here
    least, most = (layout.lower - theta)[log_variances].max(), (layout.upper - theta)[log_variances].min()
    log_factor = min(max(math.log(quadratic / n_rows), least), most)
    factor, stretch = math.exp(log_factor), np.ones_like(theta)
    stretch[weights] = math.sqrt(factor)
    theta, gradient = theta * stretch, gradient.copy()
    theta[log_variances] += log_factor
    gradient[among] += (1 - 1 / factor) * (curvature * along[among]).sum(axis=1)
    gradient[layout.n_entries + 2] /= factor  # The mean's.
    return Evaluation(
        theta.clip(layout.lower, layout.upper),
        value + (quadratic / factor - quadratic + n_rows * log_factor) / 2,
        gradient / stretch,
        curvature / (factor * stretch[among] * stretch[among, None]),
    )
