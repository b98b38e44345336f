"""Running a user's model on the fused likelihood, when it is the standard one."""

import math

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from sparsegp._objectives.autograd import NUMERICAL_FAILURES
from sparsegp._objectives.base import Evaluation, Objective
from sparsegp._objectives.exact import ExactObjective
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.profiles import Profile, standard_profile


def fastest_form(exact: ExactObjective) -> Objective:
    """The same objective on the fused likelihood if the model is the standard one, or else ``exact``.

    Standard means a constant or zero mean, one Matérn or RBF projection with or without an output scale,
    one noise variance, and nothing else to train. Any constraints and priors are allowed.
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
    known = [kernel.S, *_raw_scalars(model, scale)]
    standard = (
        (lazy.kernel if scale is None else scale.base_kernel) is kernel
        and type(model.likelihood) is GaussianLikelihood
        and all(any(tensor is parameter for parameter in known) for tensor in exact.parameters.tensors)
        and all(parameter is None or parameter.numel() == 1 for parameter in known[1:])
        and prior.mean.dim() == 1
        and not lazy.x1.requires_grad
        and kernel.base_kernel.lengthscale.numel() == 1
        and kernel.base_kernel.active_dims is None
        and torch.equal(prior.mean, mean_module(lazy.x1))  # type: ignore[misc]
    )
    return StandardObjective(exact, lazy.x1, profile, scale) if standard else exact


class StandardObjective:
    """Autograd carries the fused derivatives through the model's constraints and priors."""

    judges_single_moves = True

    def __init__(self, exact: ExactObjective, X: Tensor, profile: Profile, scale: ScaleKernel | None) -> None:
        self.layout, self._exact, self._scale = exact.layout, exact, scale
        model, parameters = exact.model, exact.parameters
        X, y = X.double(), model.train_targets.double()
        X = (X - X.mean(dim=0)) / parameters.kernels[0].base_kernel.lengthscale.double()
        chunks = (
            [(X[None], y[None])] if exact.chunks is None else [(X[rows], y[rows]) for rows in exact.chunks]
        )
        single = model.train_targets.dtype != torch.float64
        self._fused = FusedObjective(chunks, exact.layout, profile, mixed_precision=single)
        self._has_priors = any(True for _ in model.named_priors())
        # Each raw parameter after S drives one of the fused likelihood's last three.
        scalars = _raw_scalars(model, scale)
        self._drives = torch.tensor(
            [i for raw in parameters.tensors[1:] for i, scalar in enumerate(scalars) if raw is scalar],
            dtype=torch.long,
            device=X.device,
        )

    @torch.no_grad()
    def values(self, thetas: Tensor) -> Tensor:
        scalars, priors = map(torch.stack, zip(*map(self._scalars_and_prior, thetas), strict=True))
        return self._fused.values(torch.cat([thetas[:, : self.layout.n_entries], scalars], dim=1)) + priors

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        m = self.layout.n_entries
        with torch.enable_grad():
            scalars, prior = self._scalars_and_prior(theta)
            slopes, gradient = self._gradient(scalars.sum(), theta), self._gradient(prior, theta)
        slopes[:m] = 1
        source = torch.cat([torch.arange(m, device=theta.device), m + self._drives])
        wanted, positions = (None, None) if among is None else source[among].sort()
        inner = self._fused.evaluate(torch.cat([theta[:m], scalars.detach()]), wanted)
        gradient += slopes * inner.gradient[source]
        value = inner.value + float(prior.detach())
        if positions is None or inner.curvature is None:
            return Evaluation(theta, value, gradient)
        order, slopes = positions.argsort(), slopes[among]
        return Evaluation(theta, value, gradient, inner.curvature[order][:, order] * slopes * slopes[:, None])

    @torch.no_grad()
    def axis_slopes(self, theta: Tensor) -> Tensor:
        return self._fused.axis_slopes(
            torch.cat([theta[: self.layout.n_entries], self._scalars_and_prior(theta)[0]])
        )

    def _gradient(self, output: Tensor, theta: Tensor) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(theta)
        parameters = self._exact.parameters
        return parameters.flatten(list(torch.autograd.grad(output, parameters.tensors, allow_unused=True)))

    def _scalars_and_prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """log s², log σ² and the mean at ``theta``, and the priors' term."""
        model, prior = self._exact.model, theta.new_zeros(())
        self._exact.parameters.write(theta)
        signal = prior + 1 if self._scale is None else self._scale.outputscale
        mean = getattr(model.mean_module, "constant", prior)
        scalars = torch.cat(
            [value.reshape(1).double() for value in (signal.log(), model.likelihood.noise.log(), mean)]
        )
        try:
            if self._has_priors:
                prior = self._exact.prior_term().nan_to_num(math.inf, math.inf, math.inf)
        except NUMERICAL_FAILURES:
            prior = prior + math.inf
        return scalars, prior


def _raw_scalars(model: ExactGP, scale: ScaleKernel | None) -> list[Tensor | None]:
    """The raw output scale, noise and mean, where the model has them."""
    owners = {"raw_outputscale": scale, "raw_noise": model.likelihood, "raw_constant": model.mean_module}
    return [getattr(owner, name, None) for name, owner in owners.items()]
