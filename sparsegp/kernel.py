"""A stationary kernel on a sparse linear projection of the inputs."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel
from gpytorch.priors import Prior
from torch import Tensor

from sparsegp._checks.arguments import check_integer
from sparsegp._data.devices import full_product, sum_squared_differences
from sparsegp._pathwise import offer_features

__all__ = ["SparseProjectionKernel"]


class SparseProjectionKernel(Kernel):
    """The covariance ``base_kernel(S x1, S x2)``, with a learnable ``rank`` x ``num_dims`` matrix ``S``.

    An input matters exactly when its column of ``S`` is not zero. `FSEG` finds a sparse ``S``. Any other
    optimiser trains a dense one, from a start that is dense, non-zero and the same every time.

    Parameters
    ----------
    num_dims : int
        Number of inputs, counted after ``active_dims``.
    rank : int
        Rows of ``S``, at most ``num_dims``.
    base_kernel : Kernel, optional
        Any stationary kernel; Matérn 3/2 by default. Its lengthscale is frozen, since ``S`` carries it. With
        ``RBFKernelGrad`` or ``Matern52KernelGrad``, each row has a value and then its gradient in x.
    batch_shape : torch.Size, optional
        Leading dimensions of ``S``, for a batch of kernels.
    active_dims : sequence of int, optional
        The columns of the data that this kernel sees.
    S_prior : Prior, optional
        A prior on the entries of ``S``.

    Attributes
    ----------
    S : Parameter of shape (*batch_shape, rank, num_dims)
        The projection, with one direction in each row.
    mask : boolean Tensor of the same shape
        The entries that may be non-zero. See `freeze_support`.
    """

    mask: Tensor
    # Whether the mask came with a state dict, so that the user may not know of it.
    _mask_was_loaded = False
    # An objective sets these for one evaluation: a list for the inputs, and a map from (x, S x) to features.
    _seen: list[Tensor] | None = None
    _tap: Callable[[Tensor, Tensor], Tensor] | None = None

    def __init__(
        self,
        num_dims: int,
        rank: int = 1,
        base_kernel: Kernel | None = None,
        *,
        batch_shape: torch.Size | None = None,
        active_dims: Sequence[int] | Tensor | None = None,
        S_prior: Prior | None = None,
    ) -> None:
        check_integer("num_dims", num_dims, minimum=1)
        check_integer("rank", rank, minimum=1)
        if rank > num_dims:
            raise ValueError(f"rank={rank} is above the number of inputs, num_dims={num_dims}")
        if active_dims is not None and len(active_dims) != num_dims:
            raise ValueError(f"active_dims names {len(active_dims)} columns, but num_dims={num_dims}")
        base_kernel = MaternKernel(nu=1.5) if base_kernel is None else base_kernel
        _check_base_kernel(base_kernel, rank)
        super().__init__(batch_shape=torch.Size(batch_shape or ()), active_dims=active_dims)
        self.num_dims, self.rank, self.base_kernel = int(num_dims), int(rank), base_kernel
        for module in base_kernel.modules():
            if getattr(module, "has_lengthscale", False):
                module.raw_lengthscale.requires_grad_(False)

        # A zero row has zero gradient, so plain optimisers need a dense start. The private generator
        # leaves the global seed alone.
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(rank, num_dims, generator=generator, device="cpu") / math.sqrt(rank * num_dims)
        start = start.to(torch.get_default_device()).expand(*self.batch_shape, -1, -1).clone()
        self.S = torch.nn.Parameter(start)
        self.register_buffer("mask", torch.ones_like(start, dtype=torch.bool))
        if S_prior is not None:
            self.register_prior("S_prior", S_prior, _get_S, _set_S)
        offer_features(SparseProjectionKernel)

    @property
    def is_stationary(self) -> bool:
        """Always True, since the covariance depends only on the difference of two rows."""
        return True

    @property
    def support(self) -> Tensor:
        """Which inputs are in use: a boolean tensor of shape (*batch_shape, num_dims)."""
        return ((self.S != 0) & self.mask).any(dim=-2)

    def initialize_from_data(self, X: Any, y: Any) -> Self:
        """Select the inputs, set ``S`` in the units of X, and freeze the columns of the other inputs at zero.

        Any optimiser may then go on, on minibatches too. The selection is the estimator's, among the models
        of at most this ``rank``.

        Parameters
        ----------
        X : tensor or array of shape (n, d), or with the kernel's batch dimensions in front
            The rows as they reach the kernel, before ``active_dims``.
        y : tensor or array of shape (n,) or (n, outputs), or with those dimensions in front
            Floats are numbers, unless they have at most five values. Integers and Booleans are classes.
            A batch with a member for each output selects for each. Otherwise the outputs share one ``S``.
        """
        from sparsegp._gpytorch.start import initialize  # It needs the estimators, which need this class.

        initialize(self, X, y)
        return self

    def freeze_support(self) -> Self:
        """Keep the entries of ``S`` that are zero now at exactly zero, under any optimiser."""
        self.mask, self._mask_was_loaded = self.mask & (self.S != 0), False
        return self

    def unfreeze_support(self) -> Self:
        """Undo `freeze_support`, so that every entry of ``S`` may move again."""
        self.mask, self._mask_was_loaded = torch.ones_like(self.mask), False
        return self

    def project(self, x: Tensor) -> Tensor:
        """Return ``S x`` for each row of ``x``: (..., n, num_dims) to (..., n, rank)."""
        if x.shape[-1] != self.num_dims:
            raise ValueError(
                f"the data has {x.shape[-1]} columns, but the kernel has num_dims={self.num_dims}"
            )
        if self._seen is not None:
            self._seen.append(x)
        return self._multiply(x)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """One, or for a base kernel of gradients also one for each input."""
        return 1 + self.num_dims * self._has_gradients

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """The covariance of the rows of ``x1`` with those of ``x2``. Calling the kernel calls this."""
        if last_dim_is_batch:
            raise ValueError("SparseProjectionKernel mixes its inputs, so last_dim_is_batch cannot apply")
        # Moving the origin into the data keeps float32's digits for inputs that lie far from zero.
        origin = x1[..., :1, :].detach() if x1.shape[-2] and self._seen is None else 0.0
        z1 = self.project(x1 - origin)
        z2 = z1 if x2 is x1 else self.project(x2 - origin)
        base = self.base_kernel
        if type(base) not in (MaternKernel, RBFKernel, RQKernel) or base.active_dims is not None:
            values = base(z1, z2, diag=True, **params) if diag else base(z1, z2, **params).to_dense()
            return _apply_chain_rule(values, self._jacobian(z1), diag) if self._has_gradients else values
        lengthscale = base.lengthscale.to(z1.dtype)
        z1, z2 = z1 / lengthscale, z2 / lengthscale
        if diag:
            return _correlation(base, (z1 - z2).square().sum(dim=-1, keepdim=True)).squeeze(-1)
        return _correlation(base, _squared_distances(z1, z2))

    def _multiply(self, x: Tensor) -> Tensor:
        # GPyTorch's own kernels accept data of another precision than their parameters.
        S = (self.S * self.mask).to(x.dtype if x.is_floating_point() else self.S.dtype)
        return full_product(x, S.mT) if self._tap is None else self._tap(x, full_product(x, S.mT))

    @property
    def _has_gradients(self) -> bool:
        return bool(self.base_kernel.num_outputs_per_input(self.S.mT, self.S.mT) > 1)

    def _jacobian(self, like: Tensor) -> Tensor:
        """The matrix that takes a value and its gradient in S x to that value and its gradient in x."""
        slopes = self._multiply(torch.eye(self.num_dims, dtype=like.dtype, device=like.device))
        jacobian = torch.nn.functional.pad(slopes, (1, 0, 1, 0))
        jacobian[..., 0, 0] = 1
        return jacobian

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        offer_features(SparseProjectionKernel)  # BoTorch may have been loaded since.
        if diag and x1.dim() == 2 and self.batch_shape:
            # GPyTorch takes n kernels' diagonals at n points for a full matrix, unless x is batched too.
            x1 = x1.expand(*self.batch_shape, -1, -1)
        return super().__call__(x1, x2, diag=diag, **params)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        offer_features(SparseProjectionKernel)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        before = self.mask.clone()
        super()._load_from_state_dict(*args, **kwargs)
        if not torch.equal(self.mask, before):
            self._mask_was_loaded = not self.mask.all()

    def __getitem__(self, index: Any) -> Kernel:
        return self._rebatched(lambda: Kernel.__getitem__(self, index))

    def expand_batch(self, *sizes: Any) -> Kernel:
        """The kernel with its parameters repeated to this batch shape, and the same ``active_dims``."""
        return self._rebatched(lambda: Kernel.expand_batch(self, *sizes))

    def _rebatched(self, rebatch: Callable[[], Kernel]) -> Kernel:
        """GPyTorch treats every buffer as batched, which would scramble ``active_dims``."""
        active_dims = self._buffers["active_dims"]
        self._buffers["active_dims"] = None
        try:
            kernel = rebatch()
        finally:
            self._buffers["active_dims"] = active_dims
        kernel._buffers["active_dims"] = active_dims
        return kernel


def _check_base_kernel(base_kernel: Kernel, rank: int) -> None:
    name = type(base_kernel).__name__
    if not isinstance(base_kernel, Kernel):
        raise TypeError(f"base_kernel must be a GPyTorch kernel, not {name}")
    if not base_kernel.is_stationary:
        raise ValueError(f"base_kernel must be stationary, and {name} is not")
    if base_kernel.ard_num_dims not in (None, rank):
        raise ValueError(
            f"base_kernel sees rank={rank} features, but has ard_num_dims={base_kernel.ard_num_dims}"
        )
    if base_kernel.num_outputs_per_input(*torch.empty(2, 1, rank)) not in (1, 1 + rank):
        raise ValueError(f"base_kernel may give a value and its gradient, but {name} gives other outputs")
    _check_active_dims(base_kernel, rank)


def _apply_chain_rule(values: Tensor, jacobian: Tensor, diag: bool) -> Tensor:
    """From the covariance of values and gradients in S x to that in x. Each row's outputs lie together."""

    def map_columns(matrix: Tensor, factor: Tensor) -> Tensor:
        by_output = matrix.unflatten(-1, (-1, factor.shape[-1]))
        return (
            full_product(by_output.flatten(-3, -2), factor.mT)
            .unflatten(-2, by_output.shape[-3:-1])
            .flatten(-2)
        )

    if diag:  # At one point, a stationary kernel's outputs are uncorrelated.
        return map_columns(values[..., None, :], jacobian.square())[..., 0, :]
    return map_columns(map_columns(values, jacobian).mT, jacobian).mT


def _check_active_dims(base_kernel: Kernel, rank: int) -> None:
    """Parts of a sum or product may share out the rows of S. Anything else was probably meant for x."""
    meaning = (
        f"the base kernel's active_dims pick among the rank={rank} rows of S x, not among the inputs; to "
        "pick inputs, give active_dims to the SparseProjectionKernel"
    )
    kernels = (module for module in base_kernel.modules() if isinstance(module, Kernel))
    if any(kernel.active_dims is not None and kernel.active_dims.max() >= rank for kernel in kernels):
        raise ValueError(meaning)
    if base_kernel.active_dims is not None:
        warnings.warn(meaning, stacklevel=3)


def _squared_distances(z1: Tensor, z2: Tensor) -> Tensor:
    """Exact values, which are zero for equal rows, with derivatives of every order."""
    exact = sum_squared_differences(z1.detach(), z2.detach())
    # `cdist` has no second derivative. The expanded square has, but its value loses half the digits.
    norms1, norms2 = z1.square().sum(dim=-1, keepdim=True), z2.square().sum(dim=-1, keepdim=True)
    left = torch.cat([-2 * z1, norms1, torch.ones_like(norms1)], dim=-1)
    expanded = full_product(left, torch.cat([z2, torch.ones_like(norms2), norms2], dim=-1).mT)
    return exact + (expanded - expanded.detach())


def _correlation(base: Kernel, squared: Tensor) -> Tensor:
    if isinstance(base, RBFKernel):
        return torch.exp(-0.5 * squared)
    if isinstance(base, RQKernel):
        alpha = base.alpha.unsqueeze(-1)
        return (1 + squared / (2 * alpha)).pow(-alpha)
    # The root has no derivative at zero. Near it, a series serves, and the exponential's cusp counts as flat.
    near = squared < torch.finfo(squared.dtype).eps
    r = (2 * base.nu * squared.masked_fill(near, 1.0)).sqrt()
    if base.nu == 0.5:
        return torch.exp(-torch.where(near, squared.detach().sqrt(), r))
    polynomial = 1 + r if base.nu == 1.5 else 1 + r + r.square() / 3
    return torch.where(near, 1 - base.nu / (2 * base.nu - 2) * squared, polynomial * torch.exp(-r))


# Module-level functions, because a prior's closures are pickled with the kernel.
def _get_S(kernel: SparseProjectionKernel) -> Tensor:
    return kernel.S


def _set_S(kernel: SparseProjectionKernel, value: Tensor) -> None:
    kernel.initialize(S=value)
