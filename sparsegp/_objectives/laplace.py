"""Laplace's approximation to L, for any likelihood whose log density is concave in f.

At the mode of f, such a likelihood looks like a Gaussian one with a *working response* z = f + ℓ′ / w and a
noise variance of 1 / w, where ℓ is a row's log density and w = −ℓ″. So the fused objective does most of the
work. This one finds the mode, corrects L, and adds to the gradient what the mode's own movement brings. See
sections 3.4 and 5.5.1 of Rasmussen and Williams, *Gaussian Processes for Machine Learning*.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._objectives.base import HostEvaluation
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.fused import Factorised, FusedObjective, Points

LogDensity = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From y, f and the likelihood's parameters, which run along a further last dimension, to each row's ℓ."""

_NEWTON_STEPS, _HALVINGS = 50, 30
# A step in f this short leaves an error of about its square.
_CONVERGED = 1e-6
_LEAST_WEIGHT = 1e-10


class LaplaceObjective(FusedObjective):
    """θ is as for `FusedObjective`, but σ² has no effect. ``weights`` multiply each chunk's log densities."""

    is_normal = False

    def __init__(
        self, *arguments: Any, log_density: LogDensity, weights: Sequence[Tensor], **options: Any
    ) -> None:
        options["mixed_precision"] = False  # The mode must be exact, and the weights may span many decades.
        super().__init__(*arguments, **options)
        self._log_density, self._weights = log_density, [own[:, None] for own in weights]
        self._is_batched = False

    def evaluate_on_host(self, theta: np.ndarray, among: np.ndarray | None = None) -> HostEvaluation:
        found = super().evaluate_on_host(theta, among)
        found.gradient[self._log_noise] = 0
        if found.curvature is not None:
            found.curvature[among == self._log_noise] = found.curvature[:, among == self._log_noise] = 0
        return found

    def observe(self, theta: np.ndarray) -> Iterator[tuple[Tensor, Tensor | None]]:
        points = self._point(theta, precise=True)
        for chunk in range(len(self.chunks)):
            part = self._factor(points, chunk, with_slope=False)
            variances = part.noise[0, :, 0] * float(points.signal[0])
            yield part.residual[:, 0] + points.mean.view(()), torch.diag_embed(variances.sqrt())

    def _observe(
        self, points: Points, chunk: int, M: Tensor | None, with_slopes: bool
    ) -> tuple[Tensor, list[Tensor]]:
        assert M is not None
        signal = float(points.signal[0])
        f = self._find_mode(M * signal, points, chunk)
        _, slope, w = (
            part.detach() for part in self._differentiate(f.requires_grad_(), points.shared, chunk)
        )
        return f.detach() + slope / w, [1 / (signal * w[None])]

    def _factor(self, points: Points, chunk: int, with_slope: bool) -> Factorised:
        """As for the working response, with L corrected from its Gaussian density to the true one."""
        part = super()._factor(points, chunk, with_slope)
        a, signal = part.weights(), float(points.signal[0])
        gaussian = -(part.noise[0] * a.square() / signal + (signal * part.noise[0]).log()) / 2
        part.sums[0, 1] += (gaussian - self._densities(_mode(points, part, a), points.shared, chunk)).sum()
        return part

    def _gradient(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, precision: float
    ) -> list[Tensor]:
        u, scores = self._follow_mode(points, part, a, inverse)
        inverse.addcmul_(u.mT, a).addcmul_(a.mT, u)  # The mode's movement adds uᵀ (∂K α + ∂mean) to ∂L.
        by_S, by_noise, by_mean, *rest = super()._gradient(points, part, a, inverse, precision)
        rest.insert(len(self.profile.start), scores.sum(dim=0))
        # The signal's slope is what the noise's leaves of a trace, and that trace has gained 2 uᵀ r.
        return [by_S, by_noise - 2 * (u * part.residual).sum(), by_mean - u.sum() / precision, *rest]

    def _information(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, entries: np.ndarray
    ) -> Tensor:
        """As for the working response. The likelihood's own parameters get their rows' squared scores."""
        products = super()._information(points, part, a, inverse, entries)
        scores, start = (
            self._follow_mode(points, part, a, inverse)[1],
            len(entries) + self._shared.start - self._m,
        )
        whole = torch.block_diag(products, 2 * float(points.signal[0]) * scores.mT @ scores)
        order = [*range(start), *range(len(products), len(whole)), *range(start, len(products))]
        return whole[order][:, order]

    def _find_mode(self, K: Tensor, points: Points, chunk: int) -> Tensor:
        """Newton's method with step halving, on all the blocks together. NaN if it does not converge."""
        mean = points.mean.view(())

        def objective(alpha: Tensor, f: Tensor) -> float:
            return float((alpha * (f - mean) / 2 - self._densities(f, points.shared, chunk)).sum())

        alpha = torch.zeros_like(self.chunks[chunk][1])
        value = objective(alpha, f := alpha + mean)
        for _ in range(_NEWTON_STEPS):
            derivatives = self._differentiate(f.detach().requires_grad_(), points.shared, chunk)
            _, slope, w = (part.detach() for part in derivatives)
            cholesky = Cholesky(K + torch.diag_embed(1 / w[:, 0]))
            step = cholesky.solve(cholesky.whiten(f - mean + slope / w)) - alpha
            move = step @ K
            if move.abs().max() < _CONVERGED:
                return f + move
            allowed = value + 1e-10 * (1 + abs(value))  # Near the mode, rounding hides a step's gain.
            lengths = (0.5**power for power in range(_HALVINGS))
            trials = ((alpha + length * step, f + length * move) for length in lengths)
            if (accepted := next((trial for trial in trials if objective(*trial) <= allowed), None)) is None:
                break
            (alpha, f), value = accepted, objective(*accepted)
        return f * math.nan

    @torch.enable_grad()
    def _follow_mode(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The vector u of `_gradient`, and each row's part in ∂L by each of the likelihood's parameters."""
        signal, f = float(points.signal[0]), _mode(points, part, a).requires_grad_()
        own = points.shared.expand(*f.shape, -1).clone().requires_grad_()
        density, slope, w = self._differentiate(f, own, part.chunk)
        noise = signal * part.noise[0]
        variances = noise - noise.square() * inverse.diagonal(dim1=1, dim2=2)[:, None] / signal
        # Only ½ log |I + K W| is not stationary at the mode. It changes with w as this does.
        log_determinant = variances * w / 2
        pull = _slope(log_determinant, f).detach()
        u = (pull * noise) @ inverse / signal
        scores = _slope(log_determinant - density + (pull - u) * noise * slope, own)
        return u, scores.detach().flatten(0, -2)

    @torch.enable_grad()
    def _differentiate(self, f: Tensor, own: Tensor, chunk: int) -> tuple[Tensor, Tensor, Tensor]:
        """ℓ, ℓ′ and w for each row, all still differentiable."""
        density = self._densities(f, own, chunk)
        slope = _slope(density, f)
        return density, slope, (-_slope(slope, f)).clamp_min(_LEAST_WEIGHT)

    def _densities(self, f: Tensor, own: Tensor, chunk: int) -> Tensor:
        return self._weights[chunk] * self._log_density(self.chunks[chunk][1], f, own)


def _mode(points: Points, part: Factorised, a: Tensor) -> Tensor:
    """f at its mode, which is the posterior mean for the working response."""
    return points.mean.view(()) + part.residual - part.noise[0] * a


def _slope(values: Tensor, by: Tensor) -> Tensor:
    """The derivative of each row's value by that row's own variables."""
    if not values.requires_grad:
        return torch.zeros_like(by)
    return torch.autograd.grad(values.sum(), by, create_graph=True, materialize_grads=True)[0]
