"""The estimator's fit as an ordinary GPyTorch model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate, FittedTerm
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise
from sparsegp.kernel import SparseProjectionKernel

_LOG_NO_SIGNAL = -40.0


class _OnColumns(nn.Module):
    columns: Tensor
    knots: Tensor

    def keep(self, columns: Sequence[int], marginals: Marginals) -> None:
        self.register_buffer(
            "columns", torch.tensor(list(columns), dtype=torch.long, device=marginals.knots.device)
        )
        self.register_buffer("knots", marginals.knots.clone())


class InputWarp(_OnColumns):
    """Blends some columns with their standardised quantiles, and leaves the others."""

    def __init__(self, columns: Sequence[int], marginals: Marginals, blend: Tensor) -> None:
        super().__init__()
        self.keep(columns, marginals)
        self.blend = nn.Parameter(blend.clone())

    def forward(self, x: Tensor) -> Tensor:
        warped = Marginals(self.knots).warp(x[..., self.columns], self.blend.clamp(0, 1))
        return x.index_copy(-1, self.columns, warped.to(x.dtype))


class TermKernel(Kernel, _OnColumns):
    """The covariance of a term."""

    def __init__(self, fitted: FittedTerm, columns: Sequence[int], marginals: Marginals) -> None:
        with marginals.knots.device:
            super().__init__()
        self.keep(columns, marginals)
        self.term = fitted.term
        self.weights = nn.Parameter(fitted.weights.clone(), requires_grad=not fitted.term.columns)
        self.shared = nn.Parameter(fitted.shared.clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (
            self.term.features(x[..., self.columns], Marginals(self.knots), self.weights, self.shared)
            for x in (x1, x2)
        )
        return (first * second).sum(dim=-1) if diag else first @ second.mT


class BroadKernel(Kernel, _OnColumns):
    """The covariance of the broad GP, which is fixed, and its ``weight`` in the model, which is not."""

    def __init__(self, broad: Candidate, columns: list[int], marginals: Marginals) -> None:
        with marginals.knots.device:
            super().__init__()
            self.base_kernel = broad.profile.kernel(broad.parameters["shape"])
        self.keep([columns[j] for j in broad.columns], marginals[broad.columns])
        self.warp, self.terms = _build_additions(broad, columns, marginals)
        self.register_buffer("scales", broad.S.diagonal().clone())
        self.register_buffer("signal", broad.parameters["log_signal"].exp())
        self.to(broad.S).requires_grad_(False)
        self.weight = nn.Parameter(broad.S.new_zeros(()))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        # With no columns it is a constant. The kernel needs some coordinate to say so.
        z1, z2 = (nn.functional.pad(self.warp(x)[..., self.columns] * self.scales, (0, 1)) for x in (x1, x2))
        covariance = self.signal * self.base_kernel.forward(z1, z2, diag=diag)
        return sum((term.forward(x1, x2, diag=diag) for term in self.terms.values()), covariance)


def _build_additions(
    model: Candidate, columns: list[int], marginals: Marginals
) -> tuple[nn.Module, nn.ModuleDict]:
    """The warp and the terms of ``model``, whose column j is ``columns[j]`` here."""
    terms = nn.ModuleDict()
    for fitted in model.fitted_terms:
        own = [columns[j] for j in fitted.columns]
        terms[replace(fitted.term, columns=tuple(own)).label] = TermKernel(
            fitted, own, marginals[fitted.columns]
        )
    if not model.warped:
        return nn.Identity(), terms
    own = [columns[j] for j in model.columns]
    return InputWarp(own, marginals[model.columns], model.by_column["blend"]), terms


class KeyedLikelihood(GaussianLikelihood):
    """The training rows have their weights and shared errors. Any other number of rows counts as new."""

    keys: Tensor
    shared: Tensor

    def __init__(self, form: Noise, shared: Tensor, keys: Tensor) -> None:
        with keys.device:
            super().__init__(noise_constraint=Positive(torch.exp, torch.log))
        self.form = form
        self.register_buffer("keys", keys.clone())
        self.register_buffer("shared", shared.clone())

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if base_shape[-1] != len(self.keys):
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        if self.form.shared:
            return to_linear_operator(self.noise * self.form.matrix(self.keys, self.shared)[0])
        return DiagLinearOperator(self.noise * self.form.diagonal(self.keys, self.shared))


class ProjectionGP(ExactGP):
    """A constant mean, a scaled projection kernel and Gaussian noise. The raw variances are logarithms.

    ``covar_module`` sees the inputs through ``warp``, and the kernels in ``terms`` are added to it. If there
    is a ``broad`` kernel, the covariance is a weighted mean of that sum and of it.
    """

    def __init__(
        self, X: Tensor, y: Tensor, rank: int, base_kernel: Kernel, likelihood: KeyedLikelihood | None = None
    ) -> None:
        with X.device:
            super().__init__(
                X, y, likelihood or GaussianLikelihood(noise_constraint=Positive(torch.exp, torch.log))
            )
            self.mean_module = ConstantMean()
            projection = SparseProjectionKernel(X.shape[1], rank, base_kernel)
            self.covar_module = ScaleKernel(projection, outputscale_constraint=Positive(torch.exp, torch.log))
        self.warp: nn.Module = nn.Identity()
        self.terms = nn.ModuleDict()
        self.broad: BroadKernel | None = None
        self.to(X)

    def add_parts(self, average: Average, columns: list[int], marginals: Marginals) -> None:
        """Add the warps, the terms and any broad GP of ``average``, whose column j is ``columns[j]`` here."""
        self.warp, self.terms = _build_additions(average.winner, columns, marginals)
        if average.broad is not None:
            self.broad = BroadKernel(average.broad, columns, marginals)

    def forward(self, x: Tensor) -> MultivariateNormal:
        covariance = sum((term(x) for term in self.terms.values()), self.covar_module(self.warp(x)))
        if self.broad is not None:
            weight = self.broad.weight.clamp(0, 1)
            covariance = covariance * (1 - weight) + self.broad(x) * weight
        return MultivariateNormal(self.mean_module(x), covariance)

    def theta(self, S: Tensor, model: Candidate, broad_weight: float = 0.0) -> np.ndarray:
        """A candidate's parameters, with ``S`` over all the inputs, in the order of `ModelParameters`."""
        padded = torch.zeros_like(self.covar_module.base_kernel.S)
        padded[: len(S)] = S
        named = model.parameters
        scalars = torch.stack(
            [named["log_noise"], named["mean"], named["log_signal"].clamp_min(_LOG_NO_SIGNAL)]
        )
        further = [model.by_column["blend"]] if model.warped else []
        for term, _, weights, shared in model.fitted_terms:
            further += [shared] if term.columns else [weights, shared]
        further += [] if self.broad is None else [S.new_full((1,), broad_weight)]
        return torch.cat([padded.flatten(), scalars, named["shape"], *further]).detach().cpu().numpy()
