"""Expectation propagation for rows that repeat their inputs.

Each row keeps a site of its own. Given the sites, the rows of a cell are normal, so they pool as in `cells`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import sums_by_index
from sparsegp._objectives.base import Evaluation
from sparsegp._objectives.cells import Cells, OnCells
from sparsegp._objectives.coupling import Solved
from sparsegp._objectives.fitted import Factor, FittedModel
from sparsegp._objectives.fused import Factorised, Points
from sparsegp._objectives.propagation import (
    MAX_SWEEPS,
    Chunk,
    Latent,
    Sites,
    move_sites,
    solve_sites,
    sum_up,
)
from sparsegp._objectives.sites import SiteObjective


class CellSiteObjective(OnCells, SiteObjective):
    """A `SiteObjective` whose sweeps and derivatives need only a matrix among the cells."""

    def __init__(self, *arguments: Any, sites: Tensor | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._settled: dict[int, _PooledChunk] = {}
        if sites is not None:
            self._starts = [own[:, None, None] for own in sites.chunk(self.n_responses, dim=1)]

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        here = super().evaluate(theta, among)
        within = np.sum([self._settled[i].differentiate_within() for i in range(self.n_responses)], axis=0)
        return self._add_within(here, among, *(self.temper * within))

    def factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        """The factors of all the rows, in float64."""
        for response, small in enumerate(super().factorise(theta, precise)):
            chunk = self._settled[response]
            sums = small.sums - small.sums.new_tensor([0, chunk.loss_within])
            yield chunk.pooled.spread_factor(replace(small, sums=sums, sites=chunk.sites), 1 / small.signal)

    def observe(self, fitted: FittedModel) -> Iterator[tuple[Tensor, Tensor | None]]:
        theta = fitted.theta
        shared = max(math.exp(theta[self._log_noise]) - math.exp(self._log_own_noise(theta)), 0.0)
        for sites in (cast(Sites, factor.sites) for factor in fitted.factors):
            root = self._cells.factorise_noise(shared, (sites.variance + sites.own_noise).flatten())
            yield (sites.response - sites.latent_mean + theta[self._mean])[:, 0], root

    def _prior(self, points: Points, chunk: int) -> tuple[Tensor, Tensor]:
        mean, noise = super()._prior(points, chunk)
        return mean, noise * self._row_noise.shares(points.shared)[0] / self._cells.weights

    def _factor(self, points: Points, group: range, with_slope: bool) -> list[Factorised]:
        (response,), built = group, self._build(points, 0, with_slope)
        latent = self._describe(points, built, response)
        chunk = _PooledChunk(latent, self._cells)
        if self._holds_sites and latent.start is not None:
            solved = chunk.solve()
            return [Factorised(built, solved, sum_up(solved, latent.start[2].sum() + chunk.loss_within))]
        for _ in range(MAX_SWEEPS):
            sites = chunk.sweep(solved := chunk.solve())
            if chunk.has_settled:
                break
        self._latest[response] = torch.stack([sites.response, sites.variance, sites.corrections])
        self._settled[response], sums = chunk, sum_up(solved, sites.corrections.sum() + chunk.loss_within)
        of_cells = sites._replace(variance=chunk.pooled_variance)  # The derivatives read nothing else.
        return [Factorised(built, solved, sums, of_cells, latent.buffer, response)]


class _PooledChunk(Chunk):
    """Its ``latent`` has a matrix among the ``cells``, and the own noise of each row."""

    pooled: Cells
    """The sites' responses and precisions, as `solve` last pooled them."""
    sites: Sites
    """Those of the last `sweep`."""

    def __init__(self, latent: Latent, cells: Cells) -> None:
        super().__init__(latent, latent.own_noise.shape)
        self._cells = cells
        self._own_of_cells = (latent.own_noise.flatten() * cells.shares)[cells.examples]

    @property
    def pooled_variance(self) -> Tensor:
        """What the sites add to the variance of each cell's mean."""
        return (1 / self.pooled.totals - self._own_of_cells)[None, None]

    @property
    def loss_within(self) -> float:
        return float(self.pooled.squares + self.pooled.log_jacobian) / 2

    def solve(self) -> Solved:
        """Pool the sites, and solve for the cells' means."""
        (response, variance), cells = self.site, self._cells
        weights = 1 / (variance + self.latent.own_noise)
        self.pooled = Cells(cells.numbers, cells.count, response.flatten(), weights.flatten())
        return solve_sites([self.latent], [(self.pooled.means[None, None], self.pooled_variance)], None)[0]

    def sweep(self, solved: Solved) -> Sites:
        latent, pooled = self.latent, self.pooled
        inverse = solved.inverse(latent.buffer)[0].double() / latent.signal
        self._cell_solution = solved.weights().double() / latent.signal, inverse.diagonal()
        self._row_solution = pooled.spread_solution(*self._cell_solution, own=1.0)

        def weigh(pulls: Tensor) -> Tensor:
            means = sums_by_index(pulls.flatten() * pooled.shares, pooled.numbers, pooled.count)
            return means @ inverse @ means + pooled.weights @ (pulls.flatten() - means[pooled.numbers]) ** 2

        moved = move_sites(
            latent.tilt, weigh, *self._row_solution, *self.site, latent.own_noise, self.progress
        )
        self.sites = self.advance(*moved)
        return self.sites

    def differentiate_within(self) -> list[float]:
        """The slope and the information of L in log τ, beyond those that the cells' means show."""
        own, pooled = self.latent.own_noise, self.pooled
        of_rows, of_cells = (
            held - alpha.square() for alpha, held in (self._row_solution, self._cell_solution)
        )
        slope = (own * of_rows).sum() - (self._own_of_cells * of_cells).sum()
        information = ((own * pooled.weights * pooled.deviations).square() * pooled.weights).sum()
        return [float(slope) / 2, float(information) / 2]
