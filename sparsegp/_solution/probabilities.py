"""The probabilities of classes, and their gradients."""

import numpy as np

from sparsegp._solution.predictions import find_slopes
from sparsegp._solution.queries import Queries


def predict_logs(queries: Queries, predictor: str) -> np.ndarray:
    """Log probabilities, of shape (rows, classes)."""
    parts = (queries.solution.predict_classes(inputs, predictor) for _, inputs in queries.chunks())
    return np.concatenate([logs.mT.cpu().numpy() for logs in parts])


def differentiate(queries: Queries, predictor: str) -> np.ndarray:
    """The gradients of the probabilities, of shape (rows, classes, inputs)."""
    count = len(queries.solution.likelihood.class_shares)
    slopes = [
        find_slopes(queries, lambda solution, x, i=i: solution.predict_classes(x, predictor)[i].exp())  # type: ignore[misc]
        for i in range(1, count)
    ]
    return np.stack([0.0 - sum(slopes), *slopes], axis=1)
