"""L and its derivatives for a likelihood that is not normal, by expectation propagation.

Once the sites have settled, L is stationary in them. So its gradient is that of a normal likelihood of their
working responses, and the fused objective does that work. The locals follow those of `fused`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._data.workers import map_batches
from sparsegp._objectives.base import Evaluation
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.coupling import SharedTerms, Solved, Solver
from sparsegp._objectives.fitted import Factor, FittedModel
from sparsegp._objectives.fused import Built, Entries, Factorised, FusedObjective, Points
from sparsegp._objectives.propagation import Latent, Sites, Tilt, propagate, solve_sites, sum_up


class SiteObjective(FusedObjective):
    """``tilts`` has the likelihood of each chunk, for one *response* after another.

    Several responses are independent GPs with one covariance. Each then has an intercept in place of the
    mean, and those are the last of the likelihood's parameters. L is the sum of theirs, times ``temper``.
    ``sites`` is what `sites_at` gave on the same rows, as a start.
    """

    has_sites = True

    def __init__(
        self,
        *arguments: Any,
        tilts: Sequence[Tilt],
        sites: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        count = len(tilts) // len(self.chunks)
        self.tilts, self.n_responses, self.temper = tilts, count, 1 - 1 / count or 1.0
        self._is_batched = self._is_scalable = False
        self.chunks, self._n_rows = self.chunks * count, self._n_rows * count
        self._n_intercepts = count if count > 1 else 0
        self._starts: list[Tensor | None] = [None] * len(tilts)
        if sites is not None:
            parts = sites.split([y.numel() for _, y in self.chunks], dim=1)
            self._starts = [own.view(3, *y.shape) for own, (_, y) in zip(parts, self.chunks, strict=True)]
        self._latest: dict[int, Tensor] = {}
        self._found: dict[bytes, list[Tensor]] = {}
        self._lowest, self._holds_sites = math.inf, False

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        """Later evaluations start from the sites of the best one so far."""
        here = super().evaluate(theta, among)
        if math.isfinite(value := here.value):
            self._found[theta.tobytes()] = found = [self._latest[chunk] for chunk in range(len(self.tilts))]
            if value < self._lowest:
                self._lowest, self._starts = value, list(found)
        return here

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

    def priors(self, theta: np.ndarray) -> Iterator[tuple[Tensor, ...]]:
        """Yield each chunk's K without the sites, its mean and its rows' own noise."""
        points = self._point(theta, precise=True)
        covariance = lru_cache(1)(partial(self._covariance, points))  # The responses of one chunk share it.
        return ((covariance(i % self._n_chunks), *self._prior(points, i)) for i in range(len(self.chunks)))

    def condition(self, priors: dict[int, tuple[Tensor, ...]], terms: SharedTerms | None) -> Iterator[Factor]:
        def describe(chunk: int, K: Tensor, mean: Tensor, own_noise: Tensor) -> Latent:
            def factorise(further: Tensor) -> Solver:
                return Cholesky(K + torch.diag_embed(further[:, 0]))

            return Latent(
                mean,
                own_noise,
                K.new_ones(()),
                factorise,
                torch.empty_like(K),
                self.tilts[chunk],
                self._starts[chunk],
            )

        latents = [describe(chunk, *prior) for chunk, prior in priors.items()]
        for latent, (sites, solved) in zip(
            latents, propagate(latents, terms, self._workspace.replays), strict=True
        ):
            yield Factor.of(
                solved, latent.buffer, 1.0, sum_up(solved, sites.corrections)[0], self.profile, sites
            )

    def observe(self, fitted: FittedModel) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The root is that of the whole of the working response's noise."""
        points = self._point(fitted.theta, precise=True)
        for chunk, factor in enumerate(fitted.factors):
            sites = cast(Sites, factor.sites)
            response, variances = (sites.response - sites.latent_mean + points.mean[0])[:, 0], sites.variance
            if self._noise.shared:
                _, (noise,) = self._observe(points, chunk % self._n_chunks, with_slopes=False)
                yield response, torch.linalg.cholesky(noise * factor.signal + variances[:, 0].diag_embed())
            else:
                yield response, torch.diag_embed((variances + sites.own_noise)[:, 0].sqrt())

    def _prior(self, points: Points, chunk: int) -> tuple[Tensor, Tensor]:
        own = points.eta[0].double() * points.signal[0]
        if not self._noise.is_plain:
            weights = self._keys[chunk % self._n_chunks][:, None, :, WEIGHT]
            own = own * self._noise.shares(points.shared)[0] / weights
        if not self._n_intercepts:
            return points.mean[0], own
        return points.shared[chunk // self._n_chunks - self._n_intercepts].view(1, 1, 1), own

    def _factor(self, points: Points, group: range, with_slope: bool) -> list[Factorised]:
        each = map_batches(lambda chunk: self._build(points, chunk % self._n_chunks, with_slope), group)
        latents = [self._describe(points, built, chunk) for built, chunk in zip(each, group, strict=True)]
        response, terms = group[0] // self._n_chunks, self._share(points)
        if self._holds_sites:
            held = [latent.start.unbind() for latent in latents if latent.start is not None]
            triples = zip(each, solve_sites(latents, held, terms), held, strict=True)
            return [Factorised(built, solved, sum_up(solved, site[2])) for built, solved, site in triples]
        found = []
        for chunk, built, latent, (sites, solved) in zip(
            group, each, latents, propagate(latents, terms, self._workspace.replays), strict=True
        ):
            self._latest[chunk] = torch.stack([sites.response, sites.variance, sites.corrections])
            found.append(
                Factorised(built, solved, sum_up(solved, sites.corrections), sites, latent.buffer, response)
            )
        return found

    def _describe(self, points: Points, built: Built, chunk: int) -> Latent:
        M, noise, is_diagonal = built.M, built.noise, built.noise.shape[-2] == 1
        whole = None if M is None else self._buffer("sites", built.z, points.dtype)

        def factorise(further: Tensor) -> Solver:
            if M is None or whole is None:
                return self._solve_for_weights(points, built.chunk, noise + further)
            whole.copy_(M) if is_diagonal else torch.add(M, noise, out=whole)
            whole.diagonal(dim1=1, dim2=2).add_((noise[0] + further if is_diagonal else further)[:, 0])
            return Cholesky(whole)

        signal, inverse = points.signal[0], self._buffer("inverse", built.z, points.dtype)
        return Latent(
            *self._prior(points, chunk), signal, factorise, inverse, self.tilts[chunk], self._starts[chunk]
        )

    def _gradient(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, precision: Tensor
    ) -> list[Tensor]:
        assert part.sites is not None
        diagonal = inverse.diagonal(dim1=1, dim2=2)[:, None] - a.square() * precision
        by_sites = (diagonal * part.sites.variance).sum() * precision
        by_S, by_noise, by_mean, *rest = super()._gradient(points, part, a, inverse, precision)
        if self._n_intercepts:
            by_intercepts = by_mean.new_zeros(self._n_intercepts)
            by_intercepts[part.response] = -by_mean * precision
            rest.insert(len(part.built.by_shape), by_intercepts)
        return [by_S, torch.stack([by_noise, by_sites]), by_mean * (not self._n_intercepts), *rest]

    def _moves(self, points: Points, part: Factorised, a: Tensor, entries: Entries) -> Tensor:
        assert part.sites is not None
        solver, residual, whitened = part.solved.solver, part.solved.residual, part.solved.whitened
        of_sites = part.sites.variance.to(a.dtype) * a / points.signal[0]
        return super()._moves(
            points, part._replace(solved=Solved(solver, residual - of_sites, whitened)), a, entries
        )

    def _arrange(self, products: Tensor, part: Factorised, n_entries: int) -> Tensor:
        if not self._n_intercepts:
            return products
        mean, start = n_entries + 2, n_entries + 3 + len(part.built.by_shape)
        own = products.new_zeros(self._n_intercepts, self._n_intercepts)
        own[part.response, part.response] = 2 * products[mean, mean]
        products[mean, mean] = 0
        whole = torch.block_diag(products, own)
        order = [*range(start), *range(len(products), len(whole)), *range(start, len(products))]
        return whole[order][:, order]
