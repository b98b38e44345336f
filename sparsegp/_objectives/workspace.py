"""What the objectives of one sample reuse."""

import threading

import torch
from torch import Tensor

from sparsegp._data.graphs import Replays


class Workspace(threading.local):
    """Reused N x N buffers for each thread. Fresh ones would page-fault, which costs as much as their use."""

    def __init__(self) -> None:
        self.replays = Replays()
        """Of the sweeps of sites, whose shapes are the same for every model."""
        self._buffers: dict[str, Tensor] = {}
        self._views: dict[tuple[str, int, int, torch.dtype], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def get(self, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
        """A (blocks, n, n) buffer for points ``like`` of shape (blocks, ..., n)."""
        blocks, n = like.shape[0], like.shape[-1]
        if not like.is_cpu:  # PyTorch reuses a GPU's memory by itself.
            return like.new_empty(blocks, n, n, dtype=dtype)
        if (key := (name, blocks, n, dtype)) not in self._views:
            size = blocks * n * n * dtype.itemsize
            if name not in self._buffers or len(self._buffers[name]) < size:
                self._buffers[name] = like.new_empty(size, dtype=torch.uint8)
                self._views.clear()
            self._views[key] = self._buffers[name][:size].view(dtype).view(blocks, n, n)
        return self._views[key]
