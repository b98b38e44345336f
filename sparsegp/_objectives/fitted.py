"""A fitted model on its rows: one factorisation for its evidence, leave-one-out errors and score tests."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from sparsegp._data.devices import elements_per_chunk, fast_dtype
from sparsegp._data.shards import total
from sparsegp._data.workers import Item, map_batches
from sparsegp._model.profiles import Profile
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.propagation import Sites

if TYPE_CHECKING:
    from sparsegp._objectives.fused import FusedObjective
    from sparsegp._objectives.sites import SiteObjective

# The exponential's slope is unbounded at zero distance, so screening looks a little way off it.
_MAX_SCREENED_SLOPE = 10.0


@dataclass(frozen=True, eq=False)
class Factor:
    """One chunk of blocks, factorised at a model's parameters. The locals follow those of `fused`.

    K⁻¹ is ``inverse / signal``, and α = K⁻¹ (y − mean) is ``a / signal``, of shape (blocks, 1, n).
    """

    inverse: Tensor
    a: Tensor
    signal: float
    sums: Tensor
    """rᵀ M⁻¹ r, and the part of L that depends on neither that nor the signal variance."""
    z: Tensor
    slope: Tensor | None
    """The kernel's, as `Profile.fill` leaves it. Only derivatives in the metric need it."""
    profile: Profile
    sites: Sites | None = None
    """For a likelihood that is not normal. K and y are then those of the working response."""

    def whiten_errors(self, root: Tensor | None) -> "LeaveOneOut":
        """The leave-one-out errors of rows whose noise is made plain. ``root`` is R's Cholesky factor."""
        if root is None:
            return LeaveOneOut(self.a.flatten(), _diagonal(self.inverse), self.signal)
        precisions = (self.inverse @ root).mul_(root).sum(dim=1)
        return LeaveOneOut((self.a @ root).flatten(), precisions.flatten(), self.signal)

    def estimate_noise(self, root: Tensor | None) -> Tensor:
        """For each block, the σ² that would give α its size if y were noise alone, to a few digits."""
        a, inverse = self.a, self.inverse
        if self.sites is not None:  # Their noise is known, and ``root`` holds all of it.
            return a.new_ones(len(a), 1)
        if root is not None:
            quick = root.to(fast_dtype(root.device))
            a, inverse = a @ root, (quick.mT @ inverse.to(quick) @ quick).double()
        return a.square().sum(dim=2) / inverse.square().sum(dim=(1, 2))[:, None]

    @property
    def misfit(self) -> Tensor:
        """The number of rows, times the factor by which K is too small."""
        return self.sums[0] / self.signal if self.sites is None else self.sums.new_full((), self.a.numel())

    def solve(self, X: Tensor) -> Tensor:
        """K⁻¹ X, for ``X`` of shape (blocks, n, features)."""
        return self.inverse @ X / self.signal

    def score(self, X: Tensor) -> Tensor:
        """xᵀ α for each block and feature: the slope of −L in that feature's coefficient, at zero."""
        return (self.a.mT / self.signal * X).sum(dim=1)

    def information(self, X: Tensor) -> Tensor:
        """xᵀ K⁻¹ x for each block and feature, which is the variance of its `score`."""
        return (self.solve(X) * X).sum(dim=1)

    def remove(self, X: Tensor) -> Tensor:
        """The rise in 2 L, over all blocks, if the part X Xᵀ were taken out of K."""
        if X.shape[-1] > X.shape[-2]:  # The same part, in as many features as there are rows.
            X = torch.linalg.qr(X.mT, mode="r").R.mT
        rest = -X.mT @ self.solve(X)
        rest.diagonal(dim1=1, dim2=2).add_(1)
        root, failed = torch.linalg.cholesky_ex(rest)
        pulls = solve_triangular(root, self.score(X)[..., None], upper=False)
        rise = pulls.square().sum() + 2 * root.diagonal(dim1=1, dim2=2).log().sum()
        return rise.masked_fill(failed.any(), math.inf)  # Only a part that is nearly all of K can fail.

    def mean_slopes(self) -> Tensor:
        """A multiple of the posterior mean's gradient in S x, with a row for each row of the data."""
        C = self._screened_slope
        return (self.z * (self.a @ C) - (self.a * self.z) @ C).mT.flatten(0, 1).double()

    def metric_gradient(self, X: Tensor) -> Tensor:
        """G = ∂L/∂Q for the metric Q = SᵀS, over the columns of ``X`` (blocks, n, columns)."""
        x, weighted = self._weigh(X)
        return (x.mT @ weighted).double()

    def metric_slopes(self, X: Tensor) -> Tensor:
        """The diagonal of `metric_gradient`, at a cost linear in the number of columns."""
        x, weighted = self._weigh(X)
        return (x * weighted).sum(dim=0).double()

    def _weigh(self, X: Tensor) -> tuple[Tensor, Tensor]:
        A = self._by_squared_distance
        x = (X - X.mean(dim=1, keepdim=True)).to(A.dtype)
        return x.flatten(0, 1), (A.sum(dim=-1, keepdim=True) * x - A @ x).flatten(0, 1)

    @cached_property
    def _screened_slope(self) -> Tensor:
        assert self.slope is not None
        if self.profile.name == "exponential":
            self.slope.masked_fill_(self.slope == 0, _MAX_SCREENED_SLOPE).clamp_(max=_MAX_SCREENED_SLOPE)
        return self.slope

    @cached_property
    def _by_squared_distance(self) -> Tensor:
        W = self.inverse.addcmul(self.a.mT / self.signal, self.a, value=-1)
        return W.mul_(self._screened_slope).mul_(self.profile.slope_factor / 2)


class LeaveOneOut(NamedTuple):
    """How well each row is predicted from the others. The rows run along the last dimension.

    For a covariance of ``scale`` times P⁻¹, ``pulls`` is P y and ``precisions`` is the diagonal of P.
    See section 5.4.2 of Rasmussen and Williams, *Gaussian Processes for Machine Learning*.
    """

    pulls: Tensor
    precisions: Tensor
    scale: float = 1.0

    @property
    def errors(self) -> Tensor:
        return self.pulls / self.precisions

    @property
    def variances(self) -> Tensor:
        """Of the errors, as the model expects them."""
        return self.scale / self.precisions

    @property
    def standardised(self) -> Tensor:
        """Each error over its expected standard deviation."""
        return self.pulls / (self.precisions * self.scale).sqrt()


class FittedModel:
    """``objective`` at ``theta``, on the rows ``chunks``. Results for rows are in the order of `rows`.

    Where the likelihood has several responses, the chunks and their rows come once for each, in turn.
    It factorises on first use, and keeps the factors unless they are large. ``precise`` is as for
    `FusedObjective.factorise`. Only `loss`, `sum_chunks` and `squared_error` sum over processes.
    """

    def __init__(
        self,
        objective: "FusedObjective",
        theta: np.ndarray,
        chunks: list[Tensor],
        *,
        precise: bool,
        distributed: bool,
        prior_loss: float = 0.0,
    ) -> None:
        self._objective, self._theta, self.chunks = objective, theta, chunks
        self.n_responses, self.is_normal = len(objective.chunks) // len(chunks), objective.is_normal
        self.temper = objective.temper
        self._precise, self._distributed, self._prior_loss = precise, distributed, prior_loss

    @cached_property
    def rows(self) -> Tensor:
        return torch.cat([chunk.flatten() for chunk in self.chunks] * self.n_responses)

    @property
    def factors(self) -> Iterable[Factor]:
        """One for each chunk."""
        size = self.n_responses * sum(rows.numel() * rows.shape[1] for rows in self.chunks)
        if size <= elements_per_chunk(self.chunks[0].device):
            return self._kept_factors
        return self._factorise()

    @property
    def loss(self) -> float:
        """L: the negative log evidence at these parameters, less their log prior."""
        parts = [
            part.sums[0] / (2 * part.signal) + part.sums[1] + part.a.numel() * math.log(part.signal) / 2
            for part in self.factors
        ]
        loss = float(total(torch.stack(parts).sum(), self._distributed)) * self.temper
        loss += self._prior_loss
        return loss if math.isfinite(loss) else math.inf

    def observe(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield each chunk's working response, and the Cholesky factor of its noise's R unless that is I."""
        if self.is_normal:
            return self._objective.observe(self._theta)
        describe = cast("SiteObjective", self._objective).describe_noise
        return (describe(self._theta, chunk, factor) for chunk, factor in enumerate(self.factors))

    def beside(self, values: list[Item]) -> Iterator[tuple[Factor, Item]]:
        """Yield each factor with its chunk's member of ``values``."""
        return zip(self.factors, values * self.n_responses, strict=True)

    def sum_chunks(self, parts: Sequence[Tensor]) -> Tensor:
        """Of a result for each factor, the sum for each response over all processes, stacked."""
        return total(
            torch.stack(list(parts)).unflatten(0, (self.n_responses, -1)).sum(dim=1), self._distributed
        )

    def decorrelate(self, *features: list[Tensor]) -> Iterator[list[Tensor]]:
        """Yield each chunk's working response, ones and any features as columns, with the noise whitened."""
        for (y, root), *own in zip(
            self.observe(), *(own * self.n_responses for own in features), strict=True
        ):
            parts = [y[..., None], torch.ones_like(y[..., None]), *own]
            yield parts if root is None else [solve_triangular(root, part, upper=False) for part in parts]

    def leave_one_out(
        self, y: Tensor | None = None, aside: Tensor | None = None, *, whiten: bool = False
    ) -> LeaveOneOut:
        """Predict each row from the other rows of its block, with the covariance held fixed.

        By default this is for the model's own working response and mean, and ``whiten`` first makes the
        noise plain. Otherwise it is for ``y``, of shape (rows,) or (responses, rows). Each block then
        estimates its own mean, and the rows marked ``aside`` predict no others.
        """
        if y is None:
            roots = (root for _, root in self.observe()) if whiten else repeat(None)
            parts = [part.whiten_errors(root) for part, root in zip(self.factors, roots, strict=False)]
        else:
            sizes = [rows.numel() for rows in self.chunks]
            masks = (torch.zeros_like(self.rows, dtype=torch.bool) if aside is None else aside).split(sizes)
            chunks = zip(self._precisions_without_mean, y.split(sizes, dim=-1), masks, strict=True)
            parts = map_batches(lambda chunk: _leave_out(*chunk), chunks)
        pulls, precisions, scales = zip(*parts, strict=True)
        return LeaveOneOut(torch.cat(pulls, dim=-1), torch.cat(precisions), scales[0])

    @cached_property
    def squared_error(self) -> float:
        """The mean square of the whitened leave-one-out errors.

        With sites, it is that of normal errors with the same leave-one-out log loss, up to a constant factor.
        """
        if not self.is_normal:
            scores = torch.cat([factor.sites.log_scores.flatten() for factor in self.factors if factor.sites])
            return math.exp(min(-2 * self.temper * self.n_responses * float(scores.mean()), 700))
        errors = self.leave_one_out(whiten=True).errors
        sums = torch.stack([errors.square().sum(), errors.new_full((), len(errors))])
        squares, count = total(sums, self._distributed).tolist()
        return float(max(squares / count, 1e-300))

    def _factorise(self) -> Iterator[Factor]:
        return self._objective.factorise(self._theta, self._precise)

    @cached_property
    def _kept_factors(self) -> list[Factor]:
        return list(self._factorise())

    @cached_property
    def _precisions_without_mean(self) -> list[Tensor]:
        """K⁻¹ for each chunk, once a constant of any size is added to K."""
        found = []
        for part in self.factors:
            sums = part.inverse.sum(dim=-1, keepdim=True)
            shares = sums.mT / sums.sum(dim=1, keepdim=True)
            found.append(part.inverse.addcmul(sums, shares, value=-1).div_(part.signal))
        return found


class FittedAverage(FittedModel):
    """The GP with this ``mean``, whose covariance is a weighted sum of those of models on the same rows.

    Its factors are precise, and have no derivatives in a metric. Its prior is that of the first model.
    """

    def __init__(self, members: Sequence[tuple[float, FittedModel]], mean: Tensor) -> None:
        first = members[0][1]
        super().__init__(
            first._objective,
            first._theta,
            first.chunks,
            precise=True,
            distributed=first._distributed,
            prior_loss=first._prior_loss,
        )
        self._members, self._mean = members, mean

    def _factorise(self) -> Iterator[Factor]:
        each = [fitted._objective.covariances(fitted._theta) for _, fitted in self._members]
        covariances = (self._mix(parts) for parts in zip(*each, strict=True))
        if not self.is_normal:
            objectives = [(cast("SiteObjective", own._objective), own._theta) for _, own in self._members]
            priors = zip(*(objective.priors(theta) for objective, theta in objectives), strict=True)
            for chunk, (K, prior) in enumerate(zip(covariances, priors, strict=True)):
                means, noises = zip(*prior, strict=True)
                yield objectives[0][0].condition(K, self._mix(means), self._mix(noises), chunk)
            return
        for (y, _), K in zip(self.observe(), covariances, strict=True):
            cholesky = Cholesky(K)
            whitened = cholesky.whiten((y - self._mean)[:, None])
            sums = torch.stack([whitened.square().sum(), cholesky.log_pivots().sum()])
            inverse, a = cholesky.inverse(torch.empty_like(K)), cholesky.solve(whitened)
            yield Factor(inverse, a, 1.0, sums, a[:, :0], None, self._objective.profile)

    def _mix(self, parts: Sequence[Tensor]) -> Tensor:
        return reduce(
            torch.add, (part * weight for (weight, _), part in zip(self._members, parts, strict=True))
        )


def pool_scores(scores: Tensor) -> Tensor:
    """From a χ² for each response, along the first dimension, one as rare on one degree of freedom."""
    if not (freedom := len(scores) - 1):
        return scores[0]
    whole = scores.mean(dim=0) * freedom
    # Wilson and Hilferty's cube root takes a χ² to a normal, and back.
    excess = ((whole / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) * freedom**0.5
    return (7 / 9 + excess).clamp_min(0).pow(3).minimum(whole)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).flatten().clone()


def _leave_out(P: Tensor, responses: Tensor, aside: Tensor) -> LeaveOneOut:
    """`LeaveOneOut` for one chunk. A row set aside is as good as absent once the others predict its y."""
    aside = aside.view(P.shape[:2])
    y = responses.reshape(-1, *aside.shape).permute(1, 2, 0)
    pulls, precisions = P @ y.masked_fill(aside[..., None], 0), P.diagonal(dim1=1, dim2=2)
    if count := int(aside.sum(dim=1).max()):
        # Picks each block's rows, padded with zero columns to the same number.
        first = aside.to(P.dtype).argsort(dim=1, descending=True, stable=True)[:, :count]
        picker = torch.nn.functional.one_hot(first, P.shape[-1]).mT.to(P.dtype) * aside[..., None]
        is_own = aside.gather(1, first)
        cross = (P.take_along_dim(first[..., None], dim=1) * is_own[..., None]).mT
        own = cross.take_along_dim(first[..., None], dim=1) * is_own[..., None]
        padding = ~is_own + 1e-12 * own.diagonal(dim1=1, dim2=2)
        covariance = torch.linalg.inv_ex(own + torch.diag_embed(padding)).inverse
        predicted = -covariance @ (picker.mT @ pulls)
        variances = (picker @ covariance.diagonal(dim1=1, dim2=2)[..., None]).abs()
        kept = (precisions - (cross @ covariance * cross).sum(dim=-1)).maximum(1e-9 * precisions)
        pulls = torch.where(aside[..., None], (y - picker @ predicted) / variances, pulls + cross @ predicted)
        precisions = torch.where(aside, 1 / variances[..., 0], kept)
    return LeaveOneOut(pulls.permute(2, 0, 1).reshape(responses.shape), precisions.flatten())
