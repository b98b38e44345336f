"""What the optimiser knows of an objective."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import sums_by_index


@dataclass(frozen=True)
class Layout:
    """The meaning of a parameter vector θ: entries of S first, then the covariance parameters."""

    row: Tensor
    """The row of S that each entry lies in. Rows are numbered on through several matrices."""
    column: Tensor
    """The column of each entry, numbered likewise."""
    unit: Tensor
    """For each entry, the size that makes its input's contribution to S x have unit spread."""
    lower: Tensor
    upper: Tensor
    """Bounds on all of θ. Equal bounds hold a parameter fixed."""
    signal: Tensor
    """Marks the kernel's other parameters. They wait while S = 0, where the best signal variance is none."""
    n_rows: int

    @property
    def n_entries(self) -> int:
        return len(self.row)

    def row_norms(self, entries: Tensor) -> Tensor:
        """For each entry, the Euclidean norm of ``entries`` over its row."""
        return sums_by_index(entries.square(), self.row, len(entries)).sqrt()[self.row]

    def to(self, device: torch.device) -> "Layout":
        tensors = (self.row, self.column, self.unit, self.lower, self.upper, self.signal)
        row, column, unit, lower, upper, signal = (tensor.to(device) for tensor in tensors)
        return Layout(row, column, unit, lower, upper, signal, self.n_rows)


@dataclass(frozen=True)
class Evaluation:
    """An objective at one point. ``value`` is infinite where it could not be computed."""

    theta: Tensor
    value: float
    gradient: Tensor
    curvature: Tensor | None = None
    """A positive semi-definite stand-in for the Hessian, among the coordinates that were asked for."""


class Objective(Protocol):
    layout: Layout
    judges_single_moves: bool
    """False where a move of S shows its worth only once the other parameters have followed it."""

    def values(self, thetas: Tensor) -> Tensor:
        """L at each row of ``thetas``, in float64; infinite where it cannot be computed."""

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        """L and its gradient, and if it is cheap the curvature among the sorted coordinates ``among``."""

    def axis_slopes(self, theta: Tensor) -> Tensor:
        """For each entry, how L changes as its input joins the distance along a new row: lowest is best.

        The gradient cannot say this, since it vanishes in a zero row.
        """


class HostEvaluation(NamedTuple):
    """An `Evaluation` on the host."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray | None = None

    def to(self, device: torch.device) -> Evaluation:
        theta, gradient = to_device(self.theta, device), to_device(self.gradient, device)
        curvature = None if self.curvature is None else to_device(self.curvature, device)
        return Evaluation(theta, self.value, gradient, curvature)


class HostObjective(ABC):
    """An `Objective` that keeps θ and all else that is small on the host, in NumPy.

    A call there costs far less than one of PyTorch's, and an evaluation waits for a GPU only once.
    """

    layout: Layout
    judges_single_moves = True

    @abstractmethod
    def evaluate_on_host(self, theta: np.ndarray, among: np.ndarray | None = None) -> HostEvaluation:
        """As `Objective.evaluate`."""

    @abstractmethod
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        """As `Objective.values`."""

    @abstractmethod
    def axis_slopes(self, theta: Tensor) -> Tensor:
        """As `Objective.axis_slopes`."""

    def rescale(self, here: HostEvaluation, among: np.ndarray) -> HostEvaluation:
        """Move ``here`` to the best multiple of its covariance, if that needs no further evaluation."""
        return here

    def estimate_losses(self, thetas: np.ndarray) -> np.ndarray:
        """`losses`, or something quicker that ranks points near the start about as well."""
        return self.losses(thetas)

    def sites_at(self, theta: np.ndarray) -> Tensor | None:
        """The sites of an evaluation that was made at ``theta``, if the likelihood has any."""
        return None

    def values(self, thetas: Tensor) -> Tensor:
        return to_device(self.losses(to_host(thetas)), thetas.device)

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        return self.evaluate_on_host(to_host(theta), None if among is None else to_host(among)).to(
            theta.device
        )


def evaluate_on_host(
    objective: Objective, theta: np.ndarray, among: np.ndarray | None = None
) -> HostEvaluation:
    """`HostObjective.evaluate_on_host` for any objective."""
    if isinstance(objective, HostObjective):
        return objective.evaluate_on_host(theta, among)
    device = objective.layout.lower.device
    found = objective.evaluate(to_device(theta, device), None if among is None else to_device(among, device))
    curvature = None if found.curvature is None else to_host(found.curvature)
    return HostEvaluation(theta, found.value, to_host(found.gradient), curvature)


@contextmanager
def overflow_allowed() -> Iterator[None]:
    """A wild trial is rejected by its value. As a decorator, NumPy 1's own `errstate` is not re-entrant."""
    with np.errstate(all="ignore"):
        yield


def to_device(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(array).to(device)


def to_device_together(arrays: list[np.ndarray], device: torch.device) -> list[Tensor]:
    """Arrays of one type, in one copy."""
    if device.type == "cpu":
        return [torch.from_numpy(array) for array in arrays]
    parts = to_device(np.concatenate([array.ravel() for array in arrays]), device).split(
        [a.size for a in arrays]
    )
    return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]


def to_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def generic_point(layout: Layout, origin: Tensor, length: float) -> Tensor:
    """A repeatable θ near ``origin`` with nothing special about it, where S x spreads over ``length``."""
    generator = torch.Generator().manual_seed(0)
    offsets = torch.randn(len(origin), generator=generator, dtype=torch.float64, device="cpu").to(origin)
    offsets[: layout.n_entries] *= length * layout.unit / layout.n_entries**0.5
    offsets[layout.n_entries :] *= 0.3
    return (origin + offsets).clamp(layout.lower, layout.upper)
