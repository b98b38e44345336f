"""L for rows that repeat their inputs, from each cell's total weight, mean and spread.

A *cell* is a set of rows with the same inputs. They share f, and any error of replicates, so their weighted
mean says all that they know of those. What is left of them is each row's own noise, whose variance is τ.
The locals follow those of `fused`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import sums_by_index
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import Profile
from sparsegp._objectives.base import Evaluation, Layout, overflow_allowed
from sparsegp._objectives.fitted import Factor, FittedModel
from sparsegp._objectives.fused import FusedObjective, Points
from sparsegp._objectives.terms import TermOnRows


class Cells:
    """The ``y`` and ``weights`` of one block's rows, by the ``numbers`` of their ``count`` cells."""

    def __init__(self, numbers: Tensor, count: int, y: Tensor, weights: Tensor) -> None:
        self.numbers, self.y, self.weights, self.count = numbers, y, weights, count
        self.totals, sums = sums_by_index(torch.stack([weights, weights * y], dim=1), numbers, count).mT
        self.means, self.shares = sums / self.totals, weights / self.totals[numbers]
        self.deviations, self.n_further_rows = y - self.means[numbers], len(y) - count
        log_jacobian = self.totals.log().sum() - weights.log().sum()
        found = torch.stack([weights @ self.deviations.square(), log_jacobian, weights.max()]).tolist()
        self.squares, self.log_jacobian, self.most_weight = found

    @cached_property
    def examples(self) -> Tensor:
        """One row of each cell."""
        rows = torch.arange(len(self.y), device=self.y.device)
        return rows.new_zeros(self.count).scatter_reduce_(0, self.numbers, rows, "amax")

    def spread(self, matrix: Tensor) -> Tensor:
        """From a matrix among the cells to one among the rows, in float64."""
        return matrix[0].double().index_select(1, self.numbers).index_select(0, self.numbers)[None]

    def spread_solution(self, a: Tensor, diagonal: Tensor, own: float) -> tuple[Tensor, Tensor]:
        """From M⁻¹ r and the diagonal of M⁻¹ among the cells, those among the rows. M has a τ of ``own``."""
        return (
            a[..., self.numbers] * self.shares + self.weights * self.deviations / own,
            diagonal[self.numbers] * self.shares.square() + self.weights * (1 - self.shares) / own,
        )

    def spread_factor(self, small: Factor, own: float) -> Factor:
        """The same for a whole factor, in float64."""
        between, numbers, shares = small.inverse.double(), self.numbers, self.shares
        a, diagonal = self.spread_solution(small.a, between[0].diagonal(), own)
        inverse = self.spread(between - torch.diag(self.totals / own)).mul_(shares).mul_(shares[:, None])
        inverse[0].diagonal().copy_(diagonal)  # A row that is alone in its cell would have lost its digits.
        within = [self.squares / own, (self.n_further_rows * math.log(own) + self.log_jacobian) / 2]
        return replace(
            small,
            inverse=inverse,
            a=a,
            sums=small.sums + small.sums.new_tensor(within),
            z=small.z[..., numbers].double(),
            features=small.features[..., numbers].double(),
            spread=small.spread[..., numbers].double(),
            slope=None if small.slope is None else self.spread(small.slope),
        )

    def factorise_noise(self, shared: float, variances: Tensor) -> Tensor:
        """The Cholesky factor of the rows' own ``variances``, with this one ``shared`` within each cell."""
        # Within a cell, a column has one value below the diagonal. It follows from the variance that the
        # shared error has left, given the cell's earlier rows.
        is_earlier = (self.numbers[:, None] == self.numbers).tril_(-1).to(variances.dtype)
        left = shared / (1 + shared * (is_earlier @ variances.reciprocal()))
        pivots = (left + variances).sqrt()
        root = is_earlier.mul_(left / pivots)
        root.diagonal().copy_(pivots)
        return root[None]


class OnCells(FusedObjective):
    """An objective on one block, which factorises a matrix with a row for each of its ``cells``.

    The only error that ``noise`` may share is that of replicates, which must be the cells.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        layout: Layout,
        profile: Profile,
        *,
        cells: Cells,
        noise: Noise,
        bends: Sequence[Tensor] = (),
        terms: Sequence[TermOnRows] = (),
        **options: Any,
    ) -> None:
        def pick(chunks: Sequence[Tensor]) -> list[Tensor]:
            return [values.mT.index_select(2, cells.examples).mT for values in chunks]

        super().__init__(
            pick(inputs),
            layout,
            profile,
            targets=[cells.means[None]],
            bends=pick(bends),
            terms=[each._replace(bases=pick(each.bases)) for each in terms],
            **options,
        )
        self._cells, self._row_noise, self._most_weight = cells, noise, cells.most_weight
        self._log_odds = slice(self._shared.start, self._shared.start + len(noise.shared))

    def priors(self, theta: np.ndarray) -> Iterator[tuple[Tensor, ...]]:
        cells, own = self._cells, math.exp(self._log_own_noise(theta))
        for between, *rest in super().priors(theta):
            K = cells.spread(between - torch.diag(own / cells.totals)).add_(torch.diag(own / cells.weights))
            yield K, *rest

    def _observe(self, points: Points, chunk: int, with_slopes: bool) -> tuple[Tensor, list[Tensor]]:
        y, totals = self.chunks[0][1], self._cells.totals.to(points.dtype)
        if not self._row_noise.shared:
            return y, [points.eta / totals]
        share = points.each_shared[:, :1].sigmoid().to(points.dtype)[..., None, None]
        own, excess = points.eta * (1 - share), 1 - 1 / totals
        noise = own / totals + points.eta * share
        return y, [noise, (own * share * excess)[0]] if with_slopes else [noise]

    def _log_own_noise(self, thetas: np.ndarray) -> np.ndarray:
        """log τ."""
        log_total_odds = np.logaddexp(0, thetas[..., self._log_odds]).sum(axis=-1)
        return np.asarray(thetas[..., self._log_noise] - log_total_odds)

    def _add_within(
        self, here: Evaluation, among: np.ndarray | None, slope: float, bend: float
    ) -> Evaluation:
        """Add the derivatives in log τ that the cells' means do not show."""
        theta, slopes = here.theta, np.zeros_like(here.theta)
        slopes[self._log_noise] = 1
        slopes[self._log_odds] = np.expm1(self._log_own_noise(theta) - theta[self._log_noise])
        if here.curvature is not None:
            here.curvature[:] += bend * slopes[among] * slopes[among, None]
        return here._replace(gradient=here.gradient + slope * slopes)


class CellObjective(OnCells):
    """The Gaussian L."""

    def __init__(self, *arguments: Any, noise: Noise, **options: Any) -> None:
        super().__init__(*arguments, noise=noise, n_further=len(noise.shared), **options)
        self._is_batched = not self.profile.start

    @overflow_allowed()
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return np.asarray(super().losses(thetas) + self._loss_within(self._log_own_noise(thetas)))

    @overflow_allowed()
    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        here, log_own = super().evaluate(theta, among), self._log_own_noise(theta)
        quadratic = self._cells.squares * np.exp(-log_own)
        here = self._add_within(here, among, (self._cells.n_further_rows - quadratic) / 2, quadratic / 2)
        return here._replace(value=here.value + float(self._loss_within(log_own)))

    def factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        """The factor of all the rows, in float64."""
        (small,) = super().factorise(theta, precise)
        yield self._cells.spread_factor(small, math.exp(self._log_own_noise(theta) - theta[self._log_signal]))

    def priors(self, theta: np.ndarray) -> Iterator[tuple[Tensor, ...]]:
        return ((K, self._cells.y[None, None] - theta[self._mean]) for K, _ in super().priors(theta))

    def observe(self, fitted: FittedModel) -> Iterator[tuple[Tensor, Tensor | None]]:
        cells, own = self._cells, math.exp(self._log_own_noise(fitted.theta) - fitted.theta[self._log_noise])
        root = None if self._row_noise.is_plain else cells.factorise_noise(1 - own, own / cells.weights)
        yield cells.y[None], root

    def _loss_within(self, log_own: np.ndarray) -> np.ndarray:
        cells = self._cells
        return (cells.squares * np.exp(-log_own) + cells.n_further_rows * log_own + cells.log_jacobian) / 2
