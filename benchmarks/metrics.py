"""How far a selection, or a projection, is from the truth."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def false_negative_rate(selected: np.ndarray, support: np.ndarray) -> float:
    """The share of the relevant inputs that were missed, or 0 if there are none. Both are boolean masks."""
    return float(np.sum(support & ~selected) / max(np.sum(support), 1))


def false_positive_rate(selected: np.ndarray, support: np.ndarray) -> float:
    """The share of the irrelevant inputs that were kept, or 0 if there are none. Both are boolean masks."""
    return false_negative_rate(~selected, ~support)


def projection_mse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Mean squared difference between the entries of two projections, at the best row order and signs.

    Each is scaled to unit Frobenius norm, and the one of lower rank is padded with zero rows.
    """
    rank = max(len(estimate), len(truth), 1)
    a, b = (np.pad(S / (np.linalg.norm(S) or 1), ((0, rank - len(S)), (0, 0))) for S in (estimate, truth))
    cost = np.minimum(cdist(a, b, "sqeuclidean"), cdist(a, -b, "sqeuclidean"))
    return float(cost[linear_sum_assignment(cost)].sum() / a.size)
