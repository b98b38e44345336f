"""A correlation with a second scale: (1 − w) k(d) + w k(c d), for fine detail on top of a broad shape."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from sparsegp._model.profiles import Profile


class TwoScales:
    """The `Profile` of ``base`` at two scales. Its shape is the log odds of w, and log c."""

    start: tuple[float, ...] = (-2.5, 1.2)

    def __init__(self, base: Profile) -> None:
        self.base, self.name, self.stretch, self.slope_factor = (
            base,
            base.name,
            base.stretch,
            base.slope_factor,
        )

    def fill(self, squared: Tensor, slope: Tensor, shape: Tensor, with_slope: bool = True) -> list[Tensor]:
        share, growth = shape[0].sigmoid().to(squared.dtype), (2 * shape[1]).exp().to(squared.dtype)
        second, second_slope = squared * growth, torch.empty_like(squared) if with_slope else slope
        self.base.fill(second, second_slope, shape[:0], with_slope)
        if not with_slope:
            self.base.fill(squared, slope, shape[:0], with_slope)
            squared.lerp_(second, share)
            return []
        by_scale = (second_slope.mul_(growth) * squared).mul_(share * (self.slope_factor / self.stretch))
        self.base.fill(squared, slope, shape[:0], with_slope)
        slope.lerp_(second_slope, share)
        squared.add_(second.sub_(squared).mul_(share))
        return [second.mul_(1 - share), by_scale]

    def kernel(self, shape: Tensor) -> Kernel:
        return TwoScaleKernel(self.base.kernel(shape[:0]), shape)


class TwoScaleKernel(Kernel):
    """`TwoScales` as a GPyTorch kernel."""

    def __init__(self, base_kernel: Kernel, shape: Tensor) -> None:
        with shape.device:
            super().__init__()
        self.raw_shape, self.base_kernel = nn.Parameter(shape.clone()), base_kernel

    @property
    def is_stationary(self) -> bool:
        return True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        share, growth = self.raw_shape[0].sigmoid(), self.raw_shape[1].exp()
        first, second = (self.base_kernel.forward(x1 * c, x2 * c, diag=diag, **params) for c in (1, growth))
        return first.lerp(second, share)
