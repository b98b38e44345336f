"""The Gaussian L of rows that repeat their inputs, from each cell's total weight, mean and spread.

A *cell* is a set of rows with the same inputs. They share f, and any error of replicates, so their weighted
mean says all that they know of those. What is left of them is each row's own noise, whose variance is τ.
The locals follow those of `fused`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
        self.numbers, self.y, self.weights, self.n_further_rows = numbers, y, weights, len(y) - count
        self.totals, sums = sums_by_index(torch.stack([weights, weights * y], dim=1), numbers, count).mT
        self.means, self.shares = sums / self.totals, weights / self.totals[numbers]
        rows = torch.arange(len(y), device=y.device)
        self.examples = rows.new_zeros(count).scatter_reduce_(0, numbers, rows, "amax")
        """One row of each cell."""
        self.deviations = y - self.means[numbers]
        log_jacobian = self.totals.log().sum() - weights.log().sum()
        found = torch.stack([weights @ self.deviations.square(), log_jacobian, weights.max()]).tolist()
        self.squares, self.log_jacobian, self.most_weight = found

    def spread(self, matrix: Tensor) -> Tensor:
        """From a matrix among the cells to one among the rows, in float64."""
        return matrix[0].double().index_select(1, self.numbers).index_select(0, self.numbers)[None]


class CellObjective(FusedObjective):
    """A `FusedObjective` on one block, which factorises a matrix with a row for each of its ``cells``.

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
            n_further=len(noise.shared),
            **options,
        )
        self._cells, self._row_noise, self._most_weight = cells, noise, cells.most_weight
        self._is_batched = not profile.start

    @overflow_allowed()
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return np.asarray(super().losses(thetas) + self._loss_within(self._log_own_noise(thetas)))

    @overflow_allowed()
    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        _, value, gradient, curvature = super().evaluate(theta, among)
        log_own, slopes = self._log_own_noise(theta), np.zeros_like(theta)
        slopes[self._log_noise], slopes[self._shared] = 1, np.expm1(log_own - theta[self._log_noise])
        quadratic = self._cells.squares * np.exp(-log_own)
        gradient += slopes * (self._cells.n_further_rows - quadratic) / 2
        if curvature is not None:
            curvature += quadratic / 2 * slopes[among] * slopes[among, None]
        return Evaluation(theta, value + float(self._loss_within(log_own)), gradient, curvature)

    def factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        """The factor of all the rows, in float64."""
        (small,), cells = super().factorise(theta, precise), self._cells
        shares, numbers = cells.shares, cells.numbers
        own = math.exp(self._log_own_noise(theta) - theta[self._log_signal])
        between = small.inverse.double()
        # A row that is alone in its cell would lose its digits in the difference below.
        diagonal = between[0].diagonal()[numbers] * shares.square() + cells.weights * (1 - shares) / own
        inverse = cells.spread(between - torch.diag(cells.totals / own)).mul_(shares).mul_(shares[:, None])
        inverse[0].diagonal().copy_(diagonal)
        squares, rest = small.sums
        rest = rest + (cells.n_further_rows * math.log(own) + cells.log_jacobian) / 2
        yield replace(
            small,
            inverse=inverse,
            a=small.a[..., numbers] * shares + cells.weights * cells.deviations / own,
            sums=torch.stack([squares + cells.squares / own, rest]),
            z=small.z[..., numbers].double(),
            features=small.features[..., numbers].double(),
            spread=small.spread[..., numbers].double(),
            slope=None if small.slope is None else cells.spread(small.slope),
        )

    def priors(self, theta: np.ndarray) -> Iterator[tuple[Tensor, ...]]:
        ((between, _),), cells, own = super().priors(theta), self._cells, math.exp(self._log_own_noise(theta))
        K = cells.spread(between - torch.diag(own / cells.totals)).add_(torch.diag(own / cells.weights))
        yield K, cells.y[None, None] - theta[self._mean]

    def observe(self, fitted: FittedModel) -> Iterator[tuple[Tensor, Tensor | None]]:
        cells, theta = self._cells, fitted.theta
        if self._row_noise.is_plain:
            yield cells.y[None], None
            return
        # Within a cell, a column of R's Cholesky factor has one value below the diagonal. It follows from the
        # variance that the shared error has left, given the cell's earlier rows.
        own = math.exp(self._log_own_noise(theta) - theta[self._log_noise])
        is_earlier = (cells.numbers[:, None] == cells.numbers).tril_(-1).to(cells.y.dtype)
        left = (1 - own) / (1 + (1 - own) / own * (is_earlier @ cells.weights))
        pivots = (left + own / cells.weights).sqrt()
        root = is_earlier.mul_(left / pivots)
        root.diagonal().copy_(pivots)
        yield cells.y[None], root[None]

    def _observe(self, points: Points, chunk: int, with_slopes: bool) -> tuple[Tensor, list[Tensor]]:
        y, totals = self.chunks[0][1], self._cells.totals.to(points.dtype)
        if not self._row_noise.shared:
            return y, [points.eta / totals]
        share = points.each_shared.sigmoid().to(points.dtype)[..., None, None]
        own, excess = points.eta * (1 - share), 1 - 1 / totals
        noise = own / totals + points.eta * share
        return y, [noise, (own * share * excess)[0]] if with_slopes else [noise]

    def _log_own_noise(self, thetas: np.ndarray) -> np.ndarray:
        """log τ."""
        log_total_odds = np.logaddexp(0, thetas[..., self._shared]).sum(axis=-1)
        return np.asarray(thetas[..., self._log_noise] - log_total_odds)

    def _loss_within(self, log_own: np.ndarray) -> np.ndarray:
        cells = self._cells
        return (cells.squares * np.exp(-log_own) + cells.n_further_rows * log_own + cells.log_jacobian) / 2
