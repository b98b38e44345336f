"""The estimator's fit as an ordinary GPyTorch model."""

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from sparsegp.kernel import SparseProjectionKernel

_LOG_NO_SIGNAL = -40.0


class ProjectionGP(ExactGP):
    """A constant mean, a scaled projection kernel and Gaussian noise. The raw variances are logarithms."""

    def __init__(self, X: Tensor, y: Tensor, rank: int, base_kernel: Kernel) -> None:
        with X.device:
            super().__init__(X, y, GaussianLikelihood(noise_constraint=Positive(torch.exp, torch.log)))
            self.mean_module = ConstantMean()
            projection = SparseProjectionKernel(X.shape[1], rank, base_kernel)
            self.covar_module = ScaleKernel(projection, outputscale_constraint=Positive(torch.exp, torch.log))
        self.to(X)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def theta(self, S: Tensor, hyper: Tensor) -> Tensor:
        """A candidate's parameters, in the order of `ModelParameters`."""
        padded = torch.zeros_like(self.covar_module.base_kernel.S)
        padded[: len(S)] = S
        return torch.cat([padded.flatten(), hyper[1:3], hyper[:1].clamp_min(_LOG_NO_SIGNAL), hyper[3:]])
