"""A fitted model on its rows: one factorisation for its evidence, leave-one-out errors and score tests."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice, repeat
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from sparsegp._data.devices import elements_per_chunk, fast_dtype
from sparsegp._data.shards import total
from sparsegp._data.workers import Item, map_batches
from sparsegp._model.profiles import Profile
from sparsegp._objectives.coupling import SharedTerms, Solved
from sparsegp._objectives.gaussian import gaussian_loss
from sparsegp._objectives.left_out import Blocks, LeaveOneOut
from sparsegp._objectives.propagation import Sites

if TYPE_CHECKING:
    from sparsegp._objectives.fused import FusedObjective

# The exponential's slope is unbounded at zero distance, so screening looks a little way off it.
_MAX_SCREENED_SLOPE = 10.0


@dataclass(frozen=True, eq=False)
class Factor:
    """One chunk of blocks, factorised at a model's parameters. The locals follow those of `fused`.

    K⁻¹ has the blocks ``inverse / signal`` on its diagonal, and α = K⁻¹ (y − mean) is ``a / signal``, of
    shape (blocks, 1, n). Between two blocks, K⁻¹ is the product of their ``spread``, over ``−signal``.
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
    sites: Sites | None
    """For a likelihood that is not normal. K and y are then those of the working response."""
    features: Tensor
    spread: Tensor
    """Φᵀ and Qᵀ of `coupling`, of shape (blocks, features, n). Without shared terms there are no features."""

    @classmethod
    def of(
        cls,
        solved: Solved,
        inverse: Tensor,
        signal: float,
        sums: Tensor,
        profile: Profile,
        sites: Sites | None = None,
        z: Tensor | None = None,
        slope: Tensor | None = None,
    ) -> Self:
        a, coupling = solved.weights(), solved.coupling
        features = spread = nothing = a[:, :0]
        if coupling is not None and solved.spread is not None:
            features, spread = (
                coupling.basis * coupling.coefficients.scales.to(a.dtype)[:, None],
                solved.spread,
            )
        return cls(
            inverse, a, signal, sums, nothing if z is None else z, slope, profile, sites, features, spread
        )

    @property
    def own_inverse(self) -> Tensor:
        """B⁻¹, the inverse of each block without the shared terms."""
        return self.inverse.baddbmm(self.spread.mT, self.spread) if self.spread.shape[1] else self.inverse

    def whiten_errors(self, root: Tensor | None) -> "LeaveOneOut":
        """The leave-one-out errors of rows whose noise is made plain. ``root`` is R's Cholesky factor."""
        if root is None:
            return LeaveOneOut(self.a.flatten(), _diagonal(self.inverse), self.signal)
        precisions = (self.inverse @ root).mul_(root).sum(dim=1)
        return LeaveOneOut((self.a @ root).flatten(), precisions.flatten(), self.signal)

    @property
    def misfit(self) -> Tensor:
        """Its part in the number of rows, times the factor by which K is too small."""
        return self.sums[0] / self.signal if self.sites is None else self.sums.new_full((), self.a.numel())

    def score(self, X: Tensor) -> Tensor:
        """xᵀ α for each feature of ``X`` (blocks, n, features): the slope of −L in its coefficient."""
        return (self.a.mT / self.signal * X).sum(dim=(0, 1))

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


class FittedModel:
    """``objective`` at ``theta``, on the rows ``chunks``. Results for rows are in the order of `rows`.

    Where the likelihood has several responses, the chunks and their rows come once for each, in turn.
    It factorises on first use, and keeps the factors unless they are large. ``precise`` is as for
    `FusedObjective.factorise`. Results for rows are this process's, and the others are summed over all.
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
        self._objective, self.theta, self.chunks = objective, theta, chunks
        self.n_responses = objective.n_responses
        self.temper, self._is_coupled = objective.temper, objective.is_coupled
        self._precise, self._distributed, self._prior_loss = precise, distributed, prior_loss

    @cached_property
    def rows(self) -> Tensor:
        return torch.cat([chunk.flatten() for chunk in self.chunks] * self.n_responses)

    @property
    def factors(self) -> Iterable[Factor]:
        """One for each chunk."""
        size = self.n_responses * sum(rows.numel() * rows.shape[1] for rows in self.chunks)
        if self._is_coupled or size <= elements_per_chunk(self.chunks[0].device):
            return self._kept_factors
        return self._factorise()

    @property
    def loss(self) -> float:
        """L: the negative log evidence at these parameters, less their log prior."""
        parts = [gaussian_loss(own.sums, own.a.numel(), math.log(own.signal)) for own in self.factors]
        loss = float(total(torch.stack(parts).sum(), self._distributed)) * self.temper + self._prior_loss
        return loss if math.isfinite(loss) else math.inf

    def observe(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield each chunk's working response, and the Cholesky factor of its noise's R unless that is I."""
        return self._objective.observe(self)

    def beside(self, values: list[Item]) -> Iterator[tuple[Factor, Item]]:
        """Yield each factor with its chunk's member of ``values``."""
        return zip(self.factors, values * self.n_responses, strict=True)

    def sum_chunks(self, parts: Sequence[Tensor]) -> Tensor:
        """Of a result for each factor, the sum for each response over all processes, stacked."""
        return total(
            torch.stack(list(parts)).unflatten(0, (self.n_responses, -1)).sum(dim=1), self._distributed
        )

    def solve(self, features: list[Tensor]) -> Iterator[tuple[Factor, Tensor, Tensor]]:
        """Yield each factor with its chunk's X of ``features`` (blocks, n, any), and its rows of K⁻¹ X."""
        crossed = None
        if self._is_coupled:
            crossed = self.sum_chunks([(factor.spread @ X).sum(dim=0) for factor, X in self.beside(features)])
        for i, (factor, X) in enumerate(self.beside(features)):
            solved = factor.inverse @ X
            if crossed is not None:
                solved += factor.spread.mT @ (factor.spread @ X - crossed[i // len(self.chunks)])
            yield factor, X, solved / factor.signal

    def test(self, make: Callable[[int], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """For each response, the sums of `Factor.score`, of its variance xᵀ K⁻¹ x, and of `Factor.misfit`.

        ``make`` gives the features of a chunk from its number, so that they need not all be held at once.
        """

        def sum_chunk(pair: tuple[Factor, int]) -> Tensor:
            factor, X = pair[0], make(pair[1])
            crossed = factor.spread @ X / math.sqrt(factor.signal)
            own = (factor.inverse @ X / factor.signal * X).sum(dim=(0, 1)) + crossed.square().sum(dim=(0, 1))
            return torch.vstack([factor.score(X), own, factor.misfit.expand_as(own), crossed.sum(dim=0)])

        sums = self.sum_chunks(map_batches(sum_chunk, self.beside(list(range(len(self.chunks))))))
        return sums[:, 0], sums[:, 1] - sums[:, 3:].square().sum(dim=1), sums[:, 2]

    def remove(self, features: list[Tensor]) -> Tensor:
        """The rise in 2 L if the part X Xᵀ, which all blocks share, were taken out of K."""
        if (
            len(self.chunks) == len(X := features[0]) == 1
            and X.shape[-1] > X.shape[-2]
            and not self._distributed
        ):
            features = [torch.linalg.qr(X.mT, mode="r").R.mT]  # The same part, in as many features as rows.
        parts = [
            torch.vstack([factor.score(X), (X.mT @ own).sum(dim=0)])
            for factor, X, own in self.solve(features)
        ]
        pulls, rest = self.sum_chunks(parts).tensor_split([1], dim=1)
        rest.neg_().diagonal(dim1=1, dim2=2).add_(1)
        root, failed = torch.linalg.cholesky_ex(rest)
        pulls = solve_triangular(root, pulls.mT, upper=False)
        rise = pulls.square().sum() + 2 * root.diagonal(dim1=1, dim2=2).log().sum()
        return rise.masked_fill(failed.any(), math.inf)  # Only a part that is nearly all of K can fail.

    def estimate_noise(self) -> Tensor:
        """For each response, the σ² that would give α its size if y were noise alone, to a few digits."""
        if self._objective.has_sites:  # Their noise is known, and `observe` gives all of it.
            return self.rows.new_ones(self.n_responses, dtype=torch.float64)
        parts, grams = [], []
        for factor, (_, root) in zip(self.factors, self.observe(), strict=True):
            a, inverse, spread = factor.a, factor.inverse, factor.spread
            if root is not None:
                quick = root.to(fast_dtype(root.device))
                a, inverse, spread = a @ root, (quick.mT @ inverse.to(quick) @ quick).double(), spread @ root
            parts.append(
                torch.stack([a.square().sum(), inverse.square().sum() - (spread.mT @ spread).square().sum()])
            )
            grams.append((rows := spread.transpose(0, 1).flatten(1)) @ rows.mT)
        squares, within = self.sum_chunks(parts).mT
        return squares / (within + self.sum_chunks(grams).square().sum(dim=(1, 2)))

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
        """Predict each row from the others, with the covariance held fixed.

        By default this is for the model's own working response and mean, and ``whiten`` first makes the
        noise plain. Otherwise it is for ``y``, of shape (rows,) or (responses, rows). The mean is then
        estimated too, and the rows marked ``aside`` predict no others.
        """
        if y is not None:
            return self._blocks.leave_out(
                y, torch.zeros_like(self.rows, dtype=torch.bool) if aside is None else aside
            )
        roots = (root for _, root in self.observe()) if whiten else repeat(None)
        parts = [part.whiten_errors(root) for part, root in zip(self.factors, roots, strict=False)]
        pulls, precisions, scales = zip(*parts, strict=True)
        return LeaveOneOut(torch.cat(pulls, dim=-1), torch.cat(precisions), scales[0])

    @cached_property
    def squared_error(self) -> float:
        """The mean square of the whitened leave-one-out errors.

        With sites, it is that of normal errors with the same leave-one-out log loss, up to a constant factor.
        """
        if self._objective.has_sites:
            scores = torch.cat([factor.sites.log_scores.flatten() for factor in self.factors if factor.sites])
            return math.exp(min(-2 * self.temper * self.n_responses * float(scores.mean()), 700))
        errors = self.leave_one_out(whiten=True).errors
        sums = torch.stack([errors.square().sum(), errors.new_full((), len(errors))])
        squares, count = total(sums, self._distributed).tolist()
        return float(max(squares / count, 1e-300))

    def blend_scores(self, n_rows: int) -> float:
        """The mean of 2 L and of the leave-one-out error on that scale, which are fooled in other ways."""
        return self.loss + n_rows * math.log(self.squared_error) / 2

    def _factorise(self) -> Iterator[Factor]:
        return self._objective.factorise(self.theta, self._precise)

    @cached_property
    def _kept_factors(self) -> list[Factor]:
        return list(self._factorise())

    @cached_property
    def _blocks(self) -> Blocks:
        parts = [(part.own_inverse / part.signal, part.features * part.signal**0.5) for part in self.factors]
        return Blocks([precision for precision, _ in parts], [features for _, features in parts])


class FittedAverage(FittedModel):
    """The GP whose mean and covariance are weighted sums of those of models on the same rows.

    Its factors are precise, and have no derivatives in a metric. Its prior is that of the first model.
    """

    def __init__(self, members: Sequence[tuple[float, FittedModel]]) -> None:
        first = members[0][1]
        super().__init__(
            first._objective,
            first.theta,
            first.chunks,
            precise=True,
            distributed=first._distributed,
            prior_loss=first._prior_loss,
        )
        self._members = members
        self._is_coupled = any(fitted._is_coupled for _, fitted in members)

    def _factorise(self) -> Iterator[Factor]:
        by_chunk = zip(*(fitted._objective.priors(fitted.theta) for _, fitted in self._members), strict=True)
        priors = enumerate(tuple(map(self._mix, zip(*parts, strict=True))) for parts in by_chunk)
        terms, size = self._join_terms(), len(self.chunks) if self._is_coupled else 1
        while some := dict(islice(priors, size)):
            yield from self._objective.condition(some, terms)

    def _join_terms(self) -> SharedTerms | None:
        each = [(weight, fitted._objective.shared_terms(fitted.theta)) for weight, fitted in self._members]
        if not (found := [(weight, terms) for weight, terms in each if terms is not None]):
            return None
        bases = [torch.cat(own, dim=1) for own in zip(*(terms.bases for _, terms in found), strict=True)]
        variances = torch.cat([weight * terms.variances for weight, terms in found])
        return found[0][1]._replace(bases=bases, variances=variances)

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
