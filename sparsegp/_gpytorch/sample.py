"""One projection in a user's own model, with the rest of that model around it."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sparsegp._gpytorch.mapped import MappedObjective
from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import Parameters
from sparsegp._model.profiles import PROFILES
from sparsegp._objectives.base import Layout, Objective, to_host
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
        theta: np.ndarray,
        without_signal: np.ndarray,
        kernel: int,
        member: int,
    ) -> None:
        self._objective, self.kernel, layout = objective, parameters.kernels[kernel], objective.layout
        self.judges_single_moves, self.max_rank = objective.judges_single_moves, self.kernel.rank
        n_members = self.kernel.S.shape[:-2].numel()
        self.n_rows = max(2, layout.n_rows // n_members)

        positions = np.split(np.arange(len(theta)), np.cumsum([t.numel() for t in parameters.tensors])[:-1])
        self._entries = positions[kernel].reshape(n_members, self.kernel.rank, -1)[member]
        unit = layout.unit[self._entries]
        self.unit = self.kernel.S.new_tensor(unit[0], dtype=torch.float64)
        self._scale = unit * measure_lengthscales(self.kernel.base_kernel, n_members, member)
        self.pool = np.flatnonzero((layout.lower < layout.upper)[self._entries].any(axis=0)).tolist()

        batch, others = self.kernel.S.shape[:-2], [positions[0][:0]]
        for tensor, own in list(zip(parameters.tensors, positions, strict=True))[len(parameters.kernels) :]:
            others.append(own.reshape(n_members, -1)[member] if tensor.shape[: len(batch)] == batch else own)
        raw = np.concatenate(others)
        self._raw = raw[np.argsort(~layout.signal[raw], kind="stable")]  # As in a table: signal first.

        self._rest = theta.copy()
        self._rest[self._entries] = 0.0
        self._informed = objective.evaluate(theta, self._entries[0, :1]).curvature is not None
        self._patience = _PATIENCE if self.judges_single_moves else _VARIATIONAL_PATIENCE
        # At S = 0 the kernel is a constant, for which the empty model should not have to pay.
        thetas = [theta, without_signal]
        self.empty = self._fit_empty(
            thetas + [parameters.with_variances(t, self.kernel, 1e-12) for t in thetas]
        )

    def candidate(self, theta: np.ndarray) -> Candidate:
        """The projection at ``theta`` as a dense start, without its zero rows and columns."""
        S = torch.from_numpy(theta[self._entries] / self._scale)
        columns = S.any(dim=0).nonzero()[:, 0]
        S = S[S.any(dim=1)][:, columns]
        start = self.empty.replace(
            columns=tuple(columns.tolist()), parameters=_as_parameters(theta[self._raw])
        ).to_dense(S)
        return start.truncate(len(columns)) if len(S) > len(columns) else start

    def start_at(self, S: Tensor) -> Candidate:
        """``S`` is for all the standardised inputs."""
        columns = [j for j in self.pool if S[:, j].any()]
        return self.empty.replace(columns=tuple(columns), S=S[: len(columns), columns], axis_aligned=False)

    def adopt(self, models: list[Candidate], thetas: list[np.ndarray]) -> Candidate:
        """The best pair of an S from ``models``, which have one shape, and the rest from ``thetas``."""
        starts = [
            model.replace(parameters=_as_parameters(theta[self._raw]), profile=self.empty.profile)
            for model in models
            for theta in thetas
        ]
        return starts[int(self.losses(starts).argmin())]

    def theta(self, model: Candidate) -> np.ndarray:
        """All of the user's parameters, with ``model`` in its place and spare rows at zero."""
        layout = self._objective.layout
        return np.asarray(self.objective(model).whole(model.theta).clip(layout.lower, layout.upper))

    def objective(
        self, candidate: Candidate, *, precise: bool = False, min_noise: float = 0.0
    ) -> MappedObjective:
        """The precision and the noise are the model's own affair, so those arguments do not apply."""
        row, column = candidate.entry_positions()
        at = row, np.array(candidate.columns, int)[column]
        positions, scale = (
            np.r_[self._entries[at], self._raw],
            np.r_[self._scale[at], np.ones(len(self._raw))],
        )
        whole = self._objective.layout
        lower, upper = whole.lower[positions] / scale, whole.upper[positions] / scale
        layout = Layout(row, column, np.ones(len(row)), lower, upper, whole.signal[positions], self.n_rows)
        return MappedObjective(self._objective, self._rest, positions, scale, layout)

    def axis_slopes(self, model: Candidate) -> Tensor:
        """For each of the model's columns, how L changes as it joins the distance on an axis of its own."""
        return torch.from_numpy(self.objective(model).axis_slopes(model.theta)[:: model.column_size])

    def further_direction(self, model: Candidate) -> Tensor:
        slopes = self.axis_slopes(model)
        return torch.zeros_like(slopes).index_fill_(0, slopes.argmin(), 1.0)

    def _descend(self, objective: Objective, start: Candidate, **limits: Any) -> Candidate:
        if self._informed:
            return super()._descend(objective, start, **limits)
        tolerance, iterations = limits["tolerance"] / self._patience, limits["max_iterations"] * _PATIENCE
        fitted = super()._descend(objective, start, tolerance=tolerance, max_iterations=iterations)
        return replace(fitted, information=self._measure_information(fitted))

    def _measure_information(self, model: Candidate) -> Tensor:
        """The curvature among the entries of S, by differences of the gradient."""
        objective, theta = self.objective(model), model.theta
        m = objective.layout.n_entries
        steps = 1e-2 * objective.layout.row_norms(theta[:m]).clip(1e-3)
        gradient, rows = objective.evaluate(theta).gradient[:m], np.zeros((m, m))
        for i in np.flatnonzero(theta[:m]):
            moved = theta.copy()
            moved[i] += steps[i]
            rows[i] = (objective.evaluate(moved).gradient[:m] - gradient) / steps[i] * (theta[:m] != 0)
        values, vectors = torch.linalg.eigh(torch.from_numpy(rows + rows.T).nan_to_num(0.0, 0.0, 0.0) / 2)
        return vectors * values.clamp_min(0) @ vectors.mT

    def _fit_empty(self, thetas: list[np.ndarray]) -> Candidate:
        raws, S = np.stack([theta[self._raw] for theta in thetas]), torch.from_numpy(np.zeros((0, 0)))
        empty = Candidate((), S, _as_parameters(raws[0]), PROFILES["matern32"], axis_aligned=True)
        objective = self.objective(empty)
        start, layout = raws[objective.losses(raws).argmin()], objective.layout
        # Other kernels of a sum must not wait for this one.
        objective.layout = replace(
            layout, lower=np.minimum(layout.lower, start), signal=layout.signal & False
        )
        found = descend(objective, start, tolerance=0.1 / self._patience, max_iterations=20 * _PATIENCE)
        return replace(empty.at(found.theta), loss=found.value)


def _as_parameters(raw: np.ndarray) -> Parameters:
    return Parameters(torch.from_numpy(raw), {"raw": slice(0, len(raw))})


def measure_lengthscales(base_kernel: torch.nn.Module, n_members: int, member: int) -> np.ndarray:
    """The base kernel's lengthscale for each row of S, or for all, as a column."""
    owner = next((m for m in base_kernel.modules() if getattr(m, "has_lengthscale", False)), None)
    if owner is None:
        return np.ones((1, 1))
    by_member = to_host(cast(Tensor, owner.lengthscale).double().flatten(0, -2))
    row = by_member[member if len(by_member) == n_members else 0]
    return (
        row[:, None] if owner is base_kernel and owner.active_dims is None else row.mean(keepdims=True)[None]
    )
