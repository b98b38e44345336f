"""Isotropic correlation functions k(d), evaluated in place for the fused likelihood."""

import copy
import math
from typing import Protocol

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

# Further out, correlations and their products are subnormal numbers, which are very slow on some CPUs.
_MAX_DECAY = 30.0


class Profile(Protocol):
    name: str
    stretch: float
    """`fill` receives ``stretch`` times the squared distance."""
    slope_factor: float
    """`fill` leaves k'(d) / d divided by this in ``slope``."""
    start: tuple[float, ...]
    """The raw shape parameters, such as the rational quadratic's α."""

    def fill(self, squared: Tensor, slope: Tensor, shape: Tensor, with_slope: bool = True) -> list[Tensor]:
        """Overwrite ``squared`` with k and ``slope`` with its slope. Return ∂k/∂shape, a matrix each."""

    def kernel(self, shape: Tensor) -> Kernel:
        """The same function as a GPyTorch kernel."""


class StandardProfile:
    """The Matérn family, with the RBF as its limit."""

    start: tuple[float, ...] = ()

    def __init__(self, name: str, nu: float, stretch: float, slope_factor: float) -> None:
        self.name, self.nu, self.stretch, self.slope_factor = name, nu, stretch, slope_factor

    def fill(self, squared: Tensor, slope: Tensor, shape: Tensor, with_slope: bool = True) -> list[Tensor]:
        if self.nu == math.inf:
            slope.copy_(_decay(squared.clamp_(0, _MAX_DECAY), out=squared))
            return []
        squared.clamp_(1e-30, _MAX_DECAY**2)
        r = squared.mul_(torch.rsqrt(squared, out=slope))
        if self.nu == 0.5:
            # The cusp has no slope. Pairs that rounding cannot tell apart count as sitting on it.
            cusp = 1e-7 if r.dtype == torch.float64 else 1e-4
            torch.threshold(r, cusp, math.inf, out=slope)
            torch.div(_decay(r, out=r), slope, out=slope)
            return []
        decay = _decay(r, out=slope)
        if self.nu == 1.5:
            torch.addcmul(decay, r, decay, out=r)
        else:
            scaled = r * decay
            torch.addcmul(decay.add_(scaled), r, scaled, value=1 / 3, out=r)
        return []

    def kernel(self, shape: Tensor) -> Kernel:
        with shape.device:
            kernel = (RBFKernel() if self.nu == math.inf else MaternKernel(nu=self.nu)).to(shape)
        kernel.lengthscale = shape.new_ones(())
        return kernel


def _decay(r: Tensor, out: Tensor) -> Tensor:
    """exp(−r). On AMD processors, PyTorch's `exp2` and `rsqrt` are over twice as fast as `exp` and `sqrt`."""
    return torch.mul(r, -math.log2(math.e), out=out).exp2_()


class KernelProfile:
    """Any isotropic GPyTorch kernel, differentiated by autograd."""

    stretch = slope_factor = 1.0

    def __init__(self, kernel: Kernel) -> None:
        self.name = type(kernel).__name__
        self._kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
        for module in self._kernel.modules():
            if getattr(module, "has_lengthscale", False):
                module.lengthscale = torch.ones((), dtype=torch.float64, device="cpu")
                module.raw_lengthscale.requires_grad_(False)
        self.start = tuple(value for p in _shape_parameters(self._kernel) for value in p.flatten().tolist())
        self._check_isotropy()

    def _check_isotropy(self) -> None:
        points = torch.linspace(0, 9, 12, dtype=torch.float64, device="cpu").sin().reshape(4, 3)
        squared = torch.cdist(points, points).square()
        kernel = self._kernel
        if kernel.is_stationary and kernel.ard_num_dims is None and not kernel.batch_shape:
            self.fill(squared, torch.empty_like(squared), points.new_tensor(self.start), with_slope=False)
            if torch.allclose(squared, kernel(points).to_dense(), atol=1e-6):
                return
        raise ValueError(
            f"kernel must depend on distance alone, with no ard_num_dims or batch_shape, and this "
            f"{self.name} does not; use FSEG on your own GPyTorch model instead"
        )

    def fill(self, squared: Tensor, slope: Tensor, shape: Tensor, with_slope: bool = True) -> list[Tensor]:
        kernel = self.kernel(shape.to(squared))
        with torch.enable_grad():
            distance = squared.clamp_min(0).sqrt().reshape(-1, 1).requires_grad_(with_slope)
            # One more point keeps GPyTorch from taking its shortcut for equal inputs.
            points = torch.cat([distance, distance.new_ones(1, 1)])
            values = kernel.forward(points, torch.zeros_like(points), diag=True).reshape(-1)[:-1]
            derivatives = []
            if with_slope:
                # Differentiating a gradient by its weights gives the derivative of every element.
                weights = torch.ones_like(values, requires_grad=True)
                by_distance, *by_shape = torch.autograd.grad(
                    values, [distance, *_shape_parameters(kernel)], weights, create_graph=True
                )
                slope.copy_(torch.where(distance > 1e-6, by_distance / distance, 0).detach().view_as(slope))
                derivatives = [
                    torch.autograd.grad(total, weights, retain_graph=True)[0].view_as(squared)
                    for gradient in by_shape
                    for total in gradient.flatten()
                ]
        squared.copy_(values.detach().view_as(squared))
        return derivatives

    def samples(self) -> Tensor:
        """The kernel's first values at a few distances, which tell it from another of its class."""
        points = torch.linspace(0, 3, 7, dtype=torch.float64, device="cpu")[:, None]
        return correlation(self, points.new_tensor(self.start), points, points[:1]).float()

    def kernel(self, shape: Tensor) -> Kernel:
        kernel = copy.deepcopy(self._kernel).to(shape)
        if len(shape):
            torch.nn.utils.vector_to_parameters(shape.clone(), _shape_parameters(kernel))
        return kernel


def _shape_parameters(kernel: Kernel) -> list[Tensor]:
    return [parameter for parameter in kernel.parameters() if parameter.requires_grad]


PROFILES = {
    profile.name: profile
    for profile in (
        StandardProfile("exponential", 0.5, stretch=1.0, slope_factor=-1.0),
        StandardProfile("matern32", 1.5, stretch=3.0, slope_factor=-3.0),
        StandardProfile("matern52", 2.5, stretch=5.0, slope_factor=-5 / 3),
        StandardProfile("rbf", math.inf, stretch=0.5, slope_factor=-1.0),
    )
}


def standard_profile(kernel: Kernel) -> Profile | None:
    """The built-in profile that equals ``kernel`` at unit lengthscale, if there is one."""
    if type(kernel) not in (RBFKernel, MaternKernel):
        return None
    return next(profile for profile in PROFILES.values() if profile.nu == getattr(kernel, "nu", math.inf))


def correlation(profile: Profile, shape: Tensor, z1: Tensor, z2: Tensor) -> Tensor:
    """k(‖z1 − z2‖) between two sets of projected points, with leading batch dimensions allowed."""
    # The matrix product is several times faster, and in float64 about a nearby origin it is accurate enough.
    origin = z2[..., :1, :] if z2.shape[-2] else 0.0
    z1, z2 = z1 - origin, z2 - origin
    norms1, norms2 = z1.square().sum(dim=-1, keepdim=True), z2.square().sum(dim=-1, keepdim=True)
    squared = (z1 @ (-2 * z2).mT).add_(norms1).add_(norms2.mT).mul_(profile.stretch)
    profile.fill(squared, torch.empty_like(squared), shape, with_slope=False)
    return squared
