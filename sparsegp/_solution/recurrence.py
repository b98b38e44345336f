"""The class of a row that recurs. Where a table's rows come in copies, so will new ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import gammaln
from torch import Tensor

from sparsegp._data.rows import row_hashes

# Of the log concentration's normal prior, without which a few copies that agree would prove that all do.
_PRIOR_SPREAD = 2
_MAX_MEASURED = 1000


class Urn:
    """Pólya's urn for each distinct row of ``X``: the model's probabilities, and then that row's ``labels``.

    Each row stands for some ``copies``. The model counts as ``concentration`` labels, which is the number at
    which the copies predict each other best. ``predict`` gives its log probabilities, a row for each class.
    """

    def __init__(
        self, X: Tensor, labels: Tensor, copies: Tensor, predict: Callable[[Tensor], Tensor]
    ) -> None:
        hashes, firsts, numbers = np.unique(_hash(X), return_index=True, return_inverse=True)
        self._rows, self._counts = pd.Index(hashes), np.zeros((len(hashes), int(labels.max()) + 1))
        np.add.at(self._counts, (numbers, labels.long().cpu().numpy()), copies.cpu().numpy())
        measured = np.flatnonzero(self._counts.sum(axis=1) > 1)[:_MAX_MEASURED]
        counts, model = self._counts[measured], _exp(predict(X[firsts[measured].tolist()]).mT.cpu().numpy())

        def loss(log_concentration: float) -> float:
            prior = np.exp(log_concentration) * model
            misfit = _log_rising(prior.sum(axis=1), counts.sum(axis=1)) - _log_rising(prior, counts)
            return misfit + (log_concentration / _PRIOR_SPREAD) ** 2 / 2

        self.concentration = float(np.exp(minimize_scalar(loss, bounds=(-10, 10)).x))

    def update(self, queries: Tensor, logs: np.ndarray) -> np.ndarray:
        """From the model's log probabilities (rows, classes) to the urn's. A new row keeps its own."""
        places, logs = self._rows.get_indexer(_hash(queries)), logs.copy()
        recurs = places >= 0
        drawn = self._counts[places[recurs]] + self.concentration * _exp(logs[recurs])
        logs[recurs] = np.log(drawn / drawn.sum(axis=1, keepdims=True))
        return logs


def _log_rising(start: np.ndarray, counts: np.ndarray) -> float:
    return float((gammaln(start + counts) - gammaln(start)).sum())


def _exp(logs: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(logs.clip(-600)))


def _hash(rows: Tensor) -> np.ndarray:
    """Training rows are kept to float32's precision."""
    return row_hashes(rows.float().cpu().numpy(), slice(None))
