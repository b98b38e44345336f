"""Running a user's model on the fused likelihood, when it is the standard one."""

import copy
import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from sparsegp._gpytorch.autograd import NUMERICAL_FAILURES
from sparsegp._gpytorch.exact import ExactObjective
from sparsegp._model.profiles import Profile, standard_profile
from sparsegp._objectives.base import (
    Evaluation,
    Objective,
    evaluate_through,
    generic_point,
    to_device,
    to_host,
)
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.workspace import Workspace


def fastest_form(exact: ExactObjective) -> Objective:
    """The same objective on the fused likelihood if the model is the standard one, or else ``exact``.

    Standard means a constant or zero mean, one Matérn or RBF projection with or without an output scale,
    one noise variance, and nothing else to train. Any constraints and priors are allowed. A model can look
    standard and compute something else, so the fast form must also agree with ``exact``.
    """
    model, kernels = exact.model, exact.parameters.kernels
    kernel, mean_module = kernels[0], getattr(model, "mean_module", None)
    with torch.enable_grad():
        prior = model(*model.train_inputs)
    lazy, profile = prior.lazy_covariance_matrix, standard_profile(kernel.base_kernel)
    if not (
        profile
        and isinstance(lazy, LazyEvaluatedKernelTensor)
        and type(mean_module) in (ConstantMean, ZeroMean)
    ):
        return exact
    scale = lazy.kernel if type(lazy.kernel) is ScaleKernel else None
    known = [kernel.S, *(scalar.raw for scalar in _scalars(model, scale))]
    standard = (
        (lazy.kernel if scale is None else scale.base_kernel) is kernel
        and type(model.likelihood) is GaussianLikelihood
        and all(any(tensor is parameter for parameter in known) for tensor in exact.parameters.tensors)
        and all(parameter is None or parameter.numel() == 1 for parameter in known[1:])
        and prior.mean.dim() == model.train_targets.dim() == 1
        and not lazy.x1.requires_grad
        and kernel.base_kernel.lengthscale.numel() == 1
        and kernel.base_kernel.active_dims is None
        and not any(True for _ in model.added_loss_terms())
    )
    if not standard:
        return exact
    fast = StandardObjective(exact, lazy.x1, profile, scale)
    points = [generic_point(exact.layout, exact.origin, length) for length in (0.5, 5.0)]
    return fast if all(map(fast.agrees_at, points)) else exact


class StandardObjective(Objective):
    """Autograd carries the fused derivatives through the model's constraints and priors."""

    def __init__(self, exact: ExactObjective, X: Tensor, profile: Profile, scale: ScaleKernel | None) -> None:
        self.layout, self._exact = exact.layout, exact
        model, parameters = exact.model, exact.parameters
        X, y = X.double(), model.train_targets.double()
        X = (X - X.mean(dim=0)) / parameters.kernels[0].base_kernel.lengthscale.double()
        chunks = [None] if exact.chunks is None else exact.chunks
        inputs, targets = [X[rows] for rows in chunks], [y[rows] for rows in chunks]
        single = model.train_targets.dtype != torch.float64
        self._make = partial(
            FusedObjective, inputs, exact.layout, profile, targets=targets, workspace=Workspace()
        )
        self._fused = self._make(mixed_precision=single)
        self._has_priors = any(True for _ in model.named_priors())
        # Each raw parameter after S drives one of the fused likelihood's last three.
        self._scalars, m = _scalars(model, scale), self.layout.n_entries
        self._drives = [
            i for raw in parameters.tensors[1:] for i, scalar in enumerate(self._scalars) if raw is scalar.raw
        ]
        self._source = np.array([*range(m), *(m + i for i in self._drives)])

    def in_mixed_precision(self) -> Self:
        """A twin that works in float32 wherever the noise allows it."""
        twin = copy.copy(self)
        twin._fused = self._make(mixed_precision=True)
        return twin

    @torch.no_grad()
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        losses = self._fused.losses(to_host(self._natural(to_device(thetas, self._exact.device))))
        return losses + to_host(torch.stack(list(map(self._prior, thetas)))) if self._has_priors else losses

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        natural, slopes = self._transform(theta)
        found = evaluate_through(self._fused, theta, among, natural, self._source, slopes)
        if not self._has_priors:
            return found
        prior, by_prior = self._prior_and_gradient(theta)
        return found._replace(value=found.value + prior, gradient=found.gradient + by_prior)

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        return self._fused.axis_slopes(self._transform(theta)[0])

    def agrees_at(self, theta: np.ndarray) -> bool:
        """Whether L and its gradient are the model's own, as far as the model's precision can tell."""
        ours, own = self.evaluate(theta), self._exact.evaluate(theta)
        m, dtype = self.layout.n_entries, self._exact.model.train_targets.dtype
        log_signal, log_noise = self._transform(theta)[0][m : m + 2]
        rounding = max(1e3 * torch.finfo(dtype).eps, 1e-9) * math.exp(max(log_signal - log_noise, 0.0))
        if own.value == math.inf:  # Float32 can fail where the fused form turns to float64.
            return ours.value == math.inf or dtype != torch.float64
        unit, norm = np.r_[self.layout.unit, np.ones_like(theta[m:])], np.linalg.norm
        gaps = norm((ours.gradient - own.gradient) * unit) + abs(ours.value - own.value)
        return bool(gaps <= rounding * (norm(own.gradient * unit) + abs(own.value) + self.layout.n_rows))

    @torch.enable_grad()
    def _transform(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_natural`, and the slope of each of its values in the raw parameter that drives it."""
        natural = self._natural(raw := to_device(theta, self._exact.device).requires_grad_())
        return to_host(natural), to_host(torch.autograd.grad(natural.sum(), raw)[0])

    def _natural(self, thetas: Tensor) -> Tensor:
        """The fused likelihood's parameters: the entries of S, log s², log σ² and the mean."""
        entries, *raws = thetas.split([self.layout.n_entries] + [1] * len(self._drives), dim=-1)
        trained, parts = dict(zip(self._drives, raws, strict=True)), [entries]
        for i, scalar in enumerate(self._scalars):
            if scalar.raw is None:
                parts.append(torch.zeros_like(entries[..., :1]))
                continue
            value = trained[i] if i in trained else scalar.raw.detach().double().expand_as(entries[..., :1])
            value = value if scalar.constraint is None else scalar.constraint.transform(value)
            parts.append(value.log() if scalar.is_variance else value)
        return torch.cat(parts, dim=-1)

    def _prior(self, theta: np.ndarray) -> Tensor:
        self._exact.parameters.write(theta)
        try:
            return self._exact.prior_term().nan_to_num(math.inf, math.inf, math.inf)
        except NUMERICAL_FAILURES:
            return torch.full((), math.inf, dtype=torch.float64, device=self._exact.device)

    @torch.enable_grad()
    def _prior_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        prior, parameters = self._prior(theta), self._exact.parameters
        if not prior.requires_grad:
            return float(prior), np.zeros_like(theta)
        gradients = torch.autograd.grad(prior, parameters.tensors, allow_unused=True)
        return float(prior.detach()), to_host(parameters.flatten(list(gradients)))


class _Scalar(NamedTuple):
    raw: Tensor | None
    constraint: Interval | None
    is_variance: bool


def _scalars(model: ExactGP, scale: ScaleKernel | None) -> list[_Scalar]:
    """The output scale, noise and mean. ``raw`` is None where the model has no such parameter."""
    noise = getattr(model.likelihood, "noise_covar", None)
    owners = {"raw_outputscale": scale, "raw_noise": noise, "raw_constant": model.mean_module}
    return [
        _Scalar(
            getattr(owner, name, None), getattr(owner, f"{name}_constraint", None), name != "raw_constant"
        )
        for name, owner in owners.items()
    ]
