"""A model of values and gradients. Its covariance has as low a rank as S, which makes L cheap."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from sparsegp._gpytorch.autograd import AutogradObjective
from sparsegp._gpytorch.exact import ExactObjective
from sparsegp._gpytorch.sample import ModelSample
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import Evaluation, generic_point, to_host
from sparsegp._objectives.gaussian import negative_log_likelihood

# Keeps the factor of a row's information defined where S has a row of zeros.
_JITTER = 1e-10


def exploit_low_rank(exact: ExactObjective) -> ExactObjective:
    """A `GradientObjective` for one scaled projection with independent noise, and otherwise ``exact``."""
    kernel, *others = exact.parameters.kernels
    if others or not kernel._has_gradients or exact.model.train_targets.dim() != 2:
        return exact
    point = generic_point(exact.layout, exact.origin, 1.0)[None]
    fast = GradientObjective(exact.parameters)
    return fast if math.isclose(fast.losses(point)[0], exact.losses(point)[0], rel_tol=1e-4) else exact


class GradientObjective(ExactObjective):
    """K = J B Jᵀ + D, where B is the base kernel's covariance, J the chain rule and D the noise.

    With R Rᵀ = Jᵀ D⁻¹ J for each row, all that the targets say of the function is in w = R⁻¹ Jᵀ D⁻¹ r, whose
    covariance is Rᵀ B R + I. The rest of them is noise.
    """

    losses = AutogradObjective.losses

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        """With a rough curvature, since L is far steeper in the span of S than in its lengths."""
        here = super().evaluate(theta)
        if among is None or here.value == math.inf:
            return here
        with torch.enable_grad():
            residual, noise, scale = self._observe()
            information, m = self._inform_variances(noise, scale), self.layout.n_entries
            information[:m, :m] += self._inform_entries(residual[:, 1:], noise[:, 1:])
        return here._replace(curvature=to_host(information)[np.ix_(among, among)])

    def _inform_variances(self, noise: Tensor, scale: Tensor) -> Tensor:
        """About N / 2 in the log of each variance."""
        logs, tensors = torch.cat([noise.log().mean(dim=0), scale.log().view(1)]), self.parameters.tensors
        if not logs.requires_grad:
            return noise.new_zeros(2 * self.layout.lower.shape)
        each = torch.autograd.grad(
            logs, tensors, torch.diag(torch.ones_like(logs)), allow_unused=True, is_grads_batched=True
        )
        slopes = torch.cat(
            [
                logs.new_zeros(len(logs), like.numel()) if own is None else own.reshape(len(logs), -1)
                for own, like in zip(each, tensors, strict=True)
            ],
            dim=1,
        )
        return len(noise) / 2 * slopes.mT @ slopes

    @torch.no_grad()
    def _inform_entries(self, gradients: Tensor, noise: Tensor) -> Tensor:
        """That of least squares across the span of S, and N / 2 for a relative change within it."""
        kernel, weights = self.parameters.kernels[0], noise.reciprocal().mean(dim=0)
        S = (kernel.S * kernel.mask).double()
        inverse = (S * weights).mT @ torch.linalg.pinv(S * weights @ S.mT, hermitian=True)
        slopes, across = gradients @ inverse, torch.diag(weights) - inverse @ (S * weights)
        within = torch.kron(torch.diag(torch.ones_like(S[:, 0])), inverse @ inverse.mT)
        return torch.kron(slopes.mT @ slopes, across) + len(noise) / 2 * within

    def _observe(self) -> tuple[Tensor, Tensor, Tensor]:
        """The residual and the noise of each target, and the output scale."""
        prior = self.model(*self.model.train_inputs)
        residual, lazy = (self.model.train_targets - prior.mean).double(), prior.lazy_covariance_matrix
        noise = self._measure_noise(prior).view_as(residual).double()
        noise = noise if self._log_nugget is None else noise + self._log_nugget.exp()
        is_scaled = isinstance(getattr(lazy, "kernel", None), ScaleKernel)
        return residual, noise, lazy.kernel.outputscale if is_scaled else noise.new_ones(())

    def terms(self) -> Iterator[Tensor]:
        kernel, (residual, noise, scale) = self.parameters.kernels[0], self._observe()
        z = kernel.project(self.inputs - self.inputs[:1])
        base, jacobian = (scale * kernel.base_kernel(z).to_dense()).double(), kernel._jacobian(z).double()

        weighted = jacobian.mT / noise[:, None]
        information = weighted @ jacobian
        roots = torch.linalg.cholesky(
            information + torch.diag_embed(_JITTER * (1 + information.diagonal(0, 1, 2)))
        )
        w = torch.linalg.solve_triangular(roots, weighted @ residual[..., None], upper=False).flatten()
        covariance = torch.einsum("iab,iajc,jcd->ibjd", roots, base.view(2 * roots.shape[:2]), roots)
        yield negative_log_likelihood(covariance.reshape(len(w), -1) + torch.diag(torch.ones_like(w)), w)
        yield ((residual.square() / noise + noise.log()).sum() - w @ w) / 2
        yield self.prior_term()

    @property
    def inputs(self) -> Tensor:
        X, active = self.model.train_inputs[0], self.parameters.kernels[0].active_dims
        return X if active is None else X[:, active]


def start_from_gradients(exact: ExactObjective, sample: ModelSample, theta: np.ndarray) -> Candidate:
    """The gradients' second moment is about the signal variance times SᵀS: Constantine's active subspace."""
    targets = exact.model.train_targets.double().flatten(0, -2)
    slopes = targets[:, 1:] / sample.unit
    _, lengths, rows = torch.linalg.svd(slopes / math.sqrt(len(slopes)), full_matrices=False)
    signal = max(float(targets[:, 0].var()), float(lengths[0]) ** 2, float(np.finfo(float).tiny))
    model = sample.start_at((rows * lengths[:, None] / math.sqrt(signal)).cpu()[: sample.max_rank])
    return sample.adopt([model], [exact.parameters.with_variances(theta, sample.kernel, signal)])
