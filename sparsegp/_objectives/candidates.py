"""The fused likelihood of a candidate, as a function of its own `theta`."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Term
from sparsegp._objectives.base import HostEvaluation, HostObjective, Layout
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.terms import TermOnRows
from sparsegp._objectives.workspace import Workspace

# In units of var(y). The cap on the signal closes the ridge along which S shrinks and the signal grows, where
# a refit only loses time. A smooth kernel has no such ridge, and needs a higher one for a noiseless function.
_SIGNAL_BOUNDS, _SMOOTH_SIGNAL_CAP = (1e-2, 1e2), 1e5
_NOISE_BOUNDS = (1e-6, 4.0)


class CandidateLikelihood(HostObjective):
    """For all candidates of one shape. Its layout is on the host.

    ``inputs``, ``bends`` and ``bases`` each give a (blocks, n, ...) tensor a chunk, for some columns of X.
    """

    def __init__(
        self,
        model: Candidate,
        inputs: Callable[[Sequence[int]], list[Tensor]],
        bends: Callable[[Sequence[int]], list[Tensor]],
        bases: Callable[[Term, Sequence[int]], list[Tensor]],
        targets: list[Tensor],
        keys: list[Tensor],
        n_rows: int,
        *,
        precise: bool,
        workspace: Workspace,
    ) -> None:
        k, size = len(model.columns), model.column_size - len(model.extras)
        m, end = k * size, k * size + model.noise_span.stop
        extras, hyper, terms = [], [np.arange(m, end)], []
        if model.warped:
            extras.append(np.arange(end, end := end + k))
        for term in model.terms:
            start = end
            if not term.columns:
                extras.append(np.arange(end, end := end + k))
            hyper.append(np.arange(end, end := end + len(term.bounds)))
            terms.append(TermOnRows(term, bases(term, term.columns or model.columns), slice(start, end)))
        # The fused likelihood keeps the entries of S together. It has each of `Candidate.theta` here.
        self._order = np.concatenate(
            [np.column_stack([np.arange(m).reshape(k, size), *extras]).ravel(), *hyper]
        )
        self._back = self._order.argsort()

        rows = np.arange(k)[:, None] if model.axis_aligned else np.tile(np.arange(size), (k, 1))
        own_rows = model.rank + np.arange(k * len(extras)).reshape(k, len(extras))  # Each extra is a row.
        bounds, signal = _bounds(model, n_rows), self._order == m
        self.layout = _layout(np.hstack([rows, own_rows]), bounds, signal, n_rows)
        self.fused = FusedObjective(
            list(zip(inputs(model.columns), targets, strict=True)),
            _layout(rows, bounds[self._back], signal[self._back], n_rows) if extras else self.layout,
            model.profile,
            mixed_precision=not precise,
            workspace=workspace,
            bends=bends(model.columns) if model.warped else [],
            terms=terms,
            noise=model.noise,
            keys=keys,
        )

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return self.fused.losses(thetas[:, self._back])

    def evaluate_on_host(
        self, theta: np.ndarray, among: np.ndarray | None = None, ceiling: float = math.inf
    ) -> HostEvaluation:
        if among is None or self.fused.layout is self.layout:
            inner = self.fused.evaluate_on_host(theta[self._back], among, ceiling)
            return inner._replace(theta=theta, gradient=inner.gradient[self._order])
        wanted, back = np.unique(self._order[among], return_inverse=True)
        _, value, gradient, curvature = self.fused.evaluate_on_host(theta[self._back], wanted, ceiling)
        return HostEvaluation(
            theta, value, gradient[self._order], None if curvature is None else curvature[back][:, back]
        )

    def axis_slopes(self, theta: Tensor) -> Tensor:
        """For a model without extras."""
        return self.fused.axis_slopes(theta)

    def fused_theta(self, model: Candidate) -> Tensor:
        theta = model.on_host.theta[torch.from_numpy(self._back)]
        if not model.inputs:  # Its signal is zero, which the likelihood cannot divide by.
            theta[0] = self.layout.lower[0]
        return theta


def _layout(rows: np.ndarray, bounds: np.ndarray, signal: np.ndarray, n_rows: int) -> Layout:
    """``rows`` has, for each column, the row of each of its entries."""
    columns = np.arange(len(rows)).repeat(rows.shape[1])
    arrays = rows.ravel(), columns, np.ones(rows.size), bounds[:, 0].copy(), bounds[:, 1].copy(), signal
    row, column, unit, lower, upper, is_signal = map(torch.from_numpy, arrays)
    return Layout(row, column, unit, lower, upper, is_signal, n_rows)


def _bounds(model: Candidate, n_rows: int) -> np.ndarray:
    """A row for each of `Candidate.theta`: its lower and its upper bound."""
    free = (-math.inf, math.inf)
    low, high = _SIGNAL_BOUNDS
    high = _SMOOTH_SIGNAL_CAP if model.profile.name in ("matern52", "rbf") else high
    # With no columns the kernel is a constant, and stands for the doubt in the mean. Without that, a trend in
    # more inputs than rows could lower L without end, by fitting the centred y with no noise.
    signal = (math.log(low), math.log(high)) if model.columns else (-math.log(n_rows),) * 2
    hyper = [
        signal,
        (math.log(_NOISE_BOUNDS[0]), math.log(_NOISE_BOUNDS[1])),
        *[free] * (1 + len(model.profile.start)),
        *model.noise.bounds,
    ]
    entries = [free] * model.column_size
    if model.warped:
        entries[-len(model.extras)] = (1e-6, 1.0)  # At exactly 0 it could not move again.
    bounds = entries * len(model.columns) + hyper + [pair for term in model.terms for pair in term.bounds]
    return np.array(bounds)
