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
from sparsegp._objectives.base import generic_point
from sparsegp._objectives.gaussian import negative_log_likelihood

# Keeps the factor of a row's information defined where S has a row of zeros.
_JITTER = 1e-10
# In a raw noise, which is about its logarithm.
_QUIETER = 3.0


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

    def terms(self) -> Iterator[Tensor]:
        model, kernel = self.model, self.parameters.kernels[0]
        prior = model(*model.train_inputs)
        residual, lazy = (model.train_targets - prior.mean).double(), prior.lazy_covariance_matrix
        noise = self._measure_noise(prior).view_as(residual).double()
        noise = noise if self._log_nugget is None else noise + self._log_nugget.exp()
        z = kernel.project(self.inputs - self.inputs[:1])
        scale = lazy.kernel.outputscale if isinstance(getattr(lazy, "kernel", None), ScaleKernel) else 1.0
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


def start_from_gradients(exact: ExactObjective, sample: ModelSample, theta: np.ndarray) -> list[Candidate]:
    """The gradients' second moment is about the signal variance times SᵀS: Constantine's active subspace."""
    targets, parameters = exact.model.train_targets.double().flatten(0, -2), exact.parameters
    slopes = targets[:, 1:] / sample.unit
    _, lengths, rows = torch.linalg.svd(slopes / math.sqrt(len(slopes)), full_matrices=False)
    signal = max(float(targets[:, 0].var()), float(lengths[0]) ** 2, float(np.finfo(float).tiny))
    model = sample.start_at((rows * lengths[:, None] / math.sqrt(signal)).cpu()[: sample.max_rank])
    theta = parameters.with_variances(theta, sample.kernel, signal)
    # At S = 0 each gradient is all noise, and a descent from there may leave a curved one so.
    is_noise = [name.rpartition(".")[2] in ("raw_noise", "raw_task_noises") for name in parameters.names]
    marks = np.repeat(is_noise, [tensor.numel() for tensor in parameters.tensors[: len(is_noise)]])
    quieter = theta - _QUIETER * np.pad(marks, (0, len(theta) - len(marks)))
    return [sample.adopt([model], [each]) for each in (quieter, theta)]
