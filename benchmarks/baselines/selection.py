"""From an order of the inputs to a selection, by BIC."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from sklearn.preprocessing import scale

from benchmarks.baselines.ard import fit_ard, likelihood_loss, optimise
from benchmarks.baselines.forward import forward_order
from benchmarks.baselines.relevance import kl_sensitivity, posterior_mean_variance


def select_with_baselines(X: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """The inputs that "KL-F", "KL-S", "VAM" and "ARD" select, as boolean masks.

    All four start from one full ARD fit, and a subset that several of them try is refitted once.
    """
    X, y = scale(X), scale(y)
    n_rows, n_inputs = X.shape
    # Once glibc has freed one large block it keeps the N × N temporaries, which saves a third of the time.
    np.empty(2**21)
    full, full_loss = fit_ard(X, y)

    def bic(loss: float, n_selected: int) -> float:
        return 2 * loss + (n_selected + 2 if n_selected else 1) * np.log(n_rows)

    @cache
    def refitted_bic(subset: frozenset[int]) -> float:
        columns = sorted(subset)
        return bic(optimise(X[:, columns], likelihood_loss(y), full.restricted(columns))[1], len(columns))

    def best_prefix(order: Iterable[int]) -> np.ndarray:
        prefix: list[int] = []
        least, size = bic(n_rows / 2, 0), 0  # White noise of unit variance.
        for column in order:
            prefix.append(column)
            if (value := refitted_bic(frozenset(prefix))) < least:
                least, size = value, len(prefix)
            # The full model contains every submodel, so its loss bounds what a longer prefix can reach.
            if bic(full_loss, len(prefix) + 1) >= least:
                break
        return np.isin(np.arange(n_inputs), prefix[:size])

    relevances = {"KL-S": kl_sensitivity(full), "VAM": posterior_mean_variance(full), "ARD": full.theta[:-2]}
    orders = {"KL-F": forward_order(full)} | {name: np.argsort(-r).tolist() for name, r in relevances.items()}
    return {name: best_prefix(order) for name, order in orders.items()}
