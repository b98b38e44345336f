"""Running a user's model on the fused likelihood, when it is the standard one."""

import math

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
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
    known = [
        kernel.S,
        *(
            getattr(module, name, None)
            for module, name in [
                (scale, "raw_outputscale"),
                (model.likelihood, "raw_noise"),
                (mean_module, "raw_constant"),
            ]
        ),
    ]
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
        X, y = X.double(), exact.model.train_targets.double()
        X = (X - X.mean(dim=0)) / exact.parameters.kernels[0].base_kernel.lengthscale.double()
        chunks = (
            [(X[None], y[None])] if exact.chunks is None else [(X[rows], y[rows]) for rows in exact.chunks]
        )
        single = exact.model.train_targets.dtype != torch.float64
        self._fused = FusedObjective(chunks, exact.layout, profile, mixed_precision=single)

    def values(self, thetas: Tensor) -> Tensor:
        with torch.no_grad():
            naturals, priors = map(torch.stack, zip(*map(self._natural, thetas), strict=True))
        return self._fused.values(naturals) + priors

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        m, parameters = self.layout.n_entries, self._exact.parameters

        def gradient_of(output: Tensor) -> Tensor:
            if not output.requires_grad:
                return torch.zeros_like(theta)
            return parameters.flatten(
                list(torch.autograd.grad(output, parameters.tensors, retain_graph=True, allow_unused=True))
            )

        with torch.enable_grad():
            natural, prior = self._natural(theta)
            jacobian = torch.stack([gradient_of(output)[m:] for output in natural[m:]])
            gradient = gradient_of(prior)
        entries = None if among is None else among[among < m]
        wanted = (
            None if entries is None else torch.cat([entries, torch.arange(m, m + 3, device=theta.device)])
        )
        inner = self._fused.evaluate(natural.detach(), wanted)
        gradient += torch.cat([inner.gradient[:m], inner.gradient[m:] @ jacobian])
        value = inner.value + float(prior.detach())
        if among is None or entries is None or inner.curvature is None:
            return Evaluation(theta, value, gradient)
        identity = torch.eye(len(entries), dtype=theta.dtype, device=theta.device)
        chain = torch.block_diag(identity, jacobian[:, among[len(entries) :] - m])
        return Evaluation(theta, value, gradient, chain.mT @ inner.curvature @ chain)

    def axis_slopes(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            return self._fused.axis_slopes(self._natural(theta)[0])

    def _natural(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The fused likelihood's parameters at ``theta``, and the priors' term."""
        model = self._exact.model
        self._exact.parameters.write(theta)
        signal = theta.new_ones(()) if self._scale is None else self._scale.outputscale
        mean = getattr(model.mean_module, "constant", theta.new_zeros(()))
        rest = [signal.double().log(), model.likelihood.noise.double().log(), mean.double()]
        try:
            prior = self._exact.prior_term().nan_to_num(math.inf, math.inf, math.inf)
        except NUMERICAL_FAILURES:
            prior = theta.new_tensor(math.inf)
        return torch.cat([theta[: self.layout.n_entries], *(value.reshape(1) for value in rest)]), prior
