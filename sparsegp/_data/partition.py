"""Splitting rows into blocks of nearby points, by a binary tree of hyperplanes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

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


@dataclass(frozen=True)
class Partition:
    """``blocks`` holds the row numbers of each leaf of ``root``. Their sizes differ by at most one."""

    root: Split | int
    blocks: list[Tensor]

    def locate(self, points: Tensor) -> Tensor:
        """The block whose region holds each point."""
        leaves = torch.empty(len(points), dtype=torch.long, device=points.device)
        pending = [(self.root, torch.arange(len(points), device=points.device))]
        while pending:
            node, rows = pending.pop()
            if isinstance(node, int):
                leaves[rows] = node
            elif len(rows):
                below = points[rows] @ node.normal <= node.offset
                pending += [(node.below, rows[below]), (node.above, rows[~below])]
        return leaves


class _Region(NamedTuple):
    """Rows that follow each other from ``start``, and are to become ``n_blocks`` blocks from ``first`` on."""

    start: int
    size: int
    first: int
    n_blocks: int

    @property
    def cut(self) -> int:
        return self.size * (self.n_blocks // 2) // self.n_blocks

    def halve(self, start: int) -> "tuple[_Region, _Region]":
        cut, half = self.cut, self.n_blocks // 2
        above = _Region(start + cut, self.size - cut, self.first + half, self.n_blocks - half)
        return _Region(start, cut, self.first, half), above


def partition(points: Tensor, n_blocks: int) -> Partition:
    """Cut across each region's longest principal axis until there are ``n_blocks`` of equal size."""
    rows, regions = torch.arange(len(points), device=points.device), [_Region(0, len(points), 0, n_blocks)]
    blocks, planes = [rows] * n_blocks, dict[tuple[int, int], tuple[Tensor, Tensor, int]]()
    while regions := [region for region in regions if region.n_blocks > 1]:
        rows, normals, offsets = _sort_regions(points, rows, regions)
        planes |= {(own.first, own.n_blocks): (normals, offsets, i) for i, own in enumerate(regions)}
        regions = [half for i, own in enumerate(regions) for half in own.halve(i * len(rows) // len(regions))]
        for start, size, first, _ in (region for region in regions if region.n_blocks == 1):
            blocks[first] = rows[start : start + size]

    def grow(first: int, count: int) -> Split | int:
        if count == 1:
            return first
        (normals, offsets, i), half = planes[first, count], count // 2
        return Split(normals[i], offsets[i], grow(first, half), grow(first + half, count - half))

    return Partition(grow(0, n_blocks), blocks)


def _sort_regions(points: Tensor, rows: Tensor, regions: list[_Region]) -> tuple[Tensor, Tensor, Tensor]:
    """A whole level of the tree in one batch: its rows, padded to one size, and its normals and offsets."""
    starts, sizes, cuts = rows.new_tensor([(own.start, own.size, own.cut) for own in regions]).split(1, dim=1)
    steps = torch.arange(max(region.size for region in regions), device=rows.device)
    rows, is_padding = rows[starts + steps.minimum(sizes - 1)], steps >= sizes
    inside = points[rows].masked_fill_(is_padding[..., None], 0)
    centres = inside.sum(dim=1, keepdim=True) / sizes[..., None]
    normals = _longest_axes(inside.sub_(centres).masked_fill_(is_padding[..., None], 0))
    positions, order = (normals @ inside.mT)[:, 0].masked_fill_(is_padding, math.inf).sort(stable=True)
    offsets = positions.gather(1, torch.cat([cuts - 1, cuts], dim=1)).mean(dim=1)
    return rows.gather(1, order).flatten(), normals[:, 0], offsets + (normals * centres).sum(dim=(1, 2))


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
    for size in sorted({len(block) for block in blocks}):
        stacked = torch.stack([block for block in blocks if len(block) == size])
        # An even number of like chunks can be shared evenly. A small one is not worth a second set of calls.
        needed = len(stacked) / matrices_per_chunk(size, stacked.device)
        chunks += stacked.tensor_split(1 if needed <= 0.5 else min(2 * math.ceil(needed / 2), len(stacked)))
    return chunks


def matrices_per_chunk(size: int, device: torch.device) -> int:
    """How many ``size`` x ``size`` matrices to factorise at once: a CPU is fastest within its cache."""
    return max(1, elements_per_chunk(device, on_cpu=2**19) // size**2)
