"""The likelihood of the standard model with its derivatives, from one Cholesky factor and one inverse.

θ holds the entries of S, then log s² (signal variance), log σ² (noise variance), the constant mean, the
profile's shape parameters, the likelihood's further ones, any blends of warped inputs, and the parameters of
any terms T. The locals follow the equations of docs/method.md:

    K = s² M,   M = k(d) + T / s² + η R,   η = σ² / s²,   a = M⁻¹ (y − mean),   C = k'(d) / d

The exact likelihood is the case of one block. Inside, the data's rows run along the last dimension, as in
(blocks, columns, n), because thin products and elementwise work are quicker that way round.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import fast_dtype
from sparsegp._data.partition import matrices_per_chunk
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import (
    HostEvaluation,
    HostObjective,
    Layout,
    overflow_allowed,
    to_device,
    to_device_together,
    to_host,
)
from sparsegp._objectives.cholesky import Cholesky, Workspace
from sparsegp._objectives.fitted import Factor
from sparsegp._objectives.terms import Features, TermOnRows

# With less noise than this, relative to the signal, float32 cannot resolve L to a hundredth.
_FLOAT32_NOISE_RATIO = 1e-3


class Points(NamedTuple):
    """Values of θ, as the device needs them. They agree in ``shape`` and ``shared``."""

    dtype: torch.dtype
    S: Tensor
    """Of shape (points, 1, rank, columns)."""
    signal: np.ndarray
    eta: Tensor
    mean: Tensor
    shape: Tensor
    shared: Tensor
    blend: Tensor | None
    variances: Tensor | None
    """`Features.variances` of each point, in the units of M."""


class Factorised(NamedTuple):
    """One chunk of blocks, factorised at each of some points."""

    chunk: int
    X: Tensor
    """As the first point warps it."""
    z: Tensor
    cholesky: Cholesky
    slope: Tensor
    by_shape: list[Tensor]
    """∂M by each parameter of the profile and of R."""
    noise: Tensor
    """η R, or its diagonal as a row if that is all of it."""
    residual: Tensor
    whitened: Tensor
    sums: Tensor
    """For each point, the whitened residuals' sum of squares, and ½ log |M|, which is NaN if M failed."""

    def weights(self) -> Tensor:
        """a = M⁻¹ (y − mean), as a row for each block."""
        return self.cholesky.solve(self.whitened)


class FusedObjective(HostObjective):
    """The Gaussian L, summed over blocks.

    For each chunk, ``inputs`` holds X (blocks, n, columns) and ``targets`` y (blocks, n), both in float64.
    With ``mixed_precision``, the N x N work is done in float32 wherever the noise allows it. ``bends``
    holds, for each chunk, what a blend of 1 adds to X, and ``keys`` what ``noise`` needs to know of its rows.
    ``n_further`` counts the likelihood's parameters after σ².
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        layout: Layout,
        profile: Profile,
        *,
        targets: Sequence[Tensor],
        mixed_precision: bool = False,
        workspace: Workspace | None = None,
        bends: Sequence[Tensor] = (),
        terms: Sequence[TermOnRows] = (),
        noise: Noise | None = None,
        keys: Sequence[Tensor] = (),
        n_further: int = 0,
    ) -> None:
        # Only differences within a block count, and an offset would cost digits.
        self.chunks = [(_centre(X), y[:, None]) for X, y in zip(inputs, targets, strict=True)]
        self._bends = [_centre(bend) for bend in bends]
        self._features = Features(terms) if terms else None
        self.layout, self.profile, self._noise, self._keys = layout, profile, noise or Noise(), keys
        self._row, self._column, self._m = to_host(layout.row), to_host(layout.column), layout.n_entries
        self._log_signal, self._log_noise, self._mean = range(self._m, self._m + 3)
        self._shape = slice(self._m + 3, self._m + 3 + len(profile.start))
        self._shared = slice(self._shape.stop, self._shape.stop + n_further)
        self._is_batched = self._shared.stop == self._shape.start  # Whether points can share one batch.
        self._blend = slice(self._shared.stop, self._shared.stop + (bends[0].shape[-1] if bends else 0))
        self._device, self._n_columns = inputs[0].device, inputs[0].shape[-1]
        self._rank, self._n_rows = int(self._row.max(initial=0)) + 1, sum(y.numel() for y in targets)
        self._is_diagonal = self._m == self._n_columns == self._rank and (self._row == self._column).all()
        self._quick = fast_dtype(self._device) if mixed_precision else torch.float64
        self._most_weight = self._noise.most_weight(keys) if mixed_precision else 1.0
        self._workspace = workspace or Workspace()

    @overflow_allowed()
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        size = min(matrices_per_chunk(X.shape[2], self._device) // len(X) for X, _ in self.chunks)
        size, sums = max(1, size) if self._is_batched else 1, []
        dtype = self._precision(thetas, variances := self._variances(thetas))
        for start in range(0, len(thetas), size):
            some = slice(start, start + size)
            points = self._points(thetas[some], variances if variances is None else variances[some], dtype)
            sums.append(sum(self._factor(points, chunk, False).sums for chunk in range(len(self.chunks))))
        return self._losses(thetas, to_host(torch.cat(sums)))  # type: ignore[arg-type]

    @overflow_allowed()
    def evaluate_on_host(
        self, theta: np.ndarray, among: np.ndarray | None = None, ceiling: float = math.inf
    ) -> HostEvaluation:
        dtype = self._precision(theta[None], variances := self._variances(theta[None]))
        found = self._evaluate(theta, among, variances, dtype, ceiling)
        if found.value == math.inf and dtype == torch.float32:
            return self._evaluate(theta, among, variances, torch.float64, ceiling)
        return found

    def axis_slopes(self, theta: Tensor) -> Tensor:
        pairs = zip(self.factorise(to_host(theta), precise=False), self.chunks, strict=True)
        slopes = torch.stack([factor.metric_slopes(X.mT) for factor, (X, _) in pairs]).sum(dim=0)
        return slopes[self.layout.column]

    def factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        """Yield each chunk's factor, whose matrices are valid only until the next is made.

        It is in float64 if ``precise``. Otherwise it may be in float32, and it has the kernel's slope.
        """
        points = self._point(theta, precise)
        for chunk in range(len(self.chunks)):
            part = self._factor(points, chunk, with_slope=not precise)
            inverse, slope = self._inverse(part), None if precise else part.slope
            signal = float(points.signal[0])
            yield Factor(inverse, part.weights(), signal, part.sums[0], part.z, slope, self.profile)

    def covariances(self, theta: np.ndarray) -> Iterator[Tensor]:
        """Yield each chunk's K, with the noise, in float64."""
        points = self._point(theta, precise=True)
        for chunk in range(len(self.chunks)):
            U = self._factor(points, chunk, with_slope=False).cholesky.U.triu()
            yield (U.mT @ U).mul_(float(points.signal[0]))

    def observe(self, theta: np.ndarray) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield each chunk's working response (blocks, n), and the Cholesky factor of R unless that is I."""
        for chunk, (_, y) in enumerate(self.chunks):
            if self._noise.is_plain:
                yield y[:, 0], None
            else:
                (R,) = self._noise.matrix(self._keys[chunk], to_device(theta[self._shared], self._device))
                yield y[:, 0], torch.linalg.cholesky(R)

    @overflow_allowed()
    def _point(self, theta: np.ndarray, precise: bool) -> Points:
        variances = self._variances(theta[None])
        dtype = torch.float64 if precise else self._precision(theta[None], variances)
        return self._points(theta[None], variances, dtype)

    def _variances(self, thetas: np.ndarray) -> np.ndarray | None:
        if self._features is None:
            return None
        return np.stack(
            [self._features.variances(theta) / np.exp(theta[self._log_signal]) for theta in thetas]
        )

    def _precision(self, thetas: np.ndarray, variances: np.ndarray | None) -> torch.dtype:
        eta = np.exp(thetas[:, self._log_noise] - thetas[:, self._log_signal])
        signal = 1.0 if variances is None else np.maximum(1.0, variances[..., 0].sum(axis=1))
        if not self._noise.is_plain:  # A bound on the spread of R's eigenvalues.
            odds = np.exp(thetas[:, self._shared][:, : len(self._noise.shared)]).sum(axis=1)
            signal = np.maximum(signal, eta) * (1 + odds) * self._most_weight
        return self._quick if (eta / signal).min() > _FLOAT32_NOISE_RATIO else torch.float64

    def _points(self, thetas: np.ndarray, variances: np.ndarray | None, dtype: torch.dtype) -> Points:
        S = np.zeros((len(thetas), 1, self._rank, self._n_columns))
        S[:, 0, self._row, self._column] = thetas[:, : self._m]
        each = thetas[:, None, None]
        log_eta = each[..., [self._log_noise]] - each[..., [self._log_signal]]
        arrays = [S, np.exp(log_eta), each[..., [self._mean]]]
        arrays += [thetas[0, self._shape], thetas[0, self._shared], thetas[:, None, self._blend, None]]
        on_device, eta, mean, shape, shared, blend = to_device_together(arrays, self._device)
        of_terms = None if variances is None else to_device(variances, self._device).to(dtype)
        signal, blends = np.exp(thetas[:, self._log_signal]), blend if self._bends else None
        return Points(dtype, on_device, signal, eta.to(dtype), mean, shape, shared, blends, of_terms)

    def _losses(self, thetas: np.ndarray, sums: np.ndarray) -> np.ndarray:
        log_signal = thetas[:, self._log_signal]
        losses = (sums[:, 0] / np.exp(log_signal) + self._n_rows * log_signal) / 2 + sums[:, 1]
        return np.where(np.isfinite(losses), losses, math.inf)

    def _factor(self, points: Points, chunk: int, with_slope: bool) -> Factorised:
        """Factorise M for every pair of a point and a block, in one batch."""
        X, dtype, count = self.chunks[chunk][0], points.dtype, points.S.shape[0]
        if points.blend is not None:
            X = torch.addcmul(X, points.blend, self._bends[chunk])
        z = (points.S @ X).flatten(0, 1)

        # Distances by a matrix product lose half their digits, so this product is always float64.
        norms, stretch = z.square().sum(dim=1, keepdim=True), self.profile.stretch
        ones = torch.ones_like(norms)
        left, right = torch.cat([-2 * z, norms, ones], 1).mul_(stretch), torch.cat([z, ones, norms], 1)
        M = torch.bmm(left.mT, right, out=self._workspace.get("float64", z, torch.float64))
        if dtype != torch.float64:
            M = self._workspace.get("float32", z, dtype).copy_(M)
        diagonal = M.diagonal(dim1=1, dim2=2).zero_()
        slope = self._workspace.get("slope", z, dtype)
        by_shape = self.profile.fill(M, slope, points.shape, with_slope)
        if self._features is not None and points.variances is not None:
            self._features.add_to(M, chunk, points.variances[..., 0])
        if with_slope:
            slope.diagonal(dim1=1, dim2=2).zero_()
        y, (noise, *by_shared) = self._observe(points, chunk, M, with_slope)
        (diagonal.view(count, *y.shape) if noise.shape[-2] == 1 else M).add_(noise)

        cholesky = Cholesky(M)
        residual = (y - points.mean).to(dtype).flatten(0, 1)
        whitened = cholesky.whiten(residual)
        pivots = diagonal.double().log().masked_fill_(cholesky.failed.bool()[:, None], math.nan)
        sums = torch.stack([whitened[:, 0].double().square(), pivots]).view(2, count, -1).sum(dim=-1).mT
        X = X[0] if X.dim() > 3 else X
        return Factorised(
            chunk, X, z.to(dtype), cholesky, slope, by_shape + by_shared, noise, residual, whitened, sums
        )

    def _observe(
        self, points: Points, chunk: int, M: Tensor, with_slopes: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """The working response, and its noise η R with its derivatives. ``M`` still lacks that noise."""
        y = self.chunks[chunk][1]
        if self._noise.is_plain:
            return y, [points.eta]
        keys = self._keys[chunk].to(points.dtype)
        if self._noise.shared:
            return y, self._noise.matrix(keys, points.shared, with_slopes, scale=points.eta.view(()))
        return y, [points.eta * self._noise.diagonal(keys, points.shared)[:, None]]

    def _inverse(self, part: Factorised) -> Tensor:
        return part.cholesky.inverse(self._workspace.get("inverse", part.z, part.z.dtype))

    def _evaluate(
        self,
        theta: np.ndarray,
        among: np.ndarray | None,
        variances: np.ndarray | None,
        dtype: torch.dtype,
        ceiling: float,
    ) -> HostEvaluation:
        m, signal, points = (
            self._m,
            np.exp(theta[self._log_signal]),
            self._points(theta[None], variances, dtype),
        )
        entries = None if among is None else among[among < m]
        totals: Tensor | int = 0
        for chunk in range(len(self.chunks)):
            part = self._factor(points, chunk, with_slope=True)
            if ceiling < math.inf and len(self.chunks) == 1 and part.sums.is_cpu:  # A GPU would have to stop.
                value = float(self._losses(theta[None], to_host(part.sums))[0])
                if value >= ceiling:
                    return HostEvaluation(theta, value, np.zeros_like(theta))
            a, inverse = part.weights(), self._inverse(part)
            information = [] if entries is None else [self._information(points, part, a, inverse, entries)]
            pieces = [part.sums, *self._gradient(points, part, a, inverse, float(1 / signal)), *information]
            totals = totals + torch.cat([piece.reshape(-1) for piece in pieces])
        assert isinstance(totals, Tensor)
        flat, ends = to_host(totals), np.cumsum([0, *(piece.numel() for piece in pieces)]).tolist()
        sums, by_S, by_noise, by_mean, *rest = (flat[start:stop] for start, stop in pairwise(ends))

        value = float(self._losses(theta[None], sums[None])[0]) if np.isfinite(flat).all() else math.inf
        curvature = None if among is None else _curvature(rest.pop(), among, m, len(theta)) / signal
        by_terms = np.zeros(1) if variances is None else (rest.pop()[:, None] * variances[0]).sum(axis=0) / 2
        by_signal = (self._n_rows - sums[:1] / signal - by_noise) / 2 - by_terms[0]
        by_entry = by_S.reshape(self._rank, -1)[self._row, self._column]
        gradient = np.concatenate([by_entry, by_signal, by_noise / 2, -by_mean / signal, *rest, by_terms[1:]])
        return HostEvaluation(theta, value, gradient, curvature)

    def _gradient(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, precision: float
    ) -> list[Tensor]:
        """The sums that `_evaluate` finishes. Overwrites ``inverse``."""
        W = inverse.addcmul_(a.mT * precision, a, value=-1)  # 2 s² ∂L/∂K
        own = W.diagonal(dim1=1, dim2=2)[:, None] if part.noise.shape[-2] == 1 else W
        by_noise = (own * part.noise).sum(dim=-1).sum(dtype=torch.float64)
        by_shape = [0.5 * (W * derivative).sum() for derivative in part.by_shape]
        by_terms = [] if self._features is None else [self._features.gradient(W, part.chunk)]
        sums = torch.cat([part.z, torch.ones_like(a)], dim=1) @ W.mul_(part.slope)
        by_z = (sums[:, -1:] * part.z).sub_(sums[:, :-1]).double().mul_(self.profile.slope_factor)
        by_S = (by_z @ part.X.mT).sum(dim=0)
        if self._bends:
            by_shape.append((points.S[0, 0].mT @ by_z * self._bends[part.chunk]).sum(dim=(0, 2)))
        return [by_S, by_noise, a.sum(dtype=torch.float64), *by_shape, *by_terms]

    def _information(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, entries: np.ndarray
    ) -> Tensor:
        """2 s² times the average information ½ (∂ᵤK α)ᵀ K⁻¹ (∂ᵥK α), which needs vectors only."""
        S, ones = points.S[0, 0].to(a.dtype), torch.ones_like(a)
        # Each is Σ_j C_ij (u_i − u_j)(v_i − v_j) a_j, with the product of differences multiplied out.
        if self._is_diagonal and len(entries) == self._m:
            x = part.X.to(a.dtype)
            Ca, Cx, Cxx = _products(part.slope, a, [ones, x, x.square()])
            by_S = (x * Ca).sub_(Cx, alpha=2).mul_(x).add_(Cxx).mul_(S.diagonal()[:, None])
        else:
            used, places = np.unique(self._column[entries], return_inverse=True)
            rows, columns, inputs = to_device_together([self._row[entries], places, used], self._device)
            x = part.X.index_select(1, inputs).to(a.dtype)
            u, v = part.z.index_select(1, rows), x.index_select(1, columns)
            Ca, Cz, Cx, Cuv = _products(part.slope, a, [ones, part.z, x, u * v])
            by_S = (v * Ca).sub_(Cx.index_select(1, columns)).mul_(u).add_(Cuv)
            by_S.addcmul_(v, Cz.index_select(1, rows), value=-1)
        by_noise = a @ part.noise if part.noise.shape[-2] > 1 else (part.noise * a).view_as(a)
        by_signal, rest = part.residual - by_noise, [a @ derivative for derivative in part.by_shape]
        if self._bends:  # A blend moves z along its column of S.
            u, v = S.mT @ part.z, self._bends[part.chunk].to(a.dtype)
            Cu, Cv, Cuv = _products(part.slope, a, [u, v, u * v])
            rest.append((u * (v * Ca - Cv) - v * Cu + Cuv).mul_(self.profile.slope_factor))
        if self._features is not None and points.variances is not None:
            by_terms = self._features.products(a, part.chunk, points.variances[0].mT)
            by_signal, rest = by_signal - by_terms[:, :1], [*rest, by_terms[:, 1:]]
        V = torch.cat([by_S.mul_(self.profile.slope_factor), by_signal, by_noise, ones, *rest], dim=1)
        return (V @ inverse @ V.mT).sum(dim=0, dtype=torch.float64)


def _centre(X: Tensor) -> Tensor:
    rows = X.mT.contiguous()
    return rows - rows.mean(dim=-1, keepdim=True)


def _products(C: Tensor, a: Tensor, factors: list[Tensor]) -> tuple[Tensor, ...]:
    """(a ∘ f) C for each factor f, by one product."""
    return (torch.cat(factors, dim=1).mul_(a) @ C).split_with_sizes([f.shape[1] for f in factors], dim=1)


def _curvature(products: np.ndarray, among: np.ndarray, n_entries: int, size: int) -> np.ndarray:
    """s² times the information among these coordinates, from `FusedObjective._information`."""
    count = int((among < n_entries).sum())
    information = products.reshape(count + size - n_entries, -1)
    mean = count + 2  # It is orthogonal to the covariance parameters, and its information is exact.
    for_mean = 2 * information[mean, mean]
    information[mean] = information[:, mean] = 0
    information[mean, mean] = for_mean
    kept = np.concatenate([np.arange(count), among[count:] - n_entries + count])
    return np.asarray((information + information.T)[kept][:, kept] / 4)
