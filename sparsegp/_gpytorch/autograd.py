"""Objectives on a user's own GPyTorch model, differentiated by autograd."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from sparsegp._data.shards import moments
from sparsegp._objectives.base import Evaluation, Objective, to_device, to_host
from sparsegp._objectives.parameters import ModelParameters

_PROBE_LENGTH = 0.1
_PROBE_ITERATIONS = 40


@contextmanager
def _lend(parameters: ModelParameters, name: str, values: Sequence[object]) -> Iterator[None]:
    """Give each kernel a value of this attribute for a while."""
    for kernel, value in zip(parameters.kernels, values, strict=True):
        setattr(kernel, name, value)
    try:
        yield
    finally:
        for kernel in parameters.kernels:
            setattr(kernel, name, None)


class AutogradObjective(Objective):
    """A sum of terms, each differentiated before the next is built, so that memory stays bounded."""

    def __init__(self, parameters: ModelParameters) -> None:
        self.parameters, self.device = parameters, parameters.tensors[0].device

    @abstractmethod
    def terms(self) -> Iterator[Tensor]:
        """The scalar terms of L at the model's present parameters."""

    def call_kernels(self) -> None:
        """Make the model call each of its kernels, as cheaply as it can."""
        list(self.terms())

    def watch_inputs(self) -> list[list[Tensor]]:
        """The inputs that reach each kernel, whatever the model did to them."""
        seen: list[list[Tensor]] = [[] for _ in self.parameters.kernels]
        with torch.no_grad(), _lend(self.parameters, "_seen", seen):
            self.call_kernels()
        return seen

    def input_spreads(self, distributed: bool = False) -> list[np.ndarray]:
        """The standard deviation of each kernel's inputs."""
        if not all(seen := self.watch_inputs()):
            raise ValueError("the model holds a SparseProjectionKernel that its loss never uses")
        rows = (torch.cat([x.flatten(0, -2) for x in own]) for own in seen)
        return [to_host(moments(own.double(), distributed)[2]) for own in rows]

    @cached_property
    def takes_more_features(self) -> list[bool]:
        """For each projection, whether what follows it could take a further row. A network could not."""

        def widen(x: Tensor, projected: Tensor) -> Tensor:
            return torch.cat([projected, torch.zeros_like(projected)], dim=-1)

        found, kernels = [], self.parameters.kernels
        for kernel in kernels:
            try:
                with _lend(self.parameters, "_tap", [widen if own is kernel else None for own in kernels]):
                    self.watch_inputs()
            except RuntimeError:
                found.append(False)
            else:
                found.append(not kernel.base_kernel.ard_num_dims)
        return found

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return to_host(torch.stack([self._sum(theta, [])[0] for theta in thetas]))

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        value, gradients = self._sum(theta, self.parameters.tensors)
        found = to_host(self.parameters.flatten(gradients))
        return Evaluation(theta, float(value) if np.isfinite(found).all() else math.inf, found)

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        with self._probing(_PROBE_LENGTH) as (probes, units):
            gradients = self._sum(theta, probes)[1]
        return self._by_entry(
            [g * p / (p * u).square() for g, p, u in zip(gradients, probes, units, strict=True)]
        )

    @contextmanager
    def _probing(self, length: float) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
        """Add a short row of its own for every input. Yields their sizes, in multiples of the units."""
        units = [unit[..., :1, :] for unit in self._by_kernel(to_device(self.layout.unit, self.device))]
        probes = [
            torch.full_like(unit, length / math.sqrt(unit.shape[-1])).requires_grad_() for unit in units
        ]

        def append(probe: Tensor, unit: Tensor, x: Tensor, projected: Tensor) -> Tensor:
            return torch.cat([projected, x * (probe * unit).to(x.dtype)], dim=-1)

        def spread_over_rows(probe: Tensor, unit: Tensor, x: Tensor, projected: Tensor) -> Tensor:
            return projected + (x * (probe * unit).to(x.dtype)).sum(dim=-1, keepdim=True)

        kinds = [append if may_grow else spread_over_rows for may_grow in self.takes_more_features]
        taps = [partial(kind, *sizes) for kind, *sizes in zip(kinds, probes, units, strict=True)]
        with _lend(self.parameters, "_tap", taps):
            yield probes, units

    def _by_kernel(self, entries: Tensor) -> list[Tensor]:
        shapes = [kernel.S.shape for kernel in self.parameters.kernels]
        parts = entries.split([shape.numel() for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _by_entry(self, by_column: list[Tensor]) -> np.ndarray:
        pairs = zip(by_column, self.parameters.kernels, strict=True)
        return to_host(torch.cat([values.expand(kernel.S.shape).flatten() for values, kernel in pairs]))

    def _sum(self, theta: np.ndarray, variables: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """L at ``theta`` and its gradient in ``variables``. L is infinite where the model breaks."""
        self.parameters.write(theta)
        value = torch.zeros((), dtype=torch.float64, device=self.device)
        gradients = [torch.zeros_like(variable) for variable in variables]
        try:
            with torch.set_grad_enabled(bool(variables)):
                for term in self.terms():
                    value += term.detach()
                    if variables and term.requires_grad:
                        parts = torch.autograd.grad(
                            term, variables, retain_graph=True, materialize_grads=True
                        )
                        gradients = [so_far + part for so_far, part in zip(gradients, parts, strict=True)]
        except NUMERICAL_FAILURES:
            value += math.inf
        return torch.where(value.isfinite(), value, math.inf), gradients


# A distribution that is given NaN, or a value outside a prior's support, raises ValueError.
NUMERICAL_FAILURES = (NanError, NotPSDError, torch.linalg.LinAlgError, ValueError)


class ClosureObjective(AutogradObjective):
    """``n_rows`` times a user's loss per row, such as the negative ELBO of a variational GP."""

    # At a fixed variational distribution, a move of S looks useless or harmful.
    judges_single_moves = False

    def __init__(self, parameters: ModelParameters, closure: Callable[[], Tensor], n_rows: int) -> None:
        super().__init__(parameters)
        self._closure, self._n_rows = closure, n_rows
        with torch.enable_grad():
            loss = closure()
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise ValueError(
                "closure must return the loss as a differentiable scalar tensor, and not call backward"
            )
        if not loss.isfinite():
            raise ValueError(f"closure returned {loss.item()}: does the data hold NaN or infinity?")
        self.layout = parameters.layout(self.input_spreads(), None, n_rows)
        self.origin = parameters.origin(None, None)

    def terms(self) -> Iterator[Tensor]:
        yield self._closure().reshape(()).double() * self._n_rows

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        """Minus the squared size that each input's own row reaches in a short fit, as in ARD."""
        m = self.layout.n_entries
        rest = to_device(theta[m:].copy(), self.device)
        with self._probing(1.0) as (probes, units):
            optimiser = torch.optim.Adam([*probes, rest], lr=0.1)
            for _ in range(_PROBE_ITERATIONS):
                point = np.r_[theta[:m], to_host(rest)].clip(self.layout.lower, self.layout.upper)
                value, gradients = self._sum(point, [*probes, *self.parameters.tensors])
                if not value.isfinite():
                    break
                for probe, gradient in zip(probes, gradients, strict=False):
                    probe.grad = gradient
                rest.grad = self.parameters.flatten(gradients[len(probes) :])[m:]
                optimiser.step()
        return self._by_entry([-(probe / unit).square() for probe, unit in zip(probes, units, strict=True)])
