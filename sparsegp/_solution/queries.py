"""The rows to predict at, as the model sees them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sparsegp._posterior.process import FAR
from sparsegp._solution.solution import Solution

_QUERIES_AT_ONCE = 2**17


class Queries:
    """``X`` has all of the user's columns, encoded as numbers."""

    def __init__(self, solution: Solution, X: np.ndarray) -> None:
        self.solution, self.X = solution, X
        self._far, self._n_read = np.zeros(len(X), dtype=bool), 0

    def __len__(self) -> int:
        return len(self.X)

    def chunks(self, size: int = _QUERIES_AT_ONCE) -> Iterator[tuple[slice, Tensor]]:
        """The standardised inputs that are used, ``size`` rows at a time. Far rows are marked on the way."""
        solution, used = self.solution, self.solution.used
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            inputs = solution.standardise(solution.X.new_tensor(self.X[rows, used]))
            if solution.selected:
                self._far[rows] = are_far(self.solution, inputs).cpu().numpy()
            self._n_read = start + len(inputs)
            yield rows, inputs

    def whole(self) -> Tensor:
        """All rows as one chunk."""
        return next(self.chunks(len(self)))[1]

    def far(self) -> np.ndarray:
        """Whether each row is well outside the training rows, in a selected input or along a direction."""
        if self._n_read < len(self):
            for _ in self.chunks():
                pass
        return self._far


def are_far(solution: Solution, inputs: Tensor) -> Tensor:
    """`Queries.far`, for the standardised inputs that are used."""
    directions, low, high = solution.ranges
    inputs = inputs[:, : len(solution.selected)]
    values, margin = torch.cat([inputs, inputs @ directions.mT], dim=1), FAR * (high - low) + 1e-9
    # What came after the last date, or before the first, is unknown however near it is.
    margin[[i for i, column in enumerate(solution.selected) if column in solution.dates]] = 1e-6
    return ((values < low - margin) | (values > high + margin)).any(dim=1)
