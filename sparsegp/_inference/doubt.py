"""What the models that were not chosen add to the mean squared error of the fitted function.

It is kept for a sum of broken lines, one in each input. That needs no training rows, so a file can hold it.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._inference.inclusion import Inclusion
from sparsegp._inference.lines import fit_centre, outer
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._posterior.process import Embedding
from sparsegp._search.samples.base import MAX_EXACT_ROWS

# Where the lines break, in standard deviations, and the most inputs whose lines do: time, against detail.
_KINKS, _MAX_KINKED = (-0.8, 0.0, 0.8), 64
# The points at which the models are compared, beside two for each coefficient of the lines.
_PROBES = 200
# A model that is less probable than this is not worth a factorisation.
_NEGLIGIBLE = 0.002


class SelectionDoubt(NamedTuple):
    """``errors`` has, for each response, the mean squared errors of the lines' coefficients as a matrix."""

    columns: list[int]
    """The user's, beginning with the solution's own."""
    errors: np.ndarray

    @classmethod
    def of(cls, inclusion: Inclusion) -> Self:
        X, generator = inclusion.around.table.X, torch.Generator().manual_seed(0)
        size = 1 + X.shape[1] * (1 + len(_KINKS) * (X.shape[1] <= _MAX_KINKED))
        # The inputs vary independently, so that twins are told apart.
        rows = torch.randint(len(X), (_PROBES + 2 * size, X.shape[1]), generator=generator, device="cpu")
        basis = _evaluate_lines(points := X.gather(0, rows.to(X.device)), size)
        ridge = torch.diag(X.new_full((size,), 0.01))  # An input of few values cannot tell its kinks apart.
        fit_lines = torch.linalg.solve(basis.mT @ basis + ridge, basis.mT)
        responses = range(len(inclusion.around.solution.responses))
        errors = [_measure_errors(inclusion, response, points, fit_lines) for response in responses]
        return cls(inclusion.around.columns, np.stack(errors))

    def measure(self, response: int, points: Tensor, weights: Tensor) -> np.ndarray:
        """What it adds to the variance of each row of ``weights`` times f at the standardised ``points``."""
        sums = to_host(weights @ _evaluate_lines(points, self.errors.shape[1]))
        return np.asarray((sums @ self.errors[response] * sums).sum(axis=1).clip(0))


def _evaluate_lines(points: Tensor, size: int) -> Tensor:
    """A constant, the inputs, and their distances from each kink: the first ``size`` of those."""
    parts = [points.new_ones(len(points), 1), points, *((points - kink).abs() for kink in _KINKS)]
    return torch.cat(parts, dim=1)[:, :size]


def _measure_errors(inclusion: Inclusion, response: int, points: Tensor, weights: Tensor) -> np.ndarray:
    """What the other models add to the matrix of mean squared errors of ``weights`` times f(``points``)."""
    around, lines, errors = inclusion.around, inclusion.lines, np.zeros((len(weights), len(weights)))
    if lines is None:
        return errors
    centre = _Conditioned(around, around.centre, response, points, weights)
    for share, model in inclusion.models:
        if share > _NEGLIGIBLE:
            other = _Conditioned(around, model, response, points, weights)
            errors += share * (outer(other.mean - centre.mean) + other.covariance - centre.covariance)
    if not (columns := list(lines.term.columns)):
        return errors
    if inclusion.chain is None:  # A fit puts a doubtful input's scale at zero, which hides the doubt in it.
        estimates, variances = (part[response] for part in lines.fit_alone())
        shares = inclusion.chances.probabilities[[around.columns[j] for j in columns]]
        of_lines = np.diag(shares * (estimates**2 + np.minimum(variances, 1.0)))
    else:
        centre = _Conditioned(around, lines.base, response, points, weights)
        of_lines = measure_line_doubt(inclusion)[response]
    marginals = around.sample.marginals(columns)
    at_points, at_rows = (lines.term.basis(X[:, columns], marginals)[..., 0] for X in (points, centre.X))
    # The part of each line that the rest of the model would not make up for.
    own = to_host(weights @ at_points - centre.smoother @ at_rows)
    return np.asarray(errors + own @ of_lines @ own.T)


def measure_line_doubt(inclusion: Inclusion) -> np.ndarray:
    """What the other sets of lines add to the matrix of mean squared errors of the centre's weights."""
    assert inclusion.lines is not None and inclusion.chain is not None
    centre, whole = fit_centre(inclusion.lines), inclusion.chain.weights
    return np.asarray(whole.covariance + outer(whole.mean - centre.mean) - centre.covariance)


class _Conditioned:
    """One model's posterior of ``weights`` times f(``points``), given few enough rows to be quick."""

    def __init__(
        self, around: Neighbourhood, model: Candidate, response: int, points: Tensor, weights: Tensor
    ) -> None:
        solution, (likelihood, model) = around.solution, around.split(model)[response]
        rows = slice(None, None, math.ceil(len(solution.X) / MAX_EXACT_ROWS))
        self.X, y, keys = (
            around.table.X[rows],
            likelihood.target.y[rows],
            likelihood.target.keys[rows].clone(),
        )
        keys[:, WEIGHT] *= solution.repeats[rows]
        model = model.adjust_for(solution.covariates).to(points.device)
        marginals = around.sample.marginals(range(len(around.columns)))
        embedding = Embedding(Average(model), marginals, likelihood.noise)
        process, Z, z = embedding.process, embedding.points(self.X, keys), embedding.points(points)
        cross = weights @ process.covariance(z, Z)
        self.smoother = torch.cholesky_solve(cross.mT, process.factor(Z)).mT
        self.mean = to_host(self.smoother @ (y - process.mean) + process.mean * weights.sum(dim=1))
        self.covariance = to_host(weights @ process.among(z) @ weights.mT - self.smoother @ cross.mT)
