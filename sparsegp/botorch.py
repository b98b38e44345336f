"""BoTorch models: one that selects its own inputs, and one of a fitted estimator."""

import re
from collections.abc import Callable
from itertools import product
from typing import Any, cast

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from sparsegp._botorch.doubt import prior_scale
from sparsegp._botorch.fitting import Metric, fit_metric, spreads
from sparsegp._botorch.kernel import MetricKernel
from sparsegp._data.devices import check_model_device
from sparsegp._model.profiles import PROFILES, Profile, standard_profile
from sparsegp._pathwise import offer_features

try:
    import botorch
    from botorch.models import SingleTaskGP
    from botorch.optim.closures import get_loss_closure_with_grads
    from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
    from botorch.utils.types import DEFAULT

    from sparsegp._botorch.estimator import EstimatorModel
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'sparsegp.botorch needs BoTorch: in the clone of sparsegp, run pip install ".[botorch]"',
        name="botorch",
    ) from error

__all__ = ["EstimatorModel", "SparseProjectionGP"]

_OTHER_KERNELS = "for any other kernel, put a SparseProjectionKernel in a SingleTaskGP and fit it with FSEG"

offer_features(MetricKernel)


class SparseProjectionGP(SingleTaskGP):
    """BoTorch's ``SingleTaskGP``, which ``fit_gpytorch_mll`` fits by selecting inputs and directions.

    An input that is not selected keeps as much effect as the data allows, so that it can come back.

    Parameters
    ----------
    train_X, train_Y, train_Yvar, outcome_transform, input_transform
        As for ``SingleTaskGP``. Each output, and each member of a batch, has a selection of its own.
    likelihood, mean_module : optional
        Fitted after the selection, which assumes a constant mean and Gaussian noise.
    covar_module : MaternKernel or RBFKernel, optional
        Sets the smoothness. It may be inside a ``ScaleKernel``, or be a subclass that computes the same
        function, as Ax's are. The fit supplies all of its parameters. The default is Matérn 5/2.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
    ) -> None:
        _check_release()
        check_model_device(train_X.device)
        base_kernel = _profile_of(covar_module).kernel(train_X.new_zeros(0))
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            likelihood,
            base_kernel,
            mean_module,
            outcome_transform,
            input_transform,
        )
        batch, X = self._aug_batch_shape, self._training_inputs()
        _check_all_inputs_active(covar_module, X.shape[-1])
        metric = MetricKernel(base_kernel, (prior_scale(X.shape[-1]) / spreads(X)).expand(*batch, -1))
        self.covar_module = ScaleKernel(metric, outputscale_constraint=_by_logarithm(), batch_shape=batch)
        if likelihood is None and train_Yvar is None:  # BoTorch's own floor would blur a simulator's optimum.
            self.likelihood = GaussianLikelihood(noise_constraint=_by_logarithm(1e-3), batch_shape=batch)
        self._owns_mean, self._owns_likelihood = mean_module is None, likelihood is None
        if self._owns_mean and self._owns_likelihood:
            self._subset_batch_dict = {
                "mean_module.raw_constant": -1,
                "likelihood.noise_covar.raw_noise": -2,
                "covar_module.raw_outputscale": -1,
                "covar_module.base_kernel.scales": -2,
                "covar_module.base_kernel.support": -2,
            }
        self.to(train_X)

    @property
    def support(self) -> Tensor:
        """Whether each input is selected, with leading dimensions for a batch and for several outputs."""
        support: Tensor = self.covar_module.base_kernel.support.clone()
        return support

    @property
    def selected_inputs(self) -> list[int]:
        """The positions of the inputs that any output has selected, counted after ``input_transform``."""
        support = self.support
        return support.reshape(-1, support.shape[-1]).any(dim=0).nonzero()[:, 0].tolist()

    def subset_output(self, idcs: list[int]) -> "SparseProjectionGP":
        """A copy of the model that has only these outputs."""
        subset = cast(SparseProjectionGP, super().subset_output(idcs))
        if self.num_outputs > 1:
            S = self.covar_module.base_kernel.S
            subset.covar_module.base_kernel.S = S[..., idcs if len(idcs) > 1 else idcs[0], :, :]
        return subset

    def custom_fit(
        self, mll: MarginalLogLikelihood, *, optimizer_kwargs: dict[str, Any] | None = None, **options: Any
    ) -> MarginalLogLikelihood:
        """Select and fit. ``fit_gpytorch_mll`` calls this, and its options apply to any given modules."""
        mll.train()
        kernel, X, variances = self.covar_module.base_kernel, self._training_inputs(), self._known_noise()
        check_model_device(X.device)
        batch, profile = self.train_targets.shape[:-1], _profile_of(kernel.base_kernel)
        if batch != kernel.batch_shape:
            raise ValueError("a batch of fantasy models shares its parameters, so it cannot be fitted")
        for name, values in (("train_X", X), ("train_Y", self.train_targets), ("train_Yvar", variances)):
            if values is not None and not values.isfinite().all():
                raise ValueError(f"{name} has values that are not finite, as given or once transformed")
        X = X.expand(*batch, -1, -1)
        for member in product(*map(range, batch)) if X.shape[-2] else ():
            noise = None if variances is None else variances[member]
            self._adopt(fit_metric(X[member], self.train_targets[member].detach(), noise, profile), member)

        learns_inputs = any(name.startswith("input_transform") for name, _ in self.named_parameters())
        has_other_loss = options.get("closure") is not None or type(mll) is not ExactMarginalLogLikelihood
        if learns_inputs or has_other_loss or not (self._owns_mean and self._owns_likelihood):
            self._fit_the_rest(mll, options, optimizer_kwargs or {})
        return mll.eval()

    def _training_inputs(self) -> Tensor:
        with torch.no_grad():
            inputs: Tensor = self.transform_inputs(self.train_inputs[0])
        return inputs.detach()

    def _known_noise(self) -> Tensor | None:
        likelihood = self.likelihood
        is_frozen = type(likelihood) is GaussianLikelihood and not likelihood.raw_noise.requires_grad
        if is_frozen or isinstance(likelihood, FixedNoiseGaussianLikelihood):
            noise: Tensor = likelihood.noise_covar.noise.detach().expand_as(self.train_targets)
            return noise
        return None

    @torch.no_grad()
    def _adopt(self, found: Metric, member: tuple[int, ...]) -> None:
        kernel = self.covar_module.base_kernel
        S = kernel.S
        S[member] = torch.nn.functional.pad(found.S, (0, 0, 0, S.shape[-2] - len(found.S)))
        kernel.S = S
        kernel.scales[member], kernel.support[member] = found.scales, False
        kernel.support[member][found.selected] = True
        self.covar_module.raw_outputscale[member] = found.signal.log()
        if self._owns_mean:
            self.mean_module.raw_constant[member] = found.mean
        if self._owns_likelihood and self._known_noise() is None:
            self.likelihood.raw_noise[member] = found.noise.log()

    def _fit_the_rest(
        self, mll: MarginalLogLikelihood, options: dict[str, Any], arguments: dict[str, Any]
    ) -> None:
        """All but the metric, by BoTorch's own optimiser."""
        metric, signal = set(self.covar_module.base_kernel.parameters()), self.covar_module.raw_outputscale
        rest = {
            name: parameter
            for name, parameter in mll.named_parameters()
            if parameter.requires_grad and parameter not in metric
        }
        optimizer: Any = options.get("optimizer") or fit_gpytorch_mll_scipy
        # On noiseless data these two would run on until the covariance could not be factorised.
        limits: dict[Tensor, tuple[Tensor | None, Tensor | None]] = {
            signal: (None, _shape_limit(signal.detach() + 1, optimizer, torch.max))
        }
        if self._owns_likelihood and self._known_noise() is None:
            noise = self.likelihood.raw_noise
            limits[noise] = (_shape_limit(noise.detach() - 1, optimizer, torch.min), None)
        bounds = {name: limits[parameter] for name, parameter in rest.items() if parameter in limits}
        # Without a closure, BoTorch fits each output alone, and they can neither share a parameter nor
        # differ in their bounds.
        closure = _restrict_closure(options.get("closure") or get_loss_closure_with_grads(mll, rest), rest)
        closures = {"closure": closure, "closure_kwargs": options.get("closure_kwargs")}
        optimizer(mll, parameters=rest, **closures, **({"bounds": bounds} | arguments))


def _check_release() -> None:
    """Refuse a BoTorch that never calls ``custom_fit``. One that does not know its version passes."""
    release = re.match(r"(\d+)\.(\d+)", botorch.__version__)
    if release and (int(release[1]), int(release[2])) < (0, 18):
        raise ImportError(
            f"SparseProjectionGP needs BoTorch 0.18.0 or later, and {botorch.__version__} would fit it "
            'without selecting any inputs: in the clone of sparsegp, run pip install ".[botorch]"',
            name="botorch",
        )


def _restrict_closure(closure: Callable[..., Any], parameters: dict[str, Tensor]) -> Callable[..., Any]:
    """Make ``closure`` return just these parameters' gradients, which an optimiser pairs by position."""

    def evaluate(**arguments: Any) -> tuple[Tensor, list[Tensor | None]]:
        for parameter in parameters.values():
            parameter.grad = None
        return closure(**arguments)[0], [parameter.grad for parameter in parameters.values()]

    return evaluate


def _shape_limit(limit: Tensor, optimizer: Any, loosest: Callable[[Tensor], Tensor]) -> Tensor:
    """BoTorch's two optimisers take bounds in different shapes. One that wraps either can take a scalar."""
    function = getattr(optimizer, "func", optimizer)
    if function is fit_gpytorch_mll_scipy:
        return limit.flatten()
    return limit if function is fit_gpytorch_mll_torch else loosest(limit)


def _by_logarithm(initial_value: float | None = None) -> Positive:
    return Positive(torch.exp, torch.log, initial_value)


def _profile_of(kernel: Kernel | None) -> Profile:
    if kernel is None:
        return PROFILES["matern52"]
    base = kernel.base_kernel if _computes_as(kernel, ScaleKernel) else kernel
    if _computes_as(base, RBFKernel):
        return PROFILES["rbf"]
    if _computes_as(base, MaternKernel) and (profile := standard_profile(MaternKernel(nu=base.nu))):
        return profile
    raise ValueError(
        "covar_module sets only the smoothness, so it must be a MaternKernel or an RBFKernel, and this "
        f"{type(base).__name__} is not; {_OTHER_KERNELS}"
    )


def _computes_as(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether ``kernel`` is a ``kind`` with the same function. Ax's subclasses only choose priors."""
    return isinstance(kernel, kind) and all(
        getattr(type(kernel), name) is getattr(kind, name) for name in ("__call__", "forward", "covar_dist")
    )


def _check_all_inputs_active(kernel: Kernel | None, n_inputs: int) -> None:
    if kernel is None or kernel.active_dims is None:
        return
    if sorted(active := kernel.active_dims.tolist()) != list(range(n_inputs)):
        raise ValueError(
            "covar_module sets only the smoothness, so it must be on all the inputs, and this "
            f"{type(kernel).__name__} has active_dims {active} of {n_inputs}; {_OTHER_KERNELS}"
        )
