"""A kernel on a sparse projection and a scale for every input, whose state's shapes ignore the rank."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from sparsegp._botorch.lengthscale import Lengthscale
from sparsegp._data.devices import full_product

# The most rows of a dense S. An axis-aligned model needs none, so this does not limit the inputs.
MAX_RANK = 8


class MetricKernel(Kernel):
    """``base_kernel`` at the squared distance ‖S Δx‖² + ‖scales ∘ Δx‖². ``support`` marks selected inputs.

    BoTorch's AIC and BIC charge for every element of every parameter. So the parameters are just what a fit
    estimates: ``scales``, and the ``entries`` of S that are not zero. A ``state_dict`` holds the whole of S.
    """

    support: Tensor
    positions: Tensor
    """Where ``entries`` lie in the flattened S."""

    def __init__(self, base_kernel: Kernel, scales: Tensor) -> None:
        *batch, n_inputs = scales.shape
        super().__init__(batch_shape=torch.Size(batch))
        self.base_kernel = _fix_parameters(base_kernel)
        self.scales = nn.Parameter(scales.clone())
        self.register_buffer("support", torch.zeros_like(scales, dtype=torch.bool))
        self._store(scales.new_zeros(*batch, 0, n_inputs))

    @property
    def S(self) -> Tensor:
        """The directions, padded with rows of zeros. It is built afresh, so assign to it to change it."""
        n_inputs = self.scales.shape[-1]
        zeros = self.entries.new_zeros(*self.entries.shape[:-1], min(n_inputs, MAX_RANK) * n_inputs)
        return zeros.scatter(-1, self.positions, self.entries).unflatten(-1, (-1, n_inputs))

    @property
    def lengthscale(self) -> Tensor:
        """The step in each input alone that makes a distance of one. Ax ranks the inputs by this."""
        S, squares = self.S, self.scales.square()
        steps = (S.square().sum(dim=-2) + squares).rsqrt()[..., None, :]
        if S.dim() > 2 or not S.any():
            return steps
        return Lengthscale.of(steps, (S.mT @ S + torch.diag(squares)).detach())

    @property
    def is_stationary(self) -> bool:
        return True

    def project(self, x: Tensor) -> Tensor:
        """The points between which the distance is Euclidean."""
        return torch.cat([full_product(x, self.S.mT), x * self.scales[..., None, :]], dim=-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        z1 = self.project(x1)
        z2 = z1 if x2 is x1 else self.project(x2)
        correlation: Tensor = self.base_kernel.forward(z1, z2, diag=diag, **params)
        return correlation

    def _store(self, S: Tensor) -> None:
        """Keep the entries that are not zero. In a batch, every member keeps as many as the fullest."""
        flat = S.detach().flatten(-2).to(self.scales)
        is_used = flat != 0
        positions = (~is_used).argsort(dim=-1, stable=True)[..., : int(is_used.sum(dim=-1).max())]
        self.register_buffer("positions", positions.clone(), persistent=False)
        entries, held = flat.gather(-1, positions), self._parameters.get("entries")
        if held is not None and held.shape == entries.shape:  # An optimiser may hold this parameter.
            held.detach().copy_(entries)
        else:
            self.entries = nn.Parameter(entries, held is None or held.requires_grad)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "S":  # Module would register a Parameter without calling a property's setter.
            self._store(value)
        else:
            super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}S"] = self.S if keep_vars else self.S.detach()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        del destination[f"{prefix}entries"]

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        S, shape = state.pop(key := f"{prefix}S", None), self.S.shape
        if S is None:
            missing.append(key)
        elif S.shape != shape:
            errors.append(f"size mismatch for {key}: the state has {S.shape}, and the model has {shape}")
        else:
            self._store(S)
        state[f"{prefix}entries"] = self.entries
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)


def _fix_parameters(kernel: Kernel) -> Kernel:
    """Turn the kernel's parameters into buffers of the same names."""
    for name, parameter in list(kernel.named_parameters(recurse=False)):
        delattr(kernel, name)
        kernel.register_buffer(name, parameter.detach())
    return kernel
