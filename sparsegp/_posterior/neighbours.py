"""The GP posterior given only each query's nearest neighbours in the projected space."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from sparsegp._objectives.base import matrices_per_chunk
from sparsegp._posterior.process import ELEMENTS_PER_CHUNK, Process, whiten

_NEIGHBOURS = 192
# In more dimensions a tree visits most points anyway.
_MAX_TREE_DIMENSIONS = 10


class NeighbourPosterior:
    def __init__(self, process: Process, Z: Tensor, y: Tensor, n_neighbours: int = _NEIGHBOURS) -> None:
        self._process, self._Z, self._residual = process, Z, y - process.mean
        self._count = min(n_neighbours, len(Z))
        use_tree = Z.device.type == "cpu" and Z.shape[1] <= _MAX_TREE_DIMENSIONS
        self._tree = KDTree(Z.numpy()) if use_tree else None

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        process, means, explained = self._process, [], []
        size = matrices_per_chunk(self._count, queries.device)
        for batch in queries.split(256):
            for chunk, rows in zip(batch.split(size), self._nearest(batch).split(size), strict=True):
                z = self._Z[rows]
                right = torch.cat(
                    [process.covariance(z, chunk[:, None]), self._residual[rows][..., None]], dim=-1
                )
                cross, residual = whiten(process.factor(z), right).unbind(dim=-1)
                means.append((cross * residual).sum(dim=-1))
                explained.append(cross.square().sum(dim=-1))
        return process.mean + torch.cat(means), process.variance - torch.cat(explained)

    def _nearest(self, queries: Tensor) -> Tensor:
        if self._tree is not None:
            return torch.from_numpy(self._tree.query(queries.numpy(), k=self._count)[1]).view(
                len(queries), -1
            )
        chunks = queries.split(max(1, 4 * ELEMENTS_PER_CHUNK // len(self._Z)))
        return torch.cat(
            [torch.cdist(chunk, self._Z).topk(self._count, largest=False).indices for chunk in chunks]
        )
