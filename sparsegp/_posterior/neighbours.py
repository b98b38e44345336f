"""The GP posterior given only the rows in and around each query's region of the projected space."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sparsegp._data.partition import Split, partition
from sparsegp._data.workers import map_batches
from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.process import LeftOut, Process

# A covariance rests on this many neighbours of each query, and on as many rows in all as the second figure,
# unless the queries are more. More would follow the exact one better.
_JOINT_NEIGHBOURS, _JOINT_ROWS = 192, 3000
# The values of the factors that are kept once they are needed twice: memory, against factorising again.
_MAX_KEPT = 2**26
_MAX_LEFT_OUT = 40_000


class NeighbourPosterior:
    """Each region has an exact GP on ``size`` rows: its own, and at least as many from around it.

    All the queries of a region share one factor. It may keep this ``share`` of the usual number of those.
    """

    def __init__(self, process: Process, Z: Tensor, y: Tensor, size: int, share: float = 1.0) -> None:
        self._process, self._Z, self._y, self._size = process, Z, y, size
        self._tree = partition(positions := process.position(Z), math.ceil(2 * len(Z) / size))
        self._n_kept = max(1, int(share * _MAX_KEPT) // size**2)
        self._regions: dict[int, ExactPosterior] = {}
        self._kept: set[int] = set()
        self.rows: dict[int, Tensor] = {}
        """Of each region's GP, with the region's own last."""
        rows = torch.arange(len(Z), device=Z.device)
        self._leaves = torch.repeat_interleave(rows.new_tensor(self._tree.sizes))[self._tree.rows.argsort()]
        self._surround(self._tree.root, positions, rows, Z.new_zeros(len(Z)), len(self._tree.blocks))

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        mean, variance = queries.new_empty(len(queries)), queries.new_empty(len(queries))
        for k, inside in self._locate(queries):
            if is_new := k not in self._regions:
                self._regions[k] = self._condition(k)
            mean[inside], variance[inside] = self._regions[k].predict(queries[inside], with_variance)
            if with_variance and not is_new and len(self._kept) < self._n_kept:
                self._kept.add(k)
            if k not in self._kept:
                self._regions[k].release_factor()
        return mean, variance

    def covariance(self, queries: Tensor) -> Tensor:
        """Each query's own variance, with the correlations of one GP on all of their nearest rows.

        Entries that each came from another region would not make a positive semi-definite matrix.
        """
        position, count, parts = self._process.position, min(_JOINT_NEIGHBOURS, self._size), []
        for k, inside in self._locate(queries):
            distances = torch.cdist(position(queries[inside]), position(self._Z[self.rows[k]]))
            parts.append(self.rows[k][distances.topk(count, largest=False).indices])
        nearest = torch.cat(parts)
        while len(rows := nearest[:, :count].unique()) > max(_JOINT_ROWS, len(queries)):
            count = count * 3 // 4
        matrix = ExactPosterior(self._process, self._Z[rows], self._y[rows]).covariance(queries)
        own, joint = self.predict(queries, with_variance=True)[1], matrix.diagonal()
        scale = torch.where(joint > 0, own.clamp_min(0) / joint, 0).sqrt()
        return matrix.mul_(scale).mul_(scale[:, None])

    def leave_out(self) -> LeftOut:
        """For the rows of every region, or on a very large table of evenly spread ones."""

        def leave_out_of(k: int) -> tuple[Tensor, ...]:
            own = self._tree.blocks[k]
            return own, *self._condition(k).leave_out(self._size - len(own))[1:]

        regions = range(0, len(self.rows), max(1, round(len(self._Z) / _MAX_LEFT_OUT)))
        return LeftOut(*map(torch.cat, zip(*map_batches(leave_out_of, regions), strict=True)))

    def _condition(self, k: int) -> ExactPosterior:
        with torch.inference_mode(False):  # What is kept must serve a later gradient too.
            return ExactPosterior(self._process, self._Z[self.rows[k]], self._y[self.rows[k]])

    def _locate(self, queries: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Yield each region that holds any queries, with their numbers."""
        regions, order = self._tree.locate(self._process.position(queries.detach())).sort(stable=True)
        found, counts = regions.unique_consecutive(return_counts=True)
        return zip(found.tolist(), order.split(counts.tolist()), strict=True)

    def _surround(
        self, node: Split | int, positions: Tensor, rows: Tensor, outside: Tensor, count: int
    ) -> None:
        """Fill `rows` for the ``count`` regions under ``node``, from ``rows`` this far ``outside`` it.

        That distance is the sum of the squares by which a row is on the wrong side of each cut.
        """
        if isinstance(node, int):
            own = self._tree.blocks[node]
            nearest = rows[outside.masked_fill(self._leaves[rows] == node, math.inf).argsort(stable=True)]
            self.rows[node] = torch.cat([nearest[: self._size - len(own)], own])
            return
        nearest = outside.argsort(stable=True)[: (count + 1) * self._size]
        rows, outside = rows[nearest], outside[nearest]
        gaps = positions[rows] @ node.normal - node.offset
        self._surround(node.below, positions, rows, outside + gaps.clamp_min(0).square(), count // 2)
        self._surround(node.above, positions, rows, outside + gaps.clamp_max(0).square(), count - count // 2)
