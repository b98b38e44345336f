"""The probabilities of classes, and their gradients."""

import numpy as np
import torch
from torch import Tensor

from sparsegp._likelihoods import Classes
from sparsegp._posterior import is_exact
from sparsegp._solution.predictions import find_slopes
from sparsegp._solution.queries import Queries
from sparsegp._solution.solution import Solution


def predict_logs(queries: Queries, predictor: str) -> np.ndarray:
    """The log probabilities, of shape (rows, classes)."""
    parts = [_predict(queries.solution, inputs, predictor).mT.cpu() for _, inputs in queries.chunks()]
    return torch.cat(parts).numpy()


def differentiate(queries: Queries, predictor: str) -> np.ndarray:
    """The gradients of the probabilities, of shape (rows, classes, inputs)."""
    count = max(2, len(queries.solution.responses))
    slopes = [
        find_slopes(queries, lambda solution, x, i=i: _predict(solution, x, predictor)[i].exp())  # type: ignore[misc]
        for i in range(1, count)
    ]
    return np.stack([0.0 - sum(slopes), *slopes], axis=1)


def _predict(solution: Solution, inputs: Tensor, predictor: str) -> Tensor:
    assert isinstance(solution.likelihood, Classes)
    if predictor == "auto" and not is_exact(
        predictor, round(len(solution.X) * len(solution.responses) ** 0.5)
    ):
        predictor = "neighbours"  # Each class would keep a factor of its own.
    each = (own.predict(inputs, predictor, with_variance=True) for own in solution.responses)
    return solution.likelihood.log_probabilities(torch.stack([u.latent_mean / u.latent_std for u in each]))
