"""Splitting rows into blocks of nearby points, by a binary tree of hyperplanes."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from sparsegp._data.devices import elements_per_chunk

# Of the power method. On up to so many columns, a power of their Gram matrix takes far fewer calls.
_ITERATIONS, _FEW_COLUMNS = 8, 64


@dataclass(frozen=True)
class Split:
    """Points with ``z @ normal <= offset`` go to ``below``. A leaf is the number of a block."""

    normal: Tensor
    offset: Tensor
    below: "Split | int"
    above: "Split | int"


class Level(NamedTuple):
    """The regions at one depth of a tree: their numbers of blocks, and the planes that halve them."""

    counts: np.ndarray
    normals: Tensor
    offsets: Tensor


@dataclass(frozen=True)
class Partition:
    """``rows`` has the row numbers of each leaf in turn. Their ``sizes`` differ by at most one."""

    rows: Tensor
    sizes: list[int]
    levels: list[Level]

    @cached_property
    def blocks(self) -> list[Tensor]:
        return list(self.rows.split(self.sizes))

    @cached_property
    def root(self) -> Split | int:
        return self._grow(0, 0, 0)

    def locate(self, points: Tensor) -> Tensor:
        """The block whose region holds each point."""
        return locate(self.root, points)

    def _grow(self, depth: int, region: int, first: int) -> Split | int:
        if depth == len(self.levels) or (count := int(self.levels[depth].counts[region])) == 1:
            return first
        below, above = (self._grow(depth + 1, 2 * region + i, first + i * (count // 2)) for i in (0, 1))
        return Split(self.levels[depth].normals[region], self.levels[depth].offsets[region], below, above)


def locate(root: Split | int, points: Tensor) -> Tensor:
    """The leaf under ``root`` whose region holds each point."""
    leaves = torch.empty(len(points), dtype=torch.long, device=points.device)
    pending = [(root, torch.arange(len(points), device=points.device))]
    while pending:
        node, rows = pending.pop()
        if isinstance(node, int):
            leaves[rows] = node
        elif len(rows):
            below = points[rows] @ node.normal <= node.offset
            pending += [(node.below, rows[below]), (node.above, rows[~below])]
    return leaves


def partition(points: Tensor, n_blocks: int) -> Partition:
    """Cut across each region's longest principal axis until there are ``n_blocks`` of equal size."""
    rows, levels = torch.arange(len(points), device=points.device), []
    sizes, counts = np.array([len(points)]), np.array([n_blocks])
    while counts.max() > 1:
        cuts = sizes * (halves := counts // 2) // counts
        rows, normals, offsets = _sort_regions(points, rows, sizes, cuts)
        levels.append(Level(counts, normals, offsets))
        sizes, counts = np.c_[cuts, sizes - cuts].ravel(), np.c_[halves, counts - halves].ravel()
    return Partition(rows, sizes[counts > 0].tolist(), levels)


def _sort_regions(points: Tensor, rows: Tensor, sizes: np.ndarray, cuts: np.ndarray) -> tuple[Tensor, ...]:
    """Sort each run of ``rows`` along its longest axis, and give the normals and offsets at these ``cuts``.

    They are padded to one size, since a GPU would spend longer on starting each than on its work.
    """
    steps = torch.arange(sizes.max(), device=rows.device)
    starts, size, cut = rows.new_tensor(np.stack([sizes.cumsum() - sizes, sizes, cuts]))[..., None]
    rows, is_padding = rows[starts + steps.minimum(size - 1)], steps >= size
    inside = points.index_select(0, rows.flatten()).unflatten(0, rows.shape)
    centres = (~is_padding[:, None]).to(points.dtype) @ inside / size[..., None]
    inside.sub_(centres).mul_(~is_padding[..., None])
    normals = _longest_axes(inside) * (cut[..., None] > 0)  # A finished block keeps its order.
    positions, order = (normals @ inside.mT)[:, 0].masked_fill_(is_padding, math.inf).sort(stable=True)
    offsets = positions.gather(1, torch.cat([(cut - 1).clamp_min(0), cut], dim=1)).mean(dim=1)
    return rows.gather(1, order)[~is_padding], normals[:, 0], offsets + (normals * centres).sum(dim=(1, 2))


def _longest_axes(centred: Tensor) -> Tensor:
    """A row for each set of points. By power iteration, the cost is linear in the number of columns."""
    squares = centred.square().sum(dim=1, keepdim=True)
    widest = squares.float().argmax(dim=2, keepdim=True)  # Standardised columns tie but for rounding.
    axes = torch.zeros_like(squares).scatter_(2, widest, 1.0)
    if axes.shape[2] <= _FEW_COLUMNS:
        gram = centred.mT @ centred
        traces = gram.diagonal(dim1=1, dim2=2).add_(1e-9).sum(dim=1)[:, None, None]
        return normalize(axes @ torch.linalg.matrix_power(gram / traces, _ITERATIONS), dim=2, eps=1e-300)
    for _ in range(_ITERATIONS):
        axes = normalize(axes.baddbmm(axes @ centred.mT, centred, beta=1e-9), dim=2)
    return axes


def chunk_blocks(blocks: list[Tensor]) -> list[Tensor]:
    """Stack blocks of equal size into (blocks, size) index tensors, each within the memory bound."""
    chunks: list[Tensor] = []
    for size, alike in groupby(sorted(blocks, key=Tensor.numel), key=Tensor.numel):
        stacked = torch.cat(list(alike)).view(-1, size)
        # An even number of like chunks can be shared evenly. A small one is not worth a second set of calls.
        needed = len(stacked) / matrices_per_chunk(size, stacked.device)
        chunks += stacked.tensor_split(1 if needed <= 0.5 else min(2 * math.ceil(needed / 2), len(stacked)))
    return chunks


def matrices_per_chunk(size: int, device: torch.device) -> int:
    """How many ``size`` x ``size`` matrices to factorise at once: a CPU is fastest within its cache."""
    return max(1, elements_per_chunk(device, on_cpu=2**19) // size**2)
