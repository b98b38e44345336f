"""Sobol indices of the fitted function, and how far those of the true one may lie from them."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sparsegp._checks.warnings import CorrelationWarning, FarWarning, warn
from sparsegp._checks.words import listed
from sparsegp._posterior import count_neighbours
from sparsegp._posterior.draws import drawn_errors
from sparsegp._solution.entanglement import entangled
from sparsegp._solution.input_law import Bounds, InputLaw
from sparsegp._solution.queries import are_far
from sparsegp._solution.solution import Solution

_COLUMNS = ["first_order", "total", "first_order_std", "total_std"]
# The design's base rows. More lower the Monte Carlo error, and cost time in proportion.
_FEWEST_ROWS, _MOST_ROWS = 512, 8192
# That error is judged by how far this many parts of the design disagree. The parts of a Sobol sequence fill
# each other's holes, so this errs on the safe side.
_PARTS = 8
# In evaluations of the kernel, all that the indices should cost.
_BUDGET = 2**28
# More draws steady the stated uncertainty, and more anchors let them follow a rougher function.
_DRAWS, _ANCHORS = 96, 1000
_CELLS_AT_ONCE = 2**20
_ROWS_TO_CORRELATE = 2000
# Less of the design than this, far outside the data, has little say in the indices.
_FAR_SHARE = 0.05

Function = Callable[[Tensor], Tensor]
"""From rows of the standardised used inputs to a column for each output."""


def sobol_indices(solution: Solution, bounds: Bounds, predictor: str, names: list[str]) -> pd.DataFrame:
    solution.require_one_response("sobol_indices")
    table = np.zeros((len(names), len(_COLUMNS)))
    if solution.average.inputs or (
        solution.used and (solution.likelihood.tail or solution.likelihood.family.gate)
    ):
        law = InputLaw(solution, bounds)
        _warn_if_unsound(solution, law, names)
        table[solution.used] = _estimates(solution, law, predictor).T
    return pd.DataFrame(table, index=pd.Index(names, name="variable"), columns=_COLUMNS)


def _estimates(solution: Solution, law: InputLaw, predictor: str) -> np.ndarray:
    """A row for each of `_COLUMNS`, and a column for each used input."""
    k, n = len(solution.used), len(solution.X)
    cost = (k + 2) * count_neighbours(predictor, n, solution.X.device)
    n_rows = min(max(2 ** round(math.log2(_BUDGET / cost)), _FEWEST_ROWS), _MOST_ROWS)
    errors, likelihood = _posterior_errors(solution, law, predictor), solution.likelihood
    model = solution.average.pooled

    def fitted(inputs: Tensor, with_draws: bool = False) -> Tensor:
        mean, _, noise = solution.latent_moments(inputs, predictor, with_variance=False)
        # Draws are not held back past the range of y, so what that does to the mean counts as doubt.
        values = [likelihood.limit_extrapolation(model, mean)]
        if with_draws:
            values += (mean + errors(inputs).mT).unbind()
        return torch.column_stack([likelihood.conditional_mean(f, noise, inputs) for f in values])

    blocks = [(_indices(f)[0], _indices(f.reshape(len(f), _PARTS, -1))) for f in _pages(fitted, law, n_rows)]
    whole, parts = (np.concatenate(own, axis=-1) for own in zip(*blocks, strict=True))
    # The draws share a smaller design with the mean, so that most of its error cancels.
    pages = _pages(lambda inputs: fitted(inputs, with_draws=True), law, _FEWEST_ROWS)
    drawn = np.concatenate([_indices(f) for f in pages], axis=-1)
    variance = np.square(drawn[1:] - drawn[0]).mean(axis=0) + parts.var(axis=0, ddof=1) / _PARTS
    first, total = whole.clip(0, 1)
    return np.vstack([np.minimum(first, total), total, np.sqrt(variance)])


def _posterior_errors(solution: Solution, law: InputLaw, predictor: str) -> Function:
    """The anchors are training rows, where the doubt is least, and rows of the law, where it counts."""
    k, embedding = len(solution.used), solution.embedding
    known = solution.X[:: math.ceil(2 * len(solution.X) / _ANCHORS), :k]
    anchors = torch.cat([known, law.at(_design(k, _ANCHORS - len(known), seed=1))])
    covariance = solution.latent_covariance(anchors, predictor).mul_(
        solution.likelihood.calibration.inflation
    )
    normals = anchors.new_tensor(np.random.default_rng(0).standard_normal((len(anchors), _DRAWS)))
    errors = drawn_errors(embedding.process, embedding.points(anchors), covariance, normals)
    return lambda inputs: errors(embedding.points(inputs))


def _pages(function: Function, law: InputLaw, n_rows: int) -> Iterator[np.ndarray]:
    """The function on Saltelli's design, a few inputs at a time, of shape (pages, outputs, rows).

    The pages are the samples A and B, and then for each of those inputs A with that column from B.
    """
    k = len(law.is_bounded)
    A, B = (law.at(shares) for shares in np.hsplit(_design(2 * k, n_rows), 2))

    def at(pages: Tensor) -> np.ndarray:
        return function(pages.flatten(0, 1)).unflatten(0, pages.shape[:2]).mT.cpu().numpy()

    both, inputs = at(torch.stack([A, B])), torch.arange(k, device=A.device)
    for part in inputs[:, None, None].split(max(1, _CELLS_AT_ONCE // (n_rows * max(k, both.shape[1])))):
        yield np.concatenate([both, at(torch.where(part == inputs, B, A))])


def _indices(f: np.ndarray) -> np.ndarray:
    """From `_pages` to first-order and total indices, of shape (outputs, 2, inputs)."""
    k, n_rows = len(f) - 2, f.shape[2]
    if np.ptp(f[:2, 0]) <= 1e-9:  # The bounds leave no variance but that of rounding.
        return np.zeros((f.shape[1], 2, k))
    # SciPy squeezes its result, and fails on a single number. A page of A alone is one more, idle, input.
    found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": np.r_[f[2:], f[:1]]}, n=n_rows)
    return np.stack([part.reshape(-1, k + 1)[:, :k] for part in (found.first_order, found.total_order)], 1)


def _design(dimensions: int, n_rows: int, seed: int = 0) -> np.ndarray:
    return stats.qmc.Sobol(dimensions, seed=seed).random_base2(math.ceil(math.log2(n_rows)))[:n_rows]


def _warn_if_unsound(solution: Solution, law: InputLaw, names: list[str]) -> None:
    free = [position for position, is_bounded in enumerate(law.is_bounded) if not is_bounded]
    rows = np.random.default_rng(0).permutation(len(solution.X))[:_ROWS_TO_CORRELATE].tolist()
    X = solution.X[rows][:, free].cpu().numpy()
    if free and (found := entangled(X, solution.is_category[free].tolist())):
        warn(
            f"these inputs are strongly correlated with others: "
            f"{listed(names[solution.used[free[i]]] for i in found)}. Sobol indices vary each one "
            "independently, so they rest on combinations that the data lacks, and may mean little",
            CorrelationWarning,
        )
    elif any(law.is_bounded[: len(solution.selected)]):
        share = float(are_far(solution, law.at(_design(len(law.is_bounded), _FEWEST_ROWS))).double().mean())
        if share > _FAR_SHARE:
            warn(
                f"{share:.0%} of the region within bounds is far outside the training data, so the indices "
                "may be wrong",
                FarWarning,
            )
