"""Random features for BoTorch's pathwise sampling, of kernels that are a base kernel on a projection."""

import sys
from functools import cache
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor, nn


def offer_features(kind: type) -> None:
    """Tell BoTorch of this class if the program has loaded it. BoTorch finds a kernel's features by class."""
    if "botorch" in sys.modules:
        _register(kind)


@cache
def _register(kind: type) -> None:
    try:
        from botorch.sampling.pathwise.features.generators import GenKernelFeatures
    except ImportError:  # The kernel itself must go on working with any release.
        return
    GenKernelFeatures.register(kind)(_features)


class _Projecting(nn.Module):
    def __init__(self, kernel: Kernel, then: Any) -> None:
        super().__init__()
        self.kernel, self.then = kernel, then

    def forward(self, x: Tensor) -> Any:
        active_dims = self.kernel.active_dims
        return self.then(self.kernel.project(x if active_dims is None else x[..., active_dims]))


def _features(kernel: Kernel, *, num_inputs: int, num_outputs: int) -> Any:
    from botorch.sampling.pathwise.features.generators import gen_kernel_features

    n_projected = kernel.project(kernel.S.new_zeros(1, kernel.S.shape[-1])).shape[-1]
    features = gen_kernel_features(kernel.base_kernel, n_projected, num_outputs)
    features.kernel, features.input_transform = kernel, _Projecting(kernel, features.input_transform)
    return features
