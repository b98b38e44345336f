"""One projection in a user's own model, with the rest of that model around it."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import Parameters
from sparsegp._model.profiles import PROFILES
from sparsegp._objectives.base import Layout, Objective
from sparsegp._objectives.mapped import MappedObjective
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._optim.descent import descend
from sparsegp._search.samples.base import Sample

# Without an information matrix, a refit needs this many times the iterations, and as much less tolerance, for
# its L to be compared with another's. Variational parameters, which converge slowly, need the second figure.
_PATIENCE, _VARIATIONAL_PATIENCE = 10, 100


class ModelSample(Sample):
    """Member ``member`` of the batch of ``parameters.kernels[kernel]``. Other projections stay at ``theta``.

    A candidate's S is for standardised inputs and a unit lengthscale. Its one block, "raw", holds the
    model's other raw parameters, less those of other members. ``without_signal`` is a θ that suits S = 0.
    """

    def __init__(
        self,
        objective: Objective,
        parameters: ModelParameters,
        theta: Tensor,
        without_signal: Tensor,
        kernel: int,
        member: int,
    ) -> None:
        self._objective, self.kernel, layout = objective, parameters.kernels[kernel], objective.layout
        self.judges_single_moves, self.max_rank = objective.judges_single_moves, self.kernel.rank
        n_members = self.kernel.S.shape[:-2].numel()
        self.n_rows = max(2, layout.n_rows // n_members)

        positions = torch.arange(len(theta), device=theta.device).split(
            [t.numel() for t in parameters.tensors]
        )
        self._entries = positions[kernel].view(n_members, self.kernel.rank, -1)[member]
        self.unit = layout.unit[self._entries[0]]
        self._scale = self.unit * _lengthscales(self.kernel.base_kernel, n_members, member).to(theta)
        self._scale = self._scale.expand_as(self._entries)
        self.pool = (layout.lower < layout.upper)[self._entries].any(dim=0).nonzero()[:, 0].tolist()

        batch, others = self.kernel.S.shape[:-2], [positions[0][:0]]
        for tensor, own in list(zip(parameters.tensors, positions, strict=True))[len(parameters.kernels) :]:
            others.append(own.view(n_members, -1)[member] if tensor.shape[: len(batch)] == batch else own)
        raw = torch.cat(others)
        self._raw = raw[(~layout.signal[raw]).long().argsort(stable=True)]  # As in a table: signal first.

        self._rest = theta.index_fill(0, self._entries.flatten(), 0.0)
        self._informed = objective.evaluate(theta, self._entries[0, :1]).curvature is not None
        self._patience = _PATIENCE if self.judges_single_moves else _VARIATIONAL_PATIENCE
        # At S = 0 the kernel is a constant, for which the empty model should not have to pay.
        thetas = [theta, without_signal]
        self.empty = self._fit_empty(
            thetas + [parameters.with_variances(t, self.kernel, 1e-12) for t in thetas]
        )

    def candidate(self, theta: Tensor) -> Candidate:
        """The projection at ``theta`` as a dense start, without its zero rows and columns."""
        S = theta[self._entries] / self._scale
        columns = S.any(dim=0).nonzero()[:, 0]
        S = S[S.any(dim=1)][:, columns]
        start = self.empty.replace(
            columns=tuple(columns.tolist()), parameters=_as_parameters(theta[self._raw])
        ).to_dense(S)
        return start.truncate(len(columns)) if len(S) > len(columns) else start

    def adopt(self, model: Candidate, thetas: list[Tensor]) -> Candidate:
        """Another sample's S, with the other parameters of whichever of ``thetas`` suits it best."""
        model = model.to(thetas[0].device)
        starts = [
            model.replace(parameters=_as_parameters(theta[self._raw]), profile=self.empty.profile)
            for theta in thetas
        ]
        return starts[int(self.losses(starts).argmin())]

    def theta(self, model: Candidate) -> Tensor:
        """All of the user's parameters, with ``model`` in its place and spare rows at zero."""
        layout = self._objective.layout
        return self.objective(model).whole(model.theta).clamp(layout.lower, layout.upper)

    def objective(
        self, candidate: Candidate, *, precise: bool = False, min_noise: float = 0.0
    ) -> MappedObjective:
        """The precision and the noise are the model's own affair, so those arguments do not apply."""
        row, column = candidate.entry_positions()
        at = row, row.new_tensor(candidate.columns)[column]
        positions = torch.cat([self._entries[at], self._raw])
        scale = torch.cat([self._scale[at], self._scale.new_ones(len(self._raw))])
        whole = self._objective.layout
        lower, upper = whole.lower[positions] / scale, whole.upper[positions] / scale
        layout = Layout(
            row, column, scale.new_ones(len(row)), lower, upper, whole.signal[positions], self.n_rows
        )
        return MappedObjective(self._objective, self._rest, positions, scale, layout)

    def axis_slopes(self, model: Candidate) -> Tensor:
        """For each of the model's columns, how L changes as it joins the distance on an axis of its own."""
        return self.objective(model).axis_slopes(model.theta)[:: model.column_size]

    def further_direction(self, model: Candidate) -> Tensor:
        slopes = self.axis_slopes(model)
        return torch.zeros_like(slopes).index_fill_(0, slopes.argmin(), 1.0)

    def _descend(self, objective: Objective, start: Candidate, **limits: Any) -> Candidate:
        if self._informed:
            return super()._descend(objective, start, **limits)
        tolerance, iterations = limits["tolerance"] / self._patience, limits["max_iterations"] * _PATIENCE
        fitted = super()._descend(objective, start, tolerance=tolerance, max_iterations=iterations)
        return replace(fitted, information=self._measure_information(fitted).cpu())

    def _measure_information(self, model: Candidate) -> Tensor:
        """The curvature among the entries of S, by differences of the gradient."""
        objective, theta = self.objective(model), model.theta
        m = objective.layout.n_entries
        steps = 1e-2 * objective.layout.row_norms(theta[:m]).clamp_min(1e-3)
        gradient, rows = objective.evaluate(theta).gradient[:m], theta.new_zeros(m, m)
        for i in theta[:m].nonzero()[:, 0].tolist():
            moved = theta.clone()
            moved[i] += steps[i]
            rows[i] = (objective.evaluate(moved).gradient[:m] - gradient) / steps[i] * (theta[:m] != 0)
        values, vectors = torch.linalg.eigh((rows + rows.mT).nan_to_num(0.0, 0.0, 0.0) / 2)
        return vectors * values.clamp_min(0) @ vectors.mT

    def _fit_empty(self, thetas: list[Tensor]) -> Candidate:
        raws = torch.stack([theta[self._raw] for theta in thetas])
        empty = Candidate(
            (), raws.new_zeros(0, 0), _as_parameters(raws[0]), PROFILES["matern32"], axis_aligned=True
        )
        objective = self.objective(empty)
        start, layout = raws[objective.values(raws).argmin()], objective.layout
        # Other kernels of a sum must not wait for this one.
        objective.layout = replace(layout, lower=layout.lower.minimum(start), signal=layout.signal & False)
        found = descend(objective, start, tolerance=0.1 / self._patience, max_iterations=20 * _PATIENCE)
        return replace(empty.at(found.theta), loss=found.value)


def _as_parameters(raw: Tensor) -> Parameters:
    return Parameters(raw, {"raw": slice(0, len(raw))})


def _lengthscales(base_kernel: torch.nn.Module, n_members: int, member: int) -> Tensor:
    """The base kernel's lengthscale for each row of S, or for all, as a column."""
    owner = next((m for m in base_kernel.modules() if getattr(m, "has_lengthscale", False)), None)
    if owner is None:
        return torch.ones(1, 1, device="cpu")
    by_member = cast(Tensor, owner.lengthscale).detach().flatten(0, -2)
    row = by_member[member if len(by_member) == n_members else 0]
    return row[:, None] if owner is base_kernel and owner.active_dims is None else row.mean().view(1, 1)
