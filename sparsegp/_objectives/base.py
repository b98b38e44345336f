"""What the optimiser knows of an objective.

θ and all else that is small stay on the host, in NumPy. A call there costs far less than one of PyTorch's,
and an evaluation waits for a GPU only once.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """The meaning of a parameter vector θ: entries of S first, then the covariance parameters."""

    row: np.ndarray
    """The row of S that each entry lies in. Rows are numbered on through several matrices."""
    column: np.ndarray
    """The column of each entry, numbered likewise."""
    unit: np.ndarray
    """For each entry, the size that makes its input's contribution to S x have unit spread."""
    lower: np.ndarray
    upper: np.ndarray
    """Bounds on all of θ. Equal bounds hold a parameter fixed."""
    signal: np.ndarray
    """Marks the kernel's other parameters. They wait while S = 0, where the best signal variance is none."""
    n_rows: int

    @property
    def n_entries(self) -> int:
        return len(self.row)

    def row_norms(self, entries: np.ndarray) -> np.ndarray:
        """For each entry, the Euclidean norm of ``entries`` over its row."""
        return np.asarray(np.sqrt(np.bincount(self.row, entries**2))[self.row])


class Evaluation(NamedTuple):
    """An objective at one point. ``value`` is infinite where it could not be computed."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray | None = None
    """A positive semi-definite stand-in for the Hessian, among the coordinates that were asked for."""


class Objective(ABC):
    """L as a function of θ."""

    layout: Layout
    judges_single_moves = True
    """False where a move of S shows its worth only once the other parameters have followed it."""

    @abstractmethod
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        """L at each row of ``thetas``; infinite where it cannot be computed."""

    @abstractmethod
    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        """L and its gradient, and if it is cheap the curvature among the sorted coordinates ``among``."""

    @abstractmethod
    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        """For each entry, how L changes as its input joins the distance along a new row: lowest is best.

        The gradient cannot say this, since it vanishes in a zero row.
        """

    def rescale(self, here: Evaluation, among: np.ndarray) -> Evaluation:
        """Move ``here`` to the best multiple of its covariance, if that needs no further evaluation."""
        return here

    def estimate_losses(self, thetas: np.ndarray) -> np.ndarray:
        """`losses`, or something quicker that ranks points near the start about as well."""
        return self.losses(thetas)

    def sites_at(self, theta: np.ndarray) -> Tensor | None:
        """The sites of an evaluation that was made at ``theta``, if the likelihood has any."""
        return None


def evaluate_through(
    inner: Objective,
    theta: np.ndarray,
    among: np.ndarray | None,
    point: np.ndarray,
    places: np.ndarray,
    slopes: np.ndarray,
) -> Evaluation:
    """`Objective.evaluate`, where θ moves ``inner``'s ``point`` in these ``places`` at these ``slopes``."""
    wanted, order = (None, None) if among is None else np.unique(places[among], return_inverse=True)
    _, value, gradient, curvature = inner.evaluate(point, wanted)
    if curvature is not None:
        curvature = curvature[order][:, order] * slopes[among] * slopes[among, None]
    return Evaluation(theta, value, gradient[places] * slopes, curvature)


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


def generic_point(layout: Layout, origin: np.ndarray, length: float) -> np.ndarray:
    """A repeatable θ near ``origin`` with nothing special about it, where S x spreads over ``length``."""
    offsets = np.random.default_rng(0).standard_normal(len(origin))
    offsets[: layout.n_entries] *= length * layout.unit / layout.n_entries**0.5
    offsets[layout.n_entries :] *= 0.3
    return np.asarray((origin + offsets).clip(layout.lower, layout.upper))
