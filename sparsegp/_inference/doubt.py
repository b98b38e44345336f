"""The fitted model without its trust in the selection, for differences between rows.

Each input gets a further broken line, whose prior follows how likely the input is and how much it does. A
contrast also frees the straight line along which it moves, so that neither shrinking nor rejecting those
inputs biases it. All this is kept as moments of the lines' coefficients, so a file can hold it without rows.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._inference.inclusion import Inclusion
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._objectives.base import to_host
from sparsegp._posterior.process import Process, whiten
from sparsegp._search.proposals.swaps import LOOK_ALIKE
from sparsegp._search.samples.base import MAX_EXACT_ROWS
from sparsegp._search.trend import trend_of
from sparsegp._solution.solution import Solution

# In standard deviations, where the lines bend and over what distance: sharper follows more, noise too.
_KINKS, _ROUNDING = (-0.8, 0.0, 0.8), 0.25
_MAX_KINKED = 64  # Inputs: time, against detail.
# The points at which the model's response to the lines is measured, beside two for each coefficient.
_PROBES = 200
# A kink's prior variance over that of its input's fitted effect, if the model has that as a line, and if its
# kernel could bend it already: coverage of bent effects, against width.
_BEND, _BEND_IN_KERNEL = 14.0, 0.3
# The prior variance of a free coefficient, where y has a variance of about 1.
_FREE = 1.0


class SelectionDoubt(NamedTuple):
    """Each array has a first dimension for the responses. The coefficients are those of `_evaluate_lines`."""

    columns: list[int]
    """The user's, beginning with the solution's own."""
    shifts: np.ndarray
    errors: np.ndarray
    """The mean and the covariance of what the further lines add to the fitted function."""
    leaks: np.ndarray
    """For each input's straight line, the coefficients of the part that all this would fail to follow."""
    gram: np.ndarray
    pulls: np.ndarray
    """Xᵀ K⁻¹ X and Xᵀ K⁻¹ y, where K has the further lines."""

    @classmethod
    def of(cls, inclusion: Inclusion) -> Self:
        around = inclusion.around
        chances = np.nan_to_num(inclusion.chances.probabilities[around.columns])
        parts = zip(*(_condition(around, own, chances) for own in around.solution.responses), strict=True)
        return cls(around.columns, *map(np.stack, parts))

    def measure(self, response: int, points: Tensor, weights: Tensor, steps: np.ndarray) -> np.ndarray:
        """What it adds to the mean and the variance of each row of ``weights`` times f at ``points``.

        The points are standardised. ``steps`` has, for each row, the direction whose line is free, or zeros.
        """
        shifts, errors, leaks, gram, pulls = (own[response] for own in self[1:])
        sums = to_host(weights @ _evaluate_lines(points, len(shifts)))
        steps = steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-12)
        missed = (sums @ leaks * steps).sum(axis=1)
        precisions = (steps @ gram * steps).sum(axis=1).clip(0) + 1 / _FREE
        variances = (sums @ errors * sums).sum(axis=1).clip(0) + missed**2 / precisions
        return np.stack([sums @ shifts + missed * (steps @ pulls) / precisions, variances])

    def measure_rows(self, response: int, points: Tensor) -> np.ndarray:
        """What it adds to the mean squared error of the fitted f at each of the standardised ``points``."""
        basis = to_host(_evaluate_lines(points, self.shifts.shape[1]))
        return np.asarray(
            (basis @ self.errors[response] * basis).sum(axis=1) + (basis @ self.shifts[response]) ** 2
        )


def _evaluate_lines(points: Tensor, size: int) -> Tensor:
    """A constant, the inputs, and their rounded distances from each kink: the first ``size`` of those."""
    parts = [
        torch.ones_like(points.sum(dim=-1, keepdim=True)),
        points,
        *(((points - k).square() + _ROUNDING**2).sqrt() for k in _KINKS),
    ]
    return torch.cat(parts, dim=-1)[..., :size]


def _condition(around: Neighbourhood, solution: Solution, chances: np.ndarray) -> tuple[np.ndarray, ...]:
    """The arrays of `SelectionDoubt` for the one response of ``solution``."""
    X, working, embedding = around.table.X, solution.likelihood.working.target, solution.embedding
    size, lines = 1 + X.shape[1] * (1 + len(_KINKS) * (X.shape[1] <= _MAX_KINKED)), slice(1, 1 + X.shape[1])
    keys, process = working.keys.clone(), embedding.process
    keys[:, WEIGHT] *= solution.repeats
    whole = torch.column_stack([_evaluate_lines(X, size), working.y - process.mean])
    products = _multiply(process, embedding.points(X, keys), whole, around.sample.chunks)
    gram, pulls = np.split(products[:-1] / solution.likelihood.calibration.inflation, [-1], axis=1)

    # A few rows show how the model follows each function, if they have the weight of all.
    rows = slice(None, None, step := math.ceil(len(X) / MAX_EXACT_ROWS))
    keys[:, WEIGHT] *= step
    probes, Z = _draw_probes(X, _PROBES + 2 * size), embedding.points(X[rows], keys[rows])
    followed = process.covariance(embedding.points(probes), Z) @ torch.cholesky_solve(
        whole[rows], process.factor(Z)
    )
    basis = _evaluate_lines(probes, size)
    ridge = torch.diag(X.new_full((size,), 0.01))  # An input of few values cannot tell its kinks apart.
    both = torch.column_stack([basis - followed[:, :-1], followed[:, -1]])
    leaks, fitted = np.split(
        to_host(torch.linalg.solve(basis.mT @ basis + ridge, basis.mT @ both)), [-1], axis=1
    )

    at_probes = to_host(basis)
    variances = _choose_priors(around, chances, gram, pulls[:, 0], at_probes, fitted[:, 0])
    root = _straighten(at_probes, X.shape[1]) * np.sqrt(variances)
    covariance = root @ np.linalg.inv(np.eye(size) + root.T @ gram @ root) @ root.T
    rest, mean = (np.eye(size) - covariance @ gram)[:, lines], covariance @ pulls[:, 0]
    return leaks @ mean, leaks @ covariance @ leaks.T, leaks @ rest, gram[lines] @ rest, pulls[:, 0] @ rest


def _straighten(basis: np.ndarray, count: int) -> np.ndarray:
    """The coefficients of each function, where a kink is less its input's line, so that it only bends."""
    centred, kinks = basis - basis.mean(axis=0), np.arange(1 + count, basis.shape[1])
    lines, matrix = 1 + (kinks - 1) % max(count, 1), np.eye(basis.shape[1])
    own = centred[:, lines]
    matrix[lines, kinks] = -(centred[:, kinks] * own).sum(axis=0) / (own**2).sum(axis=0).clip(1e-12)
    return matrix


def _choose_priors(
    around: Neighbourhood,
    chances: np.ndarray,
    gram: np.ndarray,
    pulls: np.ndarray,
    basis: np.ndarray,
    fitted: np.ndarray,
) -> np.ndarray:
    """The prior variance of each coefficient. ``fitted`` has those of the fitted function, on ``basis``."""
    if not (count := len(chances)):
        return np.full(1, _FREE)
    solution, positions, lines = around.solution, list(range(count)), slice(1, 1 + count)
    is_rejected = np.arange(count) >= len(solution.model.inputs)
    alone = 1 / gram.diagonal()[lines].clip(1 / _FREE)
    # A rejected input may have a line of its own, or the whole effect of one that it looks like.
    likeness = to_host(around.correlate(positions, positions).abs())
    likeness[covariates := [term.columns[0] for term in solution.covariates]] = 0  # Those stay in any case.
    taken = fitted[1:].reshape(-1, count) ** 2 @ (likeness**2 * (likeness >= LOOK_ALIKE))
    doubted, squares = chances * is_rejected, (pulls[lines] * alone) ** 2 + alone
    variances = doubted * (squares + taken)
    effects = (basis * fitted)[:, 1:].reshape(len(basis), -1, count).sum(axis=1).var(axis=0)
    bends, trend = np.zeros(count), trend_of(solution.model)
    bends[list(trend.columns if trend else ())] = _BEND
    bends[list(solution.model.columns)] = _BEND_IN_KERNEL
    variances[1:] += bends * effects
    # A rejected input may bend in so far as it is unlike the selected ones, though seldom several do.
    unlike = 1 - (likeness[~is_rejected] ** 2).max(axis=0, initial=0.0)
    variances[1:] += _BEND * doubted * squares * unlike / max(doubted.sum(), 1.0)
    variances[1:, covariates] = 0
    return np.asarray(np.r_[_FREE, variances.ravel()])


def _multiply(process: Process, Z: Tensor, columns: Tensor, chunks: list[Tensor]) -> np.ndarray:
    """The products in K⁻¹ among ``columns``, summed over blocks."""
    parts = (whiten(process.factor(Z[rows]), columns[rows]).flatten(0, 1) for rows in chunks)
    return to_host(torch.stack([part.mT @ part for part in parts]).sum(dim=0))


def _draw_probes(X: Tensor, count: int) -> Tensor:
    """The inputs vary independently, so that twins are told apart."""
    generator = torch.Generator().manual_seed(0)
    return X.gather(
        0, torch.randint(len(X), (count, X.shape[1]), generator=generator, device="cpu").to(X.device)
    )
