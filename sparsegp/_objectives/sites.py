"""L and its derivatives for a likelihood that is not normal, by expectation propagation.

Once the sites have settled, L is stationary in them. So its gradient is that of a normal likelihood of their
working responses, and the fused objective does that work. The locals follow those of `fused`.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._objectives.base import HostEvaluation
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.fitted import Factor
from sparsegp._objectives.fused import Factorised, FusedObjective, Points
from sparsegp._objectives.propagation import Latent, Tilt, propagate, sum_up
from sparsegp._objectives.woodbury import Woodbury


class SiteObjective(FusedObjective):
    """``tilts`` has the likelihood of each chunk, for one *response* after another.

    Several responses are independent GPs with one covariance. Each then has an intercept in place of the
    mean, and those are the last of the likelihood's parameters. L is the sum of theirs, times ``temper``.
    ``sites`` is what `sites_at` gave on the same rows, as a start.
    """

    is_normal = False

    def __init__(
        self,
        *arguments: Any,
        tilts: Sequence[Tilt],
        temper: float = 1.0,
        sites: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self.tilts, self.temper, self._n_chunks, self._is_batched = tilts, temper, len(self.chunks), False
        count = len(tilts) // len(self.chunks)
        self.chunks, self._n_rows = self.chunks * count, self._n_rows * count
        self._n_intercepts = count if count > 1 else 0
        self._starts: list[Tensor | None] = [None] * len(tilts)
        if sites is not None:
            parts = sites.split([y.numel() for _, y in self.chunks], dim=1)
            self._starts = [own.view(3, *y.shape) for own, (_, y) in zip(parts, self.chunks, strict=True)]
        self._latest: dict[int, Tensor] = {}
        self._found: dict[bytes, list[Tensor]] = {}
        self._lowest, self._holds_sites = math.inf, False

    def evaluate_on_host(self, theta: np.ndarray, among: np.ndarray | None = None) -> HostEvaluation:
        """Later evaluations start from the sites of the best one so far."""
        _, value, gradient, curvature = super().evaluate_on_host(theta, among)
        if math.isfinite(value):
            self._found[theta.tobytes()] = found = [self._latest[chunk] for chunk in range(len(self.tilts))]
            if value < self._lowest:
                self._lowest, self._starts = value, list(found)
        return HostEvaluation(
            theta, value, gradient * self.temper, None if curvature is None else curvature * self.temper
        )

    def estimate_losses(self, thetas: np.ndarray) -> np.ndarray:
        """With any sites that it was given held still, which needs no inverse and no sweep."""
        self._holds_sites = self._starts[0] is not None
        try:
            return self.losses(thetas)
        finally:
            self._holds_sites = False

    def sites_at(self, theta: np.ndarray) -> Tensor | None:
        found = self._found.get(theta.tobytes())
        return None if found is None else torch.cat([own.flatten(1) for own in found], dim=1)

    def covariances(self, theta: np.ndarray) -> Iterator[Tensor]:
        """Yield each chunk's K, without the sites."""
        points, plain = self._point(theta, precise=True), super()._factor

        def build(chunk: int) -> Tensor:
            return plain(points, chunk, False).solver.matrix().mul_(float(points.signal[0]))

        if self._n_chunks == 1:  # The responses share it. Several chunks would cost too much memory.
            return repeat(build(0), len(self.chunks))
        return (build(chunk % self._n_chunks) for chunk in range(len(self.chunks)))

    def priors(self, theta: np.ndarray) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each chunk's mean and its rows' own noise."""
        points = self._point(theta, precise=True)
        return (self._prior(points, chunk) for chunk in range(len(self.chunks)))

    def condition(self, K: Tensor, mean: Tensor, own_noise: Tensor, chunk: int) -> Factor:
        """The factor of a chunk under another prior than this objective's."""
        inverse = torch.empty_like(K)
        latent = Latent(mean, own_noise, 1.0, lambda row: Cholesky(K + torch.diag_embed(row[:, 0])), inverse)
        sites, solver, _, whitened = propagate(latent, self.tilts[chunk], self._starts[chunk])
        a, (sums,) = solver.solve(whitened), sum_up(solver, whitened, sites.corrections)
        return Factor(inverse, a, 1.0, sums, a[:, :0], None, self.profile, sites)

    def describe_noise(self, theta: np.ndarray, chunk: int, factor: Factor) -> tuple[Tensor, Tensor]:
        """`observe` for one chunk. The root is that of the whole of the working response's noise."""
        assert factor.sites is not None
        sites, points = factor.sites, self._point(theta, precise=True)
        response = (sites.response - sites.latent_mean + points.mean[0])[:, 0]
        if not self._noise.shared:
            return response, torch.diag_embed((sites.variance + sites.own_noise)[:, 0].sqrt())
        _, (noise,) = self._observe(points, chunk % self._n_chunks, with_slopes=False)
        return response, torch.linalg.cholesky(noise * factor.signal + torch.diag_embed(sites.variance[:, 0]))

    def _losses(self, thetas: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return super()._losses(thetas, sums) * self.temper

    def _prior(self, points: Points, chunk: int) -> tuple[Tensor, Tensor]:
        own = points.eta[0].double() * float(points.signal[0])
        if not self._noise.is_plain:
            weights = self._keys[chunk % self._n_chunks][:, None, :, WEIGHT]
            own = own * self._noise.shares(points.shared)[0] / weights
        if not self._n_intercepts:
            return points.mean[0], own
        return points.shared[chunk // self._n_chunks - self._n_intercepts].view(1, 1, 1), own

    def _factor(self, points: Points, chunk: int, with_slope: bool) -> Factorised:
        rows, signal = chunk % self._n_chunks, float(points.signal[0])
        X, z, M, slope, by_shape = self._build(points, rows, with_slope)
        _, (noise, *by_shared) = self._observe(points, rows, with_slope)
        is_diagonal = noise.shape[-2] == 1

        def factorise(further: Tensor) -> Cholesky | Woodbury:
            if M is None:
                return self._solve_for_weights(points, rows, noise + further)
            whole = self._workspace.get("sites", z, M.dtype)
            whole = whole.copy_(M) if is_diagonal else torch.add(M, noise, out=whole)
            whole.diagonal(dim1=1, dim2=2).add_((noise[0] + further if is_diagonal else further)[:, 0])
            return Cholesky(whole)

        inverse = self._workspace.get("inverse", z, points.dtype)
        latent = Latent(*self._prior(points, chunk), signal, factorise, inverse)
        if self._holds_sites and (held := self._starts[chunk]) is not None:
            sites, (response, variance, corrections) = None, held
            solver, residual = factorise(variance / signal), (response - latent.mean).to(points.dtype)
            whitened = solver.whiten(residual)
        else:
            sites, solver, residual, whitened = propagate(latent, self.tilts[chunk], self._starts[chunk])
            self._latest[chunk] = torch.stack(
                [sites.response, sites.variance, corrections := sites.corrections]
            )
        sums = sum_up(solver, whitened, corrections)
        found = Factorised(rows, X, z, solver, slope, by_shape + by_shared, noise, residual, whitened, sums)
        return found._replace(sites=sites, inverse=inverse, response=chunk // self._n_chunks)

    def _gradient(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, precision: float
    ) -> list[Tensor]:
        assert part.sites is not None
        diagonal = inverse.diagonal(dim1=1, dim2=2)[:, None] - a.square() * precision
        by_sites = (diagonal * part.sites.variance).sum() * precision
        by_S, by_noise, by_mean, *rest = super()._gradient(points, part, a, inverse, precision)
        if self._n_intercepts:
            by_intercepts = by_mean.new_zeros(self._n_intercepts)
            by_intercepts[part.response] = -by_mean * precision
            rest.insert(len(part.by_shape), by_intercepts)
        return [by_S, torch.stack([by_noise, by_sites]), by_mean * (not self._n_intercepts), *rest]

    def _information(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, entries: np.ndarray
    ) -> Tensor:
        assert part.sites is not None
        of_sites = part.sites.variance.to(a.dtype) * a / float(points.signal[0])
        without = part._replace(residual=part.residual - of_sites)
        products = super()._information(points, without, a, inverse, entries)
        if not self._n_intercepts:
            return products
        mean, start = len(entries) + 2, len(entries) + 3 + len(part.by_shape)
        own = products.new_zeros(self._n_intercepts, self._n_intercepts)
        own[part.response, part.response] = 2 * products[mean, mean]
        products[mean, mean] = 0
        whole = torch.block_diag(products, own)
        order = [*range(start), *range(len(products), len(whole)), *range(start, len(products))]
        return whole[order][:, order]
