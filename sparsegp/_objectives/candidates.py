"""L for a candidate, as a function of its own `theta`."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import Block
from sparsegp._model.terms import Term
from sparsegp._objectives.base import HostEvaluation, HostObjective, Layout, to_host
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.terms import TermOnRows


class CandidateObjective(HostObjective):
    """Serves all candidates of one shape, whose parameters ``blocks`` declares. Its layout is on the host.

    ``make`` builds the likelihood's objective from the arguments of `FusedObjective` that concern X.
    ``inputs``, ``bends`` and ``bases`` each give a (blocks, n, ...) tensor a chunk, for some columns of X.
    """

    def __init__(
        self,
        model: Candidate,
        blocks: Sequence[Block],
        make: Callable[..., FusedObjective],
        inputs: Callable[[Sequence[int]], list[Tensor]],
        bends: Callable[[Sequence[int]], list[Tensor]],
        bases: Callable[[Term, Sequence[int]], list[Tensor]],
        n_rows: int,
    ) -> None:
        k, size = len(model.columns), model.entries_per_column
        m, end = k * size, k * size + model.parameters.size - sum(len(term.bounds) for term in model.terms)
        by_column, shared, terms = [], [np.arange(m, end)], []
        variances, weights = [m, m + 1], list[int]()
        if model.warped:
            by_column.append(np.arange(end, end := end + k))
        for term in model.terms:
            start = end
            if not term.columns:
                by_column.append(np.arange(end, end := end + k))
                weights += range(start, end)
            elif term.bounds:
                variances.append(end)
            shared.append(np.arange(end, end := end + len(term.bounds)))
            terms.append(TermOnRows(term, bases(term, term.columns or model.columns), slice(start, end)))
        # The fused objective keeps the entries of S together. It has each of `Candidate.theta` here.
        self._order = np.concatenate(
            [np.column_stack([np.arange(m).reshape(k, size), *by_column]).ravel(), *shared]
        )
        self._back = self._order.argsort()

        rows = np.arange(k)[:, None] if model.axis_aligned else np.tile(np.arange(size), (k, 1))
        own_rows = model.rank + np.arange(k * len(by_column)).reshape(k, len(by_column))  # Each is a row.
        bounds, signal = np.array([pair for block in blocks for pair in block.bounds]), self._order == m
        self.layout = _layout(np.hstack([rows, own_rows]), bounds, signal, n_rows)
        self.fused = make(
            inputs(model.columns),
            _layout(rows, bounds[self._back], signal[self._back], n_rows) if by_column else self.layout,
            model.profile,
            bends=bends(model.columns) if model.warped else [],
            terms=terms,
        )
        self._bounds, self._mean = bounds, self._back[m + 2]
        self._log_variances, self._weights = self._back[variances], self._back[weights]
        self._is_scalable = (
            self.fused.is_normal
            and all(term.has_log_variance for term in model.terms if term.columns)
            and bool(np.less(*bounds[self._log_variances].T).all())
        )

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return self.fused.losses(thetas[:, self._back])

    def evaluate_on_host(self, theta: np.ndarray, among: np.ndarray | None = None) -> HostEvaluation:
        if among is None or self.fused.layout is self.layout:
            inner = self.fused.evaluate_on_host(theta[self._back], among)
            return inner._replace(theta=theta, gradient=inner.gradient[self._order])
        wanted, back = np.unique(self._order[among], return_inverse=True)
        _, value, gradient, curvature = self.fused.evaluate_on_host(theta[self._back], wanted)
        return HostEvaluation(
            theta, value, gradient[self._order], None if curvature is None else curvature[back][:, back]
        )

    def rescale(self, here: HostEvaluation, among: np.ndarray) -> HostEvaluation:
        """At c K, the quadratic form and its slopes are 1 / c of those at K, and the traces are the same.

        The information holds the former's slopes, as its product with the direction that scales K.
        """
        theta, value, gradient, curvature = here
        if not self._is_scalable or curvature is None or not math.isfinite(value):
            return here
        along, n_rows = np.zeros_like(theta), self.layout.n_rows
        along[self._log_variances], along[self._weights] = 1.0, theta[self._weights] / 2
        quadratic = n_rows - 2 * float(gradient @ along)
        if not quadratic > 0 or np.count_nonzero(along[among]) < np.count_nonzero(along):
            return here
        room = self._bounds[self._log_variances] - theta[self._log_variances, None]
        log_factor = min(max(math.log(quadratic / n_rows), room[:, 0].max()), room[:, 1].min())
        factor, stretch = math.exp(log_factor), np.ones_like(theta)
        stretch[self._weights] = math.sqrt(factor)
        theta, gradient = theta * stretch, gradient.copy()
        theta[self._log_variances] += log_factor
        gradient[among] += (1 - 1 / factor) * (curvature * along[among]).sum(axis=1)
        gradient[self._mean] /= factor
        return HostEvaluation(
            theta.clip(*self._bounds.T),
            value + (quadratic / factor - quadratic + n_rows * log_factor) / 2,
            gradient / stretch,
            curvature / (factor * stretch[among] * stretch[among, None]),
        )

    def estimate_losses(self, thetas: np.ndarray) -> np.ndarray:
        return self.fused.estimate_losses(thetas[:, self._back])

    def sites_at(self, theta: np.ndarray) -> Tensor | None:
        return self.fused.sites_at(theta[self._back])

    def axis_slopes(self, theta: Tensor) -> Tensor:
        """For a model with no blocks by column."""
        return self.fused.axis_slopes(theta)

    def fused_theta(self, model: Candidate) -> np.ndarray:
        """The parameters of ``model`` in the order of ``fused``."""
        theta = to_host(model.on_host.theta)[self._back]
        if not model.columns:  # The sample sets its signal. The objective cannot divide by one of zero.
            theta[0] = self.layout.lower[0]
        return theta


def _layout(rows: np.ndarray, bounds: np.ndarray, signal: np.ndarray, n_rows: int) -> Layout:
    """``rows`` has, for each column, the row of each of its entries."""
    columns = np.arange(len(rows)).repeat(rows.shape[1])
    arrays = rows.ravel(), columns, np.ones(rows.size), bounds[:, 0].copy(), bounds[:, 1].copy(), signal
    row, column, unit, lower, upper, is_signal = map(torch.from_numpy, arrays)
    return Layout(row, column, unit, lower, upper, is_signal, n_rows)
