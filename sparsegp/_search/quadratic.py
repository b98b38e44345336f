"""What dropping or adding parameters would do, read off the information matrix without a refit."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.samples.base import Sample

# Without this the signal variance would grow for free to make up for any shrinking of S.
_SIGNAL_PRECISION = 4.0
# A share of a typical scale: small enough to change nothing, and large enough for float32 to see.
_PROBE = 1e-2


def _covariance(information: Tensor, n_entries: int) -> Tensor:
    """The damped inverse of an information matrix, in which the signal follows the entries."""
    ridge = 1e-5 * information.diagonal() + 1e-3
    ridge[n_entries:] += 0.1
    ridge[n_entries : n_entries + 1] += _SIGNAL_PRECISION
    return torch.linalg.inv_ex(information + torch.diag(ridge)).inverse


def _diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size).diagonal(dim1=0, dim2=2).permute(2, 0, 1)


class Wald:
    """A Gaussian picture of a fitted model, in which groups of ``size`` entries can be set to zero."""

    def __init__(self, model: Candidate, size: int) -> None:
        assert model.information is not None
        self._model, self._size = model, size
        self._start = torch.from_numpy(model.theta)
        self._theta = self._start[: len(model.information)]
        self._n_entries = len(model.columns) * model.column_size
        # Entries that are zero stay so.
        active = (self._theta != 0) | (
            torch.arange(len(self._theta), device=self._theta.device) >= self._n_entries
        )
        self._covariance = _covariance(model.information, self._n_entries) * active * active[:, None]
        self._jitter = 1e-14 * torch.eye(size, dtype=self._theta.dtype, device=self._theta.device)

    def statistics(self) -> list[float]:
        """The rise in 2 L from zeroing each group."""
        blocks = _diagonal_blocks(self._covariance[: self._n_entries, : self._n_entries], self._size)
        groups = self._theta[: self._n_entries].view(-1, self._size, 1)
        return (groups * torch.linalg.solve_ex(blocks + self._jitter, groups).result).sum(dim=(1, 2)).tolist()

    def statistics_alone(self) -> list[float]:
        """The same for the model as it was fitted, if no other parameter made up for the group."""
        assert self._model.information is not None
        n = self._n_entries
        groups = self._start[:n].view(-1, self._size, 1)
        blocks = _diagonal_blocks(self._model.information[:n, :n], self._size)
        return (groups * (blocks @ groups)).sum(dim=(1, 2)).tolist()

    def zero(self, group: int) -> None:
        """Set a group to zero, and let the other parameters make up for it."""
        span = slice(group * self._size, (group + 1) * self._size)
        gain = torch.linalg.solve_ex(
            self._covariance[span, span] + self._jitter, self._covariance[span]
        ).result.mT
        self._theta = self._theta - gain @ self._theta[span]
        self._covariance = self._covariance - gain @ self._covariance[span]

    def drop(self, group: int) -> Candidate:
        """The predicted model if ``group`` were zeroed as well."""
        twin = copy.copy(self)
        twin.zero(group)
        return twin.model()

    def model(self) -> Candidate:
        """The predicted model, as a start for a refit. The picture is trusted only so far."""
        start = self._start
        step = torch.cat([self._theta, start[len(self._theta) :]]) - start
        largest = torch.cat([step[self._n_entries :].abs(), step.new_full((1,), 0.5)]).max()
        return self._model.at((start + step / (2 * largest)).numpy())


class Addition(NamedTuple):
    gain: float
    """The fall in 2 L that a score test expects, or infinity where only a refit can tell."""
    column: int
    entries: Tensor


def score_columns(sample: Sample, model: Candidate, columns: list[int]) -> list[Addition]:
    """What adding each column alone would do, best first."""
    size, count, device, model = model.column_size, len(columns), model.S.device, model.on_host
    n_entries, typical = len(model.columns) * size, float(model.sizes.norm()) / len(model.columns) ** 0.5
    # The gradient vanishes in a zero row, so an axis is probed at a small scale.
    probes = model.S.new_full((size,), _PROBE * typical)
    probes[: 0 if model.axis_aligned else model.rank] = 0
    here = sample.evaluate(model.add_columns(columns, probes.repeat(count)))
    new = torch.zeros_like(slope := torch.from_numpy(here.gradient), dtype=torch.bool)
    new[n_entries : n_entries + count * size] = True
    if here.curvature is None:
        slopes = slope[new].view(count, size)
        steps = -0.1 * typical * torch.nn.functional.normalize(slopes)
        order = slopes.norm(dim=1).argsort(descending=True, stable=True).tolist()
        return [Addition(math.inf, columns[i], steps[i].to(device)) for i in order]
    curvature = torch.from_numpy(here.curvature)
    cross, own = curvature[new][:, ~new], curvature[new][:, new]
    follow = cross @ _covariance(curvature[~new][:, ~new], n_entries)
    gradient = (slope[new] - follow @ slope[~new]).view(count, size, 1)
    ridge = torch.diag_embed(1e-4 * own.diagonal().view(count, size) + 1e-12)
    blocks = _diagonal_blocks(own - follow @ cross.mT, size) + ridge
    rank = 0 if model.axis_aligned else model.rank
    dense = -torch.linalg.solve_ex(blocks[:, :rank, :rank], gradient[:, :rank]).result
    # L depends on the square of a scale or a weight, which cannot fall below zero. Each is tested alone.
    steps = (-gradient[:, rank:, 0] / blocks.diagonal(dim1=1, dim2=2)[:, rank:]).clamp_min(0)
    if model.warped:
        steps[:, -len(model.by_column)] = 0
    alone = torch.cat([-(dense * gradient[:, :rank]).sum(dim=1), -steps * gradient[:, rank:, 0]], dim=1)
    scales = (2 * probes[rank:] * steps).sqrt().clamp(probes[rank:], probes.new_ones(()))
    gains, entries = alone.amax(dim=1), torch.cat([dense[..., 0], scales], dim=1)
    additions = list(map(Addition, gains.nan_to_num(0.0).tolist(), columns, entries.to(device)))
    return sorted(additions, key=lambda addition: -addition.gain)
