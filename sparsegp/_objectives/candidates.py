"""The fused likelihood of a candidate, as a function of its own `theta`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._objectives.base import Layout, Objective
from sparsegp._objectives.fused import FusedObjective, Workspace
from sparsegp._objectives.mapped import MappedObjective
from sparsegp._objectives.terms import TermOnRows

# In units of var(y). The cap on the signal closes the ridge along which S shrinks and the signal grows, where
# a refit only loses time. A smooth kernel has no such ridge, and needs a higher one for a noiseless function.
_SIGNAL_BOUNDS, _SMOOTH_SIGNAL_CAP = (1e-2, 1e2), 1e5
_NOISE_BOUNDS = (1e-6, 4.0)


class CandidateLikelihood:
    """For all candidates of one shape. ``inputs`` gives some columns of X, as a (blocks, n, columns) a chunk.

    The fused likelihood keeps the entries of S together. ``order`` is where it has each of `Candidate.theta`.
    """

    def __init__(
        self,
        model: Candidate,
        inputs: Callable[[Sequence[int]], list[Tensor]],
        marginals: Callable[[Sequence[int]], Marginals],
        targets: list[Tensor],
        keys: list[Tensor],
        n_rows: int,
        *,
        precise: bool,
        workspace: Workspace,
    ) -> None:
        row, column = model.entry_positions()
        k, m, device = len(model.columns), len(row), model.S.device
        end = m + model.noise_span.stop
        extras, hyper, terms = [], [torch.arange(m, end, device=device)], []
        X, bends = inputs(model.columns), []
        if model.warped:
            bends = [marginals(model.columns).evened(x) - x for x in X]
            extras.append(torch.arange(end, end := end + k, device=device))
        for term, columns, _, shared in model.fitted_terms:
            start = end
            if not term.columns:
                extras.append(torch.arange(end, end := end + k, device=device))
            hyper.append(torch.arange(end, end := end + len(shared), device=device))
            bases = [term.basis(x, marginals(columns)).flatten(-2) for x in inputs(columns)]
            terms.append(TermOnRows(term, bases, slice(start, end)))
        entries = torch.arange(m, device=device).view(k, model.column_size - len(extras))
        self.order = torch.cat([torch.column_stack([entries, *extras]).flatten(), *hyper])

        lower, upper = _bounds(model, n_rows)
        signal = self.order == m
        back = self.order.argsort()
        layout = Layout(row, column, lower.new_ones(m), lower[back], upper[back], signal[back], n_rows)
        self.fused = FusedObjective(
            list(zip(X, targets, strict=True)),
            layout,
            model.profile,
            mixed_precision=not precise,
            workspace=workspace,
            bends=bends,
            terms=terms,
            noise=model.noise,
            keys=keys,
        )
        self.objective: Objective = self.fused
        if extras:  # Each extra is a row of its own.
            size = k * model.column_size
            own_rows = model.rank + torch.arange(k * len(extras), device=device).view(k, -1)
            rows = torch.cat([row.view(k, -1), own_rows], dim=1).flatten()
            owners = torch.arange(size, device=device) // model.column_size
            layout = replace(
                layout,
                row=rows,
                column=owners,
                unit=lower.new_ones(size),
                lower=lower,
                upper=upper,
                signal=signal,
            )
            self.objective = MappedObjective(self.fused, lower, self.order, torch.ones_like(lower), layout)

    def fused_theta(self, model: Candidate) -> Tensor:
        theta = model.theta[self.order.argsort()]
        if not model.inputs:  # Its signal is zero, which the likelihood cannot divide by.
            theta[0] = self.fused.layout.lower[0]
        return theta


def _bounds(model: Candidate, n_rows: int) -> tuple[Tensor, Tensor]:
    """The lower and the upper bounds on `Candidate.theta`."""
    free = (-math.inf, math.inf)
    low, high = _SIGNAL_BOUNDS
    high = _SMOOTH_SIGNAL_CAP if model.profile.name in ("matern52", "rbf") else high
    # With no columns the kernel is a constant, and stands for the doubt in the mean. Without that, a trend in
    # more inputs than rows could lower L without end, by fitting the centred y with no noise.
    signal = (math.log(low), math.log(high)) if model.columns else (-math.log(n_rows),) * 2
    hyper = [
        signal,
        (math.log(_NOISE_BOUNDS[0]), math.log(_NOISE_BOUNDS[1])),
        *[free] * (1 + len(model.shape)),
        *model.noise.bounds,
    ]
    entries = [free] * model.column_size
    if model.warped:
        entries[-len(model.extras)] = (1e-6, 1.0)  # At exactly 0 it could not move again.
    bounds = entries * len(model.columns) + hyper + [pair for term in model.terms for pair in term.bounds]
    lower, upper = model.hyper.new_tensor(bounds).mT.contiguous()
    return lower, upper
