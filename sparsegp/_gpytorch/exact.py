"""The marginal likelihood of a user's exact GP, whole or in blocks, with its priors."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from sparsegp._checks.memory import AUTOGRAD_MATRICES, check_exact_fits
from sparsegp._data.partition import chunk_blocks, matrices_per_chunk, partition
from sparsegp._data.shards import moments
from sparsegp._gpytorch.autograd import NUMERICAL_FAILURES, AutogradObjective
from sparsegp._model.profiles import standard_profile
from sparsegp._objectives.base import to_host
from sparsegp._objectives.gaussian import negative_log_likelihood
from sparsegp._objectives.parameters import ModelParameters

_MIN_ROWS = 3
# The measured peak for the standard model, in N x N matrices. `Binding` asks for more if it is another.
_STANDARD_MATRICES = 16


class ExactObjective(AutogradObjective):
    """L = ½ rᵀK⁻¹r + ½ log|K| − log priors, by Cholesky at every size. The model must be in training mode."""

    _log_nugget: Tensor | None = None

    def __init__(self, parameters: ModelParameters, n_blocks: int = 1, distributed: bool = False) -> None:
        super().__init__(parameters)
        self.model = cast(ExactGP, parameters.model)
        n_joint = _checked_event(self.model).numel()  # The rows, times the tasks of a multitask model.
        targets, self.chunks = self.model.train_targets, None
        if n_blocks > 1:
            self.chunks = chunk_blocks(self._blocks(n_blocks))
        self._block_rows, self._batch = math.ceil(n_joint / n_blocks), targets.numel() // n_joint
        may_be_standard = all(standard_profile(kernel.base_kernel) for kernel in parameters.kernels)
        self.check_fits(_STANDARD_MATRICES if may_be_standard else AUTOGRAD_MATRICES)
        # Every process adds the priors, and their sum must count them once.
        self._prior_weight = 1 / torch.distributed.get_world_size() if distributed else 1.0
        n_rows, mean, spread = moments(targets.flatten().double(), distributed)
        if any(kernel._has_gradients for kernel in parameters.kernels):  # The signal is that of the values.
            _, mean, spread = moments(targets[..., 0].flatten().double(), distributed)
        self.variance = variance = float(spread) ** 2 or 1.0
        self.layout = parameters.layout(self.input_spreads(distributed), variance, n_rows)
        self.origin = parameters.origin(float(mean), variance)

    def check_fits(self, n_matrices: int) -> None:
        device = self.model.train_targets.device
        check_exact_fits(self._block_rows, device, n_matrices=n_matrices * self._batch)

    def with_nugget(self) -> "ExactObjective":
        """The same model with further noise on every row, whose log variance is a new, last parameter."""
        twin, layout = copy.copy(self), self.layout
        twin._log_nugget = torch.zeros(1, dtype=torch.float64, device=self.device, requires_grad=True)
        twin.parameters = copy.copy(self.parameters)
        twin.parameters.tensors = [*self.parameters.tensors, twin._log_nugget]
        low, high = np.log(np.array([1e-9, 4.0]) * self.variance)
        lower, upper, signal = (
            np.r_[layout.lower, low],
            np.r_[layout.upper, high],
            np.r_[layout.signal, False],
        )
        twin.layout = replace(layout, lower=lower, upper=upper, signal=signal)
        return twin

    @torch.no_grad()
    def regression(self, theta: np.ndarray, kernel: int) -> tuple[Tensor, Tensor] | None:
        """The inputs that reach a kernel, (batch, n, p), and the targets less the mean, (outputs, n).

        None where the kernel does not see the training rows one for one.
        """
        self.parameters.write(theta)
        model, seen = self.model, self.watch_inputs()[kernel]
        prior = model(*model.train_inputs)
        n, residual = model.train_inputs[0].shape[-2], model.train_targets - prior.mean
        residual = residual.mT if len(prior.event_shape) == 2 else residual
        X = next((x for x in seen if x.shape[-2] == n), None)
        return (
            None if X is None else (X.reshape(-1, *X.shape[-2:]).double(), residual.reshape(-1, n).double())
        )

    def call_kernels(self) -> None:
        prior = self.model(*self.model.train_inputs)
        prior.lazy_covariance_matrix.diagonal()
        self._measure_noise(prior)

    def terms(self) -> Iterator[Tensor]:
        for covariance, residual in self._gaussians():
            yield negative_log_likelihood(covariance, residual).sum()
        yield self.prior_term()

    def prior_term(self) -> Tensor:
        term = self.model.train_targets.new_zeros((), dtype=torch.float64)
        for _, module, prior, closure, _ in self.model.named_priors():
            term = term - self._prior_weight * prior.log_prob(closure(module)).sum()
        for added in self.model.added_loss_terms():
            term = term - added.loss(*self.model.train_inputs).sum()
        return term

    @torch.no_grad()
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        if self.chunks is not None:  # The blocks are the batch.
            return super().losses(thetas)
        size = matrices_per_chunk(self.model.train_targets.numel(), self.device)
        return np.concatenate([self._batch_losses(thetas[i : i + size]) for i in range(0, len(thetas), size)])

    def _batch_losses(self, thetas: np.ndarray) -> np.ndarray:
        values, built = np.full(len(thetas), math.inf), {}
        for i, theta in enumerate(thetas):
            self.parameters.write(theta)
            try:
                built[i] = (*next(self._gaussians()), self.prior_term())
            except NUMERICAL_FAILURES:
                continue
        if built:
            covariances, residuals, priors = map(torch.stack, zip(*built.values(), strict=True))
            likelihoods = negative_log_likelihood(covariances, residuals).reshape(len(built), -1).sum(dim=1)
            values[list(built)] = to_host(likelihoods + priors)
        return np.where(np.isfinite(values), values, math.inf)

    def _gaussians(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The covariance and the residual of the data, or of each chunk of blocks."""
        model, inputs = self.model, self.model.train_inputs
        prior = model(*inputs)
        residual = model.train_targets - prior.mean
        if self.chunks is None:
            if len(prior.event_shape) == 2:  # Several tasks, laid out as in the covariance.
                residual = (residual if prior._interleaved else residual.mT).flatten(-2)
            covariance = model.likelihood(prior, *inputs).lazy_covariance_matrix.to_dense()
            batch = np.broadcast_shapes(covariance.shape[:-2], residual.shape[:-1])
            yield self._with_nugget(covariance).expand(*batch, -1, -1), residual.expand(*batch, -1)
            return
        lazy = prior.lazy_covariance_matrix
        noise = self._measure_noise(prior)
        for rows in self.chunks:
            x = lazy.x1[rows]
            covariance = LazyEvaluatedKernelTensor(x, x, lazy.kernel, **lazy.params).to_dense()
            yield self._with_nugget(covariance + torch.diag_embed(noise[rows])), residual[rows]

    def _measure_noise(self, prior: MultivariateNormal) -> Tensor:
        """The variance that the likelihood adds to each target, in the order of the covariance."""
        silent = type(prior)(prior.mean, DiagLinearOperator(torch.zeros_like(prior.loc)))
        noise: Tensor = self.model.likelihood(
            silent, *self.model.train_inputs
        ).lazy_covariance_matrix.diagonal()
        return noise

    def _with_nugget(self, covariance: Tensor) -> Tensor:
        if self._log_nugget is None:
            return covariance
        return covariance + torch.diag(self._log_nugget.exp().expand(covariance.shape[-1]).to(covariance))

    @torch.no_grad()
    def _blocks(self, n_blocks: int) -> list[Tensor]:
        prior = self.model(*self.model.train_inputs)
        lazy = prior.lazy_covariance_matrix
        if prior.mean.dim() != 1 or not isinstance(lazy, LazyEvaluatedKernelTensor):
            raise ValueError(
                "n_blocks needs a model with one output and no batch, whose covariance is one call of a "
                f"kernel; {type(self.model).__name__} is not one"
            )
        if n_blocks > len(lazy.x1) // _MIN_ROWS:
            raise ValueError(f"n_blocks={n_blocks} is too many for {len(lazy.x1)} rows")
        _, mean, spread = moments(lazy.x1, False)
        return partition((lazy.x1 - mean) / torch.where(spread > 0, spread, 1.0), n_blocks).blocks


def _checked_event(model: ExactGP) -> torch.Size:
    """The shape of the targets of one member of the batch, if the training data is sound."""
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("the model has no training data: pass it to the model, or call set_train_data")
    X, y = model.train_inputs[0], model.train_targets
    for inputs in model.train_inputs:
        broken = (~inputs.isfinite()).flatten(0, -2).any(dim=0).nonzero()
        if len(broken):
            raise ValueError(f"the training inputs hold NaN or infinity in column {int(broken[0])}")
    if not y.isfinite().all():
        raise ValueError("the training targets hold NaN or infinity")
    if X.shape[-2] < _MIN_ROWS:
        raise ValueError(f"too few rows: FSEG needs at least {_MIN_ROWS}, and the model has {X.shape[-2]}")
    if X.shape[-2] not in y.shape[-2:]:
        raise ValueError(
            f"mismatched lengths: {X.shape[-2]} rows of inputs, but targets of shape {tuple(y.shape)}"
        )
    with torch.no_grad():
        expected = model(*model.train_inputs).event_shape
    if y.shape[-len(expected) :] != expected:
        raise ValueError(
            f"the model expects targets of shape {tuple(expected)}, but they have {tuple(y.shape)}"
        )
    return torch.Size(expected)
