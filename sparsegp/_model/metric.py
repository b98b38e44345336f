"""A kernel on a sparse projection and a scale for every input, whose shapes do not change with the rank."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from sparsegp._data.devices import full_product

# The most rows of a dense S. An axis-aligned model needs none, so this does not limit the inputs.
MAX_RANK = 8


class MetricKernel(Kernel):
    """``base_kernel`` at the squared distance ‖S Δx‖² + ‖scales ∘ Δx‖². ``support`` marks selected inputs."""

    support: Tensor

    def __init__(self, base_kernel: Kernel, scales: Tensor) -> None:
        *batch, n_inputs = scales.shape
        super().__init__(batch_shape=torch.Size(batch))
        self.base_kernel = base_kernel.requires_grad_(False)
        self.S = nn.Parameter(scales.new_zeros(*batch, min(n_inputs, MAX_RANK), n_inputs))
        self.scales = nn.Parameter(scales.clone())
        self.register_buffer("support", torch.zeros_like(scales, dtype=torch.bool))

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
