"""The likelihood of the standard model with its derivatives, from one Cholesky factor and one inverse.

θ holds the entries of S, then log s² (signal variance), log σ² (noise variance), the constant mean, the
profile's shape parameters, those of the noise's R, any blends of warped inputs, and the parameters of any
terms T. The locals follow the equations of docs/method.md:

    K = s² M,   M = k(d) + T / s² + η R,   η = σ² / s²,   a = M⁻¹ (y − mean),   C = k'(d) / d

The exact likelihood is the case of one block.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparsegp._data.devices import fast_dtype
from sparsegp._data.partition import matrices_per_chunk
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import Evaluation, Layout
from sparsegp._objectives.inverse import invert
from sparsegp._objectives.terms import TermAt, TermOnRows

# With less noise than this, relative to the signal, float32 cannot resolve L to a hundredth.
_FLOAT32_NOISE_RATIO = 1e-3
# The exponential's slope is unbounded at zero distance, so screening looks a little way off it.
_MAX_SCREENED_SLOPE = 10.0


class Workspace:
    """Reused N x N buffers. Fresh ones would page-fault, which costs as much as the arithmetic."""

    def __init__(self) -> None:
        self._buffers: dict[str, Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def get(self, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
        """A (blocks, n, n) buffer for points ``like`` of shape (blocks, n, ...)."""
        blocks, n = like.shape[:2]
        size = blocks * n * n * dtype.itemsize
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = torch.empty(size, dtype=torch.uint8, device=like.device)
        return self._buffers[name][:size].view(dtype).view(blocks, n, n)


@dataclass(frozen=True)
class _Factored:
    """One chunk of blocks, factorised."""

    chunk: int
    X: Tensor
    """As warped."""
    S: Tensor
    terms: list[TermAt]
    z: Tensor
    cholesky: Tensor
    slope: Tensor
    by_shape: list[Tensor]
    """∂M by each parameter of the profile and of R."""
    noise: Tensor
    """η R, or its diagonal as a column if that is all of it."""
    residual: Tensor
    whitened: Tensor
    values: Tensor

    def noise_times(self, a: Tensor) -> Tensor:
        return self.noise * a if self.noise.shape[-1] == 1 else self.noise @ a

    def noise_trace(self, W: Tensor) -> Tensor:
        is_diagonal = self.noise.shape[-1] == 1
        return ((W.diagonal(dim1=-2, dim2=-1)[..., None] if is_diagonal else W) * self.noise).sum(
            dtype=torch.float64
        )

    def weights(self) -> Tensor:
        return torch.linalg.solve_triangular(self.cholesky.mT, self.whitened, upper=True)


@dataclass(frozen=True)
class Sensitivity:
    """How one chunk's L and predictions would respond to inputs that the model does not use."""

    residual: Tensor
    """Each row's leave-one-out residual, in units of its predicted spread."""
    mean_slope: Tensor
    """Proportional to the posterior mean's gradient in S x, at each row."""
    A: Tensor

    def metric_slopes(self, X: Tensor) -> Tensor:
        """The diagonal of `metric_gradient`, at a cost linear in the number of columns."""
        x, weighted = self._weighted(X)
        return (x * weighted).sum(dim=0).double()

    def metric_gradient(self, X: Tensor) -> Tensor:
        """G = ∂L/∂Q for the metric Q = SᵀS, over the columns of ``X`` (blocks, n, columns)."""
        x, weighted = self._weighted(X)
        return (x.mT @ weighted).double()

    def _weighted(self, X: Tensor) -> tuple[Tensor, Tensor]:
        x = (X - X.mean(dim=1, keepdim=True)).to(self.A.dtype)
        return x.flatten(0, 1), (self.A.sum(dim=-1, keepdim=True) * x - self.A @ x).flatten(0, 1)


class FusedObjective:
    """L summed over blocks. ``chunks`` holds float64 pairs of X (blocks, n, columns) and y (blocks, n).

    With ``mixed_precision``, the N x N work is done in float32 wherever the noise allows it. ``bends``
    holds, for each chunk, what a blend of 1 adds to X, and ``keys`` what ``noise`` needs to know of its rows.
    """

    judges_single_moves = True

    def __init__(
        self,
        chunks: list[tuple[Tensor, Tensor]],
        layout: Layout,
        profile: Profile,
        *,
        mixed_precision: bool = False,
        workspace: Workspace | None = None,
        bends: Sequence[Tensor] = (),
        terms: Sequence[TermOnRows] = (),
        noise: Noise | None = None,
        keys: Sequence[Tensor] = (),
    ) -> None:
        self._bends, self._terms = bends, terms
        self._noise, self._keys = noise or Noise(), keys
        self._shape = slice(layout.n_entries + 3, layout.n_entries + 3 + len(profile.start))
        first_blend = self._shape.stop + len(self._noise.bounds)
        self._shared = slice(self._shape.stop, first_blend)
        self._blend = slice(first_blend, first_blend + (bends[0].shape[-1] if bends else 0))
        self.chunks, self.layout, self.profile = chunks, layout, profile
        self._mixed_precision = mixed_precision
        self._workspace = workspace or Workspace()
        self._rank = int(layout.row.max()) + 1 if layout.n_entries else 1

    def values(self, thetas: Tensor) -> Tensor:
        dtype = self._precision(thetas)
        totals = []
        # Parameters beyond those of the standard model go in one set a call.
        singly = thetas.shape[1] > self._shape.start
        for chunk, (X, _) in enumerate(self.chunks):
            size = 1 if singly else max(1, matrices_per_chunk(X.shape[1], X.device) // len(X))
            parts = [self._factor(part, chunk, dtype, with_slope=False).values for part in thetas.split(size)]
            totals.append(torch.cat(parts))
        return torch.stack(totals).sum(dim=0)

    def evaluate(self, theta: Tensor, among: Tensor | None = None) -> Evaluation:
        dtype = self._precision(theta[None])
        evaluation = self._evaluate(theta, among, dtype)
        if evaluation.value == math.inf and dtype == torch.float32:
            return self._evaluate(theta, among, torch.float64)
        return evaluation

    def axis_slopes(self, theta: Tensor) -> Tensor:
        pairs = zip(self.sensitivities(theta), self.chunks, strict=True)
        return torch.stack([part.metric_slopes(X) for part, (X, _) in pairs]).sum(dim=0)[self.layout.column]

    def sensitivities(self, theta: Tensor) -> Iterator[Sensitivity]:
        """What screening needs of each chunk. Each is valid only until the next is made."""
        signal = theta[self.layout.n_entries].exp()
        for chunk in range(len(self.chunks)):
            part = self._factor(theta[None], chunk, self._precision(theta[None]))
            a, inverse, C = part.weights(), self._invert(part), part.slope
            if self.profile.name == "exponential":
                C.masked_fill_(C == 0, _MAX_SCREENED_SLOPE).clamp_(max=_MAX_SCREENED_SLOPE)
            residual = a[..., 0] / (inverse.diagonal(dim1=-2, dim2=-1) * signal).sqrt()
            mean_slope = part.z * (C @ a) - C @ (a * part.z)
            A = (
                inverse.addcmul_(a / signal.to(a.dtype), a.mT, value=-1)
                .mul_(C)
                .mul_(self.profile.slope_factor / 2)
            )
            yield Sensitivity(residual.flatten().double(), mean_slope.flatten(0, 1).double(), A)

    def solutions(self, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """K⁻¹ and K⁻¹ (y − mean) for each chunk. Each is valid only until the next is made."""
        signal = theta[self.layout.n_entries].exp()
        for chunk in range(len(self.chunks)):
            part = self._factor(theta[None], chunk, torch.float64, with_slope=False)
            yield self._invert(part).div_(signal), part.weights() / signal

    def _precision(self, thetas: Tensor) -> torch.dtype:
        m = self.layout.n_entries
        log_signal = thetas[:, m]
        for term in self._terms:
            log_signal = log_signal.maximum(term.at(thetas[0]).variances.sum().log())
        if not self._noise.is_plain:
            keys = torch.cat([keys.flatten(0, 1) for keys in self._keys])
            log_signal = log_signal.maximum(thetas[:, m + 1]) - self._noise.log_least(
                keys, thetas[0, self._shared]
            )
        if self._mixed_precision and (thetas[:, m + 1] - log_signal).min() > math.log(_FLOAT32_NOISE_RATIO):
            return fast_dtype(thetas.device)
        return torch.float64

    def _factor(self, thetas: Tensor, chunk: int, dtype: torch.dtype, with_slope: bool = True) -> _Factored:
        """Factorise M for every pair of a row of ``thetas`` and a block, in one batched Cholesky."""
        layout, m = self.layout, self.layout.n_entries
        X, y = self.chunks[chunk]
        if self._bends:
            X = X + thetas[0, self._blend] * self._bends[chunk]
        count, (blocks, n, columns) = len(thetas), X.shape
        S = thetas.new_zeros(count, 1, columns, self._rank)
        S[:, 0, layout.column, layout.row] = thetas[:, :m]
        z = (X @ S).flatten(0, 1)
        z = z - z.mean(dim=1, keepdim=True)
        log_signal, log_noise, mean = thetas[:, m : m + 3].repeat_interleave(blocks, dim=0).unbind(dim=1)

        # Distances by a matrix product lose half their digits, so this product is always float64.
        norms, ones = z.square().sum(dim=-1, keepdim=True), z.new_ones(*z.shape[:2], 1)
        left, right = (
            torch.cat([-2 * z, norms, ones], -1) * self.profile.stretch,
            torch.cat([z, ones, norms], -1),
        )
        M = torch.bmm(left, right.mT, out=self._workspace.get("float64", z, torch.float64))
        if dtype != torch.float64:
            M = self._workspace.get("float32", z, dtype).copy_(M)
        diagonal = M.diagonal(dim1=-2, dim2=-1).zero_()
        slope = self._workspace.get("slope", z, dtype)
        by_shape = self.profile.fill(M, slope, thetas[0, self._shape], with_slope)
        terms = [term.at(thetas[0]).over(thetas[0, m].exp()) for term in self._terms]
        for term in terms:
            term.add_to(M, chunk)
        slope.diagonal(dim1=-2, dim2=-1).zero_()
        eta = (log_noise - log_signal).exp().to(dtype)[:, None, None]
        noise, *by_shared = self._noise_part(eta, thetas, chunk, with_slope)
        (diagonal[..., None] if noise.shape[-1] == 1 else M).add_(noise)

        # M is symmetric, so its transpose is the column-major matrix that LAPACK factorises in place.
        cholesky, failed = M.mT, torch.empty(len(M), dtype=torch.int32, device=M.device)
        torch.linalg.cholesky_ex(cholesky, out=(cholesky, failed))
        residual = (y - mean.view(count, blocks, 1)).to(dtype).view(-1, n, 1)
        whitened = torch.linalg.solve_triangular(cholesky, residual, upper=False)
        values = (
            0.5 * whitened.double().square().sum(dim=(1, 2)) / log_signal.exp()
            + diagonal.double().log().sum(dim=-1)
            + 0.5 * n * log_signal
        )
        broken = failed.bool()
        values = values.nan_to_num_(math.inf, math.inf, math.inf).masked_fill_(broken, math.inf)
        # A failed factor may hold a zero pivot, which the inverse would raise on.
        diagonal.masked_fill_(broken[:, None], 1.0)
        values = values.view(count, -1).sum(1)
        return _Factored(
            chunk, X, S[0, 0], terms, z.to(dtype), cholesky, slope, by_shape + by_shared, noise, residual,
            whitened, values,
        )  # fmt: skip

    def _noise_part(self, eta: Tensor, thetas: Tensor, chunk: int, with_slopes: bool) -> list[Tensor]:
        """η R, in the form that `_Factored` holds, and then its derivatives."""
        if self._noise.is_plain:
            return [eta]
        keys, parameters = self._keys[chunk].to(eta.dtype), thetas[0, self._shared]
        if self._noise.shared:
            return [matrix.mul_(eta) for matrix in self._noise.matrix(keys, parameters, with_slopes)]
        return [eta * self._noise.diagonal(keys, parameters).repeat(len(thetas), 1)[..., None]]

    def _invert(self, part: _Factored) -> Tensor:
        return invert(part.cholesky, self._workspace.get("inverse", part.z, part.z.dtype))

    def _evaluate(self, theta: Tensor, among: Tensor | None, dtype: torch.dtype) -> Evaluation:
        m = self.layout.n_entries
        value, gradient = theta.new_zeros(1), torch.zeros_like(theta)
        entries = None if among is None else among[among < m]
        curvature = theta.new_zeros((0, 0) if entries is None else (len(entries) + len(theta) - m,) * 2)
        for chunk in range(len(self.chunks)):
            part = self._factor(theta[None], chunk, dtype)
            value += part.values
            a, inverse = part.weights(), self._invert(part)
            if entries is not None:
                curvature += self._information(theta, part, a, inverse, entries)
            gradient += self._gradient(theta, part, a, inverse)
        total = float(value + 0 * (gradient.sum() + curvature.sum()))  # NaN unless both are finite.
        total = math.inf if math.isnan(total) else total
        if among is None or entries is None:
            return Evaluation(theta, total, gradient)
        kept = torch.cat(
            [torch.arange(len(entries), device=theta.device), among[len(entries) :] - m + len(entries)]
        )
        return Evaluation(theta, total, gradient, curvature[kept][:, kept])

    def _gradient(self, theta: Tensor, part: _Factored, a: Tensor, inverse: Tensor) -> Tensor:
        """Overwrites ``inverse``."""
        m = self.layout.n_entries
        signal = theta[m].exp()
        W = inverse.addcmul_(a / signal.to(a.dtype), a.mT, value=-1)  # 2 s² ∂L/∂K
        by_noise = 0.5 * part.noise_trace(W)
        by_scale = 0.5 * (a.numel() - part.whitened.double().square().sum() / signal)
        by_shape = [0.5 * (W * derivative).sum().double() for derivative in part.by_shape]
        by_terms = [term.gradient(W, part.chunk) for term in part.terms]
        sums = (torch.cat([part.z.mT, torch.ones_like(a.mT)], dim=1) @ W.mul_(part.slope).mT).mT
        by_z = (sums[..., -1:] * part.z - sums[..., :-1]).double()
        by_z -= by_z.mean(dim=1, keepdim=True)  # Zero but for rounding, which X's offset would magnify.
        by_S = (by_z.flatten(0, 1).mT @ part.X.flatten(0, 1))[self.layout.row, self.layout.column]
        by_signal = by_scale - by_noise - sum(own[0] for own in by_terms)
        rest = [torch.stack([by_signal, by_noise, -a.double().sum() / signal, *by_shape])]
        if self._bends:
            rest.append(
                ((by_z @ part.S.mT) * self._bends[part.chunk]).sum(dim=(0, 1)) * self.profile.slope_factor
            )
        return torch.cat([by_S * self.profile.slope_factor, *rest, *(own[1:] for own in by_terms)])

    def _information(
        self, theta: Tensor, part: _Factored, a: Tensor, inverse: Tensor, entries: Tensor
    ) -> Tensor:
        """The average information ½ (∂ᵤK α)ᵀ K⁻¹ (∂ᵥK α), which needs vectors only."""
        m, count = self.layout.n_entries, len(entries)
        rows = self.layout.row[entries]
        used, columns = self.layout.column[entries].unique(return_inverse=True)
        x = part.X[..., used]
        x = (x - x.mean(dim=1, keepdim=True)).to(a.dtype)
        z_entry, x_entry = part.z[..., rows], x[..., columns]
        # Σ_j C_ij (z_il − z_jl)(x_im − x_jm) a_j, with the product of differences multiplied out.
        products = part.slope @ (a * torch.cat([torch.ones_like(a), part.z, x, z_entry * x_entry], dim=-1))
        Ca, Cz, Cx, Czx = products.split([1, self._rank, len(used), count], dim=-1)
        by_S = (
            z_entry * (x_entry * Ca - Cx[..., columns]) - x_entry * Cz[..., rows] + Czx
        ) * self.profile.slope_factor
        by_noise = part.noise_times(a)
        by_shape = [derivative @ a for derivative in part.by_shape]
        by_terms = [term.products(a, part.chunk) for term in part.terms]
        by_signal = part.residual - by_noise - sum(own[..., :1] for own in by_terms)
        by_blend = [self._blend_products(part, a, Ca)] if self._bends else []
        vectors = [by_S, by_signal, by_noise, torch.full_like(a, 2**0.5), *by_shape, *by_blend]
        V = torch.cat([*vectors, *(own[..., 1:] for own in by_terms)], dim=-1)
        information = V.flatten(0, 1).mT.double() @ (inverse @ V).flatten(0, 1).double()
        # The mean is orthogonal to the covariance parameters.
        mean = count + 2
        for_mean = information[mean, mean].clone()
        information[mean], information[:, mean] = 0, 0
        information[mean, mean] = for_mean
        return (information + information.mT) / (4 * theta[m].exp())

    def _blend_products(self, part: _Factored, a: Tensor, Ca: Tensor) -> Tensor:
        """∂M a for each blend, which moves z along its column of S."""
        along, bend = part.z @ part.S.mT.to(a.dtype), self._bends[part.chunk].to(a.dtype)
        Cz, Cb, Czb = (part.slope @ (a * torch.cat([along, bend, along * bend], dim=-1))).chunk(3, dim=-1)
        return (along * (bend * Ca - Cb) - bend * Cz + Czb) * self.profile.slope_factor
