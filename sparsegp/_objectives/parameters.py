"""A GPyTorch model's trainable parameters as one flat vector."""

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean
from torch import Tensor, nn

from sparsegp._objectives.base import Layout, to_device, to_host
from sparsegp._objectives.modes import modes_restored
from sparsegp.kernel import SparseProjectionKernel

# In units of var(y). Near zero signal no move of S changes L, and without a cap the penalty is evaded by
# shrinking S as the signal grows. The noise floor bounds L below.
_SIGNAL_BOUNDS = (0.05, 100.0)
_NOISE_FLOOR = 1e-6


class ModelParameters:
    """θ is every projection's ``S``, row by row, and then the model's other trainable raw parameters."""

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"FSEG takes a GPyTorch model, not a {type(model).__name__}")
        self.model = model
        self.kernels = [module for module in model.modules() if isinstance(module, SparseProjectionKernel)]
        if not self.kernels:
            raise ValueError(
                f"{type(model).__name__} has no SparseProjectionKernel, so there is no S to learn"
            )
        if not all(kernel.S.requires_grad for kernel in self.kernels):
            raise ValueError("S has requires_grad=False, so FSEG cannot learn it")
        matrices: list[Tensor] = [kernel.S for kernel in self.kernels]
        others = [p for p in model.parameters() if p.requires_grad and all(p is not S for S in matrices)]
        self.tensors = [*matrices, *others]
        names = {id(parameter): name for name, parameter in model.named_parameters()}
        self.names = [names[id(tensor)] for tensor in self.tensors]
        self.n_entries = sum(S.numel() for S in matrices)

    def flatten(self, tensors: "list[Tensor | None] | list[Tensor]") -> Tensor:
        """One float64 vector from a tensor for each parameter, with None as zero."""
        pairs = zip(tensors, self.tensors, strict=True)
        return torch.cat(
            [(torch.zeros_like(like) if t is None else t).flatten().double() for t, like in pairs]
        )

    def split(self, theta: np.ndarray) -> list[Tensor]:
        parts = to_device(theta, self.tensors[0].device).split([tensor.numel() for tensor in self.tensors])
        return [part.view(like.shape).to(like.dtype) for part, like in zip(parts, self.tensors, strict=True)]

    def read(self) -> np.ndarray:
        return to_host(self.flatten(self.tensors))

    @torch.no_grad()
    def write(self, theta: np.ndarray) -> None:
        for tensor, part in zip(self.tensors, self.split(theta), strict=True):
            tensor.copy_(part)

    def load(self, theta: np.ndarray) -> None:
        """Write, and drop the caches that GPyTorch keeps for prediction."""
        with modes_restored(self.model):
            self.model.train()
            self.write(theta)

    def constrained(self, theta: np.ndarray) -> dict[str, Tensor]:
        """All but the first S, by name and in natural units: ``noise``, not ``raw_noise``."""
        values = {}
        for name, value in list(zip(self.names, self.split(theta), strict=True))[1:]:
            owner, _, attribute = name.rpartition(".")
            constraint = getattr(self.model.get_submodule(owner), f"{attribute}_constraint", None)
            key = name.removesuffix(attribute) + attribute.removeprefix("raw_")
            values[key] = value.clone() if constraint is None else constraint.transform(value).clone()
        return values

    def layout(self, spreads: list[np.ndarray], variance: float | None, n_rows: int) -> Layout:
        """``spreads`` is the standard deviation of each kernel's inputs, and ``variance`` that of y."""
        rows, columns, units = [], [], []
        n_rows_so_far = n_columns_so_far = 0
        for kernel, spread in zip(self.kernels, spreads, strict=True):
            index = np.arange(kernel.S.numel())
            q, p = kernel.S.shape[-2:]
            rows.append(n_rows_so_far + index // p)
            columns.append(n_columns_so_far + index // (q * p) * p + index % p)
            units.append(1 / np.where(spread > 0, spread, 1.0)[index % p])
            n_rows_so_far += len(index) // p
            n_columns_so_far += len(index) // q

        upper = np.full_like(self.read(), math.inf)
        lower, signal = -upper, np.zeros(len(upper), bool)
        pairs = zip(self.kernels, spreads, strict=True)
        is_open = np.concatenate([(to_host(kernel.mask) & (spread > 0)).ravel() for kernel, spread in pairs])
        lower[np.flatnonzero(~is_open)] = upper[np.flatnonzero(~is_open)] = 0.0
        for module in self.model.modules():
            if isinstance(module, Kernel):
                for parameter in filter(lambda p: p.requires_grad, module.parameters(recurse=False)):
                    signal[self._span(parameter)] = not isinstance(module, SparseProjectionKernel)
            # BoTorch's constraints have no transform, and leave it to the optimiser to enforce them.
            for name, parameter in module.named_parameters(recurse=False):
                constraint = getattr(module, f"{name}_constraint", None)
                if constraint is not None and not constraint.enforced and parameter.requires_grad:
                    span = self._span(parameter)
                    lower[span] = to_host(constraint.lower_bound.expand_as(parameter).flatten())
                    upper[span] = to_host(constraint.upper_bound.expand_as(parameter).flatten())
        for module, name in self._variances():
            span = self._span(getattr(module, name))
            low, high = _SIGNAL_BOUNDS if name == "raw_outputscale" else (_NOISE_FLOOR, math.inf)
            if variance is not None or name == "raw_outputscale":
                lower[span] = np.fmax(lower[span], _raw(module, name, low * (variance or 1.0)))
                upper[span] = np.fmin(upper[span], _raw(module, name, high * (variance or 1.0)))
        row, column, unit = np.concatenate(rows), np.concatenate(columns), np.concatenate(units)
        return Layout(row, column, unit, lower, upper, signal, n_rows)

    def origin(self, mean: float | None, variance: float | None) -> np.ndarray:
        """The start of a path: S = 0, with the mean and the variances on the scale of y."""
        theta = self.read()
        theta[: self.n_entries] = 0
        if mean is None or variance is None:
            return theta
        for kernel in self.kernels:
            theta = self.with_variances(theta, kernel, variance, variance)
        for module in self.model.modules():
            if type(module) is ConstantMean and not hasattr(module, "raw_constant_constraint"):
                constant = module.get_parameter("raw_constant")
                if constant.requires_grad:
                    theta[self._span(constant)] = mean
        return theta

    def with_variances(
        self, theta: np.ndarray, kernel: SparseProjectionKernel, signal: float, noise: float | None = None
    ) -> np.ndarray:
        """``theta`` with this output scale for ``kernel`` and this noise, where constraints allow them."""
        theta = theta.copy()
        for module, name in self._variances([kernel]):
            if (value := noise if name == "raw_noise" else signal) is not None:
                raw, span = _raw(module, name, value), self._span(getattr(module, name))
                theta[span] = np.where(np.isnan(raw), theta[span], raw)
        return theta

    def learns_noise(self, variance: float) -> bool:
        """Whether the model could put all of this variance down to noise."""
        noises = [_raw(module, name, variance) for module, name in self._variances() if name == "raw_noise"]
        return any(np.isfinite(raw).all() for raw in noises)

    def _variances(self, kernels: list[SparseProjectionKernel] | None = None) -> list[tuple[nn.Module, str]]:
        """The trainable noise variances, and the output scales that multiply a projection."""
        kernels = kernels or self.kernels
        found: list[tuple[nn.Module, str]] = []
        for module in self.model.modules():
            if isinstance(module, HomoskedasticNoise):
                found.append((module, "raw_noise"))
            elif isinstance(module, ScaleKernel) and any(inner in kernels for inner in module.modules()):
                found.append((module, "raw_outputscale"))
        return [(module, name) for module, name in found if getattr(module, name).requires_grad]

    def _span(self, parameter: Tensor) -> slice:
        position = next(i for i, tensor in enumerate(self.tensors) if tensor is parameter)
        start = sum(tensor.numel() for tensor in self.tensors[:position])
        return slice(start, start + parameter.numel())


def _raw(module: nn.Module, name: str, value: float) -> np.ndarray:
    """The raw parameter that gives ``value``, flattened; NaN where the user's constraint rules it out."""
    constraint = getattr(module, f"{name}_constraint")
    wanted = torch.full_like(getattr(module, name), value, dtype=torch.float64)
    inside = (constraint.lower_bound < wanted) & (wanted < constraint.upper_bound)
    return to_host(torch.where(inside, constraint.inverse_transform(wanted), math.nan).flatten())
