"""Reused N x N buffers. Fresh ones would page-fault, which costs as much as the arithmetic."""

import torch
from torch import Tensor


class Workspace:
    def __init__(self) -> None:
        self._buffers: dict[str, Tensor] = {}
        self._views: dict[tuple[str, int, int, torch.dtype], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def get(self, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
        """A (blocks, n, n) buffer for points ``like`` of shape (blocks, ..., n)."""
        blocks, n = like.shape[0], like.shape[-1]
        if (key := (name, blocks, n, dtype)) not in self._views:
            size = blocks * n * n * dtype.itemsize
            if name not in self._buffers or len(self._buffers[name]) < size:
                self._buffers[name] = torch.empty(size, dtype=torch.uint8, device=like.device)
                self._views.clear()
            self._views[key] = self._buffers[name][:size].view(dtype).view(blocks, n, n)
        return self._views[key]
