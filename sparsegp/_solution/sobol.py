"""Sobol indices of the fitted function, and how far those of the true one may lie from them."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sparsegp._checks.warnings import CorrelationWarning, FarWarning
from sparsegp._checks.words import listed
from sparsegp._posterior import is_exact
from sparsegp._posterior.draws import drawn_errors
from sparsegp._solution.entanglement import entangled
from sparsegp._solution.input_law import Bounds, InputLaw
from sparsegp._solution.queries import are_far
from sparsegp._solution.solution import Solution

_COLUMNS = ["first_order", "total", "first_order_std", "total_std"]
# Independent scrambles of the design, whose disagreement is the Monte Carlo error.
_REPLICATES = 8
# The rows of one scramble. More lower that error, and cost time in proportion.
_FEWEST_ROWS, _MOST_ROWS = 64, 1024
# In evaluations of the kernel: all that the indices should cost, and a query of a local predictor.
_BUDGET, _LOCAL_COST = 2**28, 2**15
# More draws steady the stated uncertainty, and more anchors let them follow a rougher function.
_DRAWS, _ANCHORS, _MOST_ROWS_FOR_DRAWS = 96, 1000, 512
_CELLS_AT_ONCE = 2**20
_ROWS_TO_CORRELATE = 2000
# Less of the design than this, far outside the data, has little say in the indices.
_FAR_SHARE = 0.05

Function = Callable[[Tensor], Tensor]
"""From rows of the standardised selected inputs to a column for each output."""


def sobol_indices(solution: Solution, bounds: Bounds, predictor: str, names: list[str]) -> pd.DataFrame:
    table = np.zeros((len(names), len(_COLUMNS)))
    if solution.selected:
        law = InputLaw(solution, bounds)
        _warn_if_unsound(solution, law, names)
        table[solution.selected] = _estimates(solution, law, predictor).T
    return pd.DataFrame(table, index=pd.Index(names, name="variable"), columns=_COLUMNS)


def _estimates(solution: Solution, law: InputLaw, predictor: str) -> np.ndarray:
    """A row for each of `_COLUMNS`, and a column for each selected input."""
    k, n = len(solution.selected), len(solution.y)
    cost = (k + 2) * _REPLICATES * (n if is_exact(predictor, n) else _LOCAL_COST)
    n_rows = min(max(2 ** round(math.log2(_BUDGET / cost)), _FEWEST_ROWS), _MOST_ROWS)
    errors = _posterior_errors(solution, law, predictor)

    def fitted(inputs: Tensor, with_draws: bool = False) -> Tensor:
        mean, _, noise = solution.standardised_prediction(inputs, predictor, with_variance=False)
        values = torch.column_stack([mean, mean[:, None] + errors(inputs)]) if with_draws else mean[:, None]
        if (warp := solution.warp) is None:
            return values
        std = (solution.spread.inflation * noise).sqrt()
        return torch.column_stack([warp.moments(warp.reined(own), std)[0] for own in values.mT])

    replicates = np.concatenate([_indices(fitted, law, k, n_rows, seed) for seed in range(_REPLICATES)])
    # The draws share one design with the mean, so that most of its error cancels.
    drawn = _indices(
        lambda inputs: fitted(inputs, with_draws=True), law, k, min(n_rows, _MOST_ROWS_FOR_DRAWS), 0
    )
    variance = np.square(drawn[1:] - drawn[0]).mean(axis=0) + replicates.var(axis=0, ddof=1) / _REPLICATES
    first, total = replicates.mean(axis=0).clip(0, 1)
    return np.vstack([np.minimum(first, total), total, np.sqrt(variance)])


def _posterior_errors(solution: Solution, law: InputLaw, predictor: str) -> Function:
    """The anchors are training rows, where the doubt is least, and rows of the law, where it counts."""
    k, embedding = len(solution.selected), solution.embedding
    known = solution.X[:: math.ceil(2 * len(solution.X) / _ANCHORS), :k]
    anchors = torch.cat([known, law.at(_design(k, _ANCHORS - len(known), _REPLICATES))])
    covariance = solution.standardised_covariance(anchors, predictor).mul_(solution.spread.inflation)
    normals = anchors.new_tensor(np.random.default_rng(0).standard_normal((len(anchors), _DRAWS)))
    errors = drawn_errors(embedding.process, embedding.points(anchors), covariance, normals)
    return lambda inputs: errors(embedding.points(inputs))


def _indices(function: Function, law: InputLaw, k: int, n_rows: int, seed: int) -> np.ndarray:
    """Of shape (outputs, 2, inputs): first-order and total indices, by Saltelli's design."""
    A, B = (law.at(shares) for shares in np.hsplit(_design(2 * k, n_rows, seed), 2))
    # A page is A with some of its columns from B: none, all, and then each one alone.
    inputs, pages = torch.arange(k, device=A.device), torch.arange(-2, k, device=A.device)
    values = [
        function(torch.where((part == inputs) | (part == -1), B, A).flatten(0, 1)).cpu().numpy()
        for part in pages[:, None, None].split(max(1, _CELLS_AT_ONCE // (n_rows * max(k, _DRAWS))))
    ]
    f = np.concatenate(values).reshape(k + 2, n_rows, -1).transpose(0, 2, 1)
    if np.ptp(f[:2, 0]) <= 1e-9:  # The bounds leave no variance but that of rounding.
        return np.zeros((f.shape[1], 2, k))
    # SciPy squeezes its result, and fails on a single number. A page of A alone is one more, idle, input.
    found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": np.r_[f[2:], f[:1]]}, n=n_rows)
    return np.stack([part.reshape(-1, k + 1)[:, :k] for part in (found.first_order, found.total_order)], 1)


def _design(dimensions: int, n_rows: int, seed: int) -> np.ndarray:
    return stats.qmc.Sobol(dimensions, seed=seed).random_base2(math.ceil(math.log2(n_rows)))[:n_rows]


def _warn_if_unsound(solution: Solution, law: InputLaw, names: list[str]) -> None:
    free = [position for position, is_bounded in enumerate(law.is_bounded) if not is_bounded]
    rows = np.random.default_rng(0).permutation(len(solution.X))[:_ROWS_TO_CORRELATE].tolist()
    X = solution.X[rows][:, free].cpu().numpy()
    if free and (found := entangled(X, solution.is_category[free].tolist())):
        warnings.warn(
            f"these inputs are strongly correlated with others: "
            f"{listed(names[solution.selected[free[i]]] for i in found)}. Sobol indices vary each one "
            "independently, so they rest on combinations that the data lacks, and may mean little",
            CorrelationWarning,
            stacklevel=4,
        )
    elif any(law.is_bounded):
        share = float(are_far(solution, law.at(_design(len(law.is_bounded), _MOST_ROWS, 0))).double().mean())
        if share > _FAR_SHARE:
            warnings.warn(
                f"{share:.0%} of the region within bounds is far outside the training data, so the indices "
                "may be wrong",
                FarWarning,
                stacklevel=4,
            )
