"""The GP posterior given only each query's nearest neighbours in the projected space."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.partition import matrices_per_chunk
from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.process import Process, streamed, whiten

_NEIGHBOURS = 192
_QUERIES_PER_SEARCH = 256
# In more dimensions a tree visits most points anyway.
_MAX_TREE_DIMENSIONS = 10
# The rows behind a covariance, unless the queries are more. More would follow the exact one better.
_JOINT_ROWS = 3000


class NeighbourPosterior:
    def __init__(self, process: Process, Z: Tensor, y: Tensor, n_neighbours: int = _NEIGHBOURS) -> None:
        self._process, self._Z, self._residual = process, Z, y - process.mean
        self._positions = process.position(Z).contiguous()
        self._count = min(n_neighbours, len(Z))
        use_tree = Z.device.type == "cpu" and self._positions.shape[1] <= _MAX_TREE_DIMENSIONS
        self._tree = KDTree(self._positions.numpy()) if use_tree else None

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        size = _QUERIES_PER_SEARCH if queries.is_cpu else matrices_per_chunk(_NEIGHBOURS, queries.device)
        return streamed(self._predict_batch, queries, size)

    def covariance(self, queries: Tensor) -> Tensor:
        """Each query's own variance, with the correlations of one GP on all of their nearest rows.

        Entries that each came from other neighbours would not make a positive semi-definite matrix.
        """
        nearest, count = self._nearest(self._process.position(queries)), self._count
        while len(rows := nearest[:, :count].unique()) > max(_JOINT_ROWS, len(queries)):
            count = count * 3 // 4
        y = self._residual[rows] + self._process.mean
        matrix = ExactPosterior(self._process, self._Z[rows], y).covariance(queries)
        own, joint = self.predict(queries, with_variance=True)[1], matrix.diagonal()
        scale = torch.where(joint > 0, own.clamp_min(0) / joint, 0).sqrt()
        return matrix.mul_(scale).mul_(scale[:, None])

    def _predict_batch(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        nearest = self._nearest(self._process.position(queries.detach()))
        return streamed(self._condition, queries, matrices_per_chunk(self._count, queries.device), nearest)

    def _condition(self, queries: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        process, z = self._process, self._Z[rows]
        cross = process.covariance(z, queries[:, None])
        whitened = whiten(process.factor(z), torch.cat([cross, self._residual[rows][..., None]], dim=-1))
        cross, residual = whitened.unbind(dim=-1)
        explained = cross.square().sum(dim=-1)
        return process.mean + (cross * residual).sum(dim=-1), process.variance(queries) - explained

    def _nearest(self, queries: Tensor) -> Tensor:
        if self._tree is not None:
            return torch.from_numpy(self._tree.query(queries.numpy(), k=self._count)[1]).view(
                len(queries), -1
            )
        chunks = queries.split(max(1, 4 * elements_per_chunk(queries.device) // len(self._Z)))
        return torch.cat(
            [torch.cdist(chunk, self._positions).topk(self._count, largest=False).indices for chunk in chunks]
        )
