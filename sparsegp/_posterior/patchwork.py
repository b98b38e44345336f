"""Patchwork Kriging (Park and Apley, 2018): a GP for each region, made to agree on the boundaries.

Each region k has its own GP, and f_k(b) − f_l(b) = 0 is observed at points b on the boundary of k and l. With
s_kb = +1, s_lb = −1 and otherwise 0:

    A_k = K(X_k, X_k) + σ²I        C_k[i, b] = s_kb k(x_i, b)        D[b, b′] = Σ_k s_kb s_kb′ k(b, b′)
    T = D − Σ_k C_kᵀ A_k⁻¹ C_k     u = Σ_k C_kᵀ A_k⁻¹ y_k

For x in region k, with c = K(X_k, x) and d_b = s_kb k(x, b) − (C_kᵀ A_k⁻¹ c)_b:

    mean = cᵀ A_k⁻¹ y_k − dᵀ T⁻¹ u        variance = k(x, x) − cᵀ A_k⁻¹ c − dᵀ T⁻¹ d
"""

import math

import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.partition import Partition, Split, locate, partition
from sparsegp._posterior.exact import check_exact_prediction_fits
from sparsegp._posterior.process import Process, streamed, whiten

_POINTS_PER_REGION = 8
# T is dense, so its size is the memory bound.
_MAX_POINTS = 4096


class PatchworkPosterior:
    def __init__(self, process: Process, Z: Tensor, y: Tensor, n_blocks: int) -> None:
        check_exact_prediction_fits(math.ceil(len(Z) / n_blocks), Z.device, process.profile)
        self._process, self._Z, self._residual = process, Z, y - process.mean
        self.partition = partition(process.position(Z), n_blocks)
        self.boundary, self.sides = _boundary_points(self.partition, Z)

        count = len(self.boundary)
        T, u = Z.new_zeros(count, count), Z.new_zeros(count, 1)
        for k in self.sides.unique().tolist():
            own, sign, _, C, residual = self._region(k)
            D = process.covariance(self.boundary[own], self.boundary[own]) * sign * sign[:, None]
            T[own[:, None], own] += D - C.mT @ C
            u[own] += C.mT @ residual
        # Nearby boundary points say nearly the same thing, which makes T singular to rounding.
        T.diagonal().add_(1e-10 * process.variance(self.boundary))
        self._T_factor = torch.linalg.cholesky(T)
        self._T_weights = torch.cholesky_solve(u, self._T_factor)[:, 0]

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        mean, variance = queries.new_empty(len(queries)), queries.new_empty(len(queries))
        regions = self.partition.locate(self._process.position(queries))
        for k in regions.unique().tolist():
            inside = regions == k
            mean[inside], variance[inside] = self.predict_in_region(k, queries[inside])
        return mean, variance

    def covariance(self, queries: Tensor) -> Tensor:
        """Regions are independent but for the boundary conditions, which all of them share."""
        process, regions = self._process, self.partition.locate(self._process.position(queries))
        matrix, d = (queries.new_zeros(rows, len(queries)) for rows in (len(queries), len(self.boundary)))
        for k in regions.unique().tolist():
            inside = (regions == k).nonzero()[:, 0]
            own, sign, factor, C, _ = self._region(k)
            points = queries[inside]
            c = whiten(factor, process.covariance(points, self._Z[self.partition.blocks[k]]).mT)
            matrix[inside[:, None], inside] = process.among(points).addmm_(c.mT, c, alpha=-1)
            d[own[:, None], inside] = (process.covariance(points, self.boundary[own]) * sign).mT - C.mT @ c
        whitened = whiten(self._T_factor, d)
        return matrix.addmm_(whitened.mT, whitened, alpha=-1)

    def predict_in_region(self, k: int, queries: Tensor) -> tuple[Tensor, Tensor]:
        process, z = self._process, self._Z[self.partition.blocks[k]]
        own, sign, factor, C, residual = self._region(k)
        picker = queries.new_zeros(len(self.boundary), len(own))
        picker[own, torch.arange(len(own), device=own.device)] = 1
        root = whiten(self._T_factor, picker)
        T_inverse = root.mT @ root

        def condition(chunk: Tensor) -> tuple[Tensor, Tensor]:
            c = whiten(factor, process.covariance(chunk, z).mT)
            d = (process.covariance(chunk, self.boundary[own]) * sign).mT - C.mT @ c
            explained = c.square().sum(dim=0) + (d * (T_inverse @ d)).sum(dim=0)
            return process.mean + residual[:, 0] @ c - self._T_weights[own] @ d, process.variance(
                chunk
            ) - explained

        return streamed(condition, queries, elements_per_chunk(z.device) // len(z))

    def _region(self, k: int) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Region k's boundary points and their signs, A_k's factor, and C_k and y_k whitened by it.

        Factors are recomputed rather than kept, since together they would outgrow the data.
        """
        rows = self.partition.blocks[k]
        own, side = (self.sides == k).nonzero().unbind(dim=1)
        sign = (1 - 2 * side).to(self._Z.dtype)
        factor = self._process.factor(self._Z[rows])
        C = whiten(factor, self._process.covariance(self._Z[rows], self.boundary[own]) * sign)
        return own, sign, factor, C, whiten(factor, self._residual[rows, None])


def _boundary_points(tree: Partition, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Points on the cuts, and the two regions that meet at each: the nearest rows, moved onto the cut."""
    n_blocks = len(tree.blocks)
    per_region = min(_POINTS_PER_REGION, _MAX_POINTS / (n_blocks * max(1.0, math.log2(n_blocks))))
    points, sides = [Z[:0]], [torch.empty(0, 2, dtype=torch.long, device=Z.device)]

    def visit(node: Split | int) -> list[int]:
        if isinstance(node, int):
            return [node]
        regions = visit(node.below) + visit(node.above)
        z = Z[torch.cat([tree.blocks[k] for k in regions])]
        rank = len(node.normal)
        gap = z[:, :rank] @ node.normal - node.offset
        count = min(len(z), int(per_region * len(regions)))
        nearest = gap.abs().topk(min(count, 1) if rank == 1 else count, largest=False).indices
        on_cut = z[nearest, :rank] - gap[nearest, None] * node.normal
        points.append(torch.cat([on_cut, z[nearest, rank:]], dim=1))
        sides.append(torch.stack([locate(side, on_cut) for side in (node.below, node.above)], dim=1))
        return regions

    visit(tree.root)
    return torch.cat(points), torch.cat(sides)
