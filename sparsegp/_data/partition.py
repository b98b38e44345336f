"""Splitting rows into blocks of nearby points, by a binary tree of hyperplanes."""

import math
from dataclasses import dataclass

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


def partition(points: Tensor, n_blocks: int) -> Partition:
    """Cut across each region's longest principal axis until there are ``n_blocks`` of equal size."""
    blocks: list[Tensor] = []

    def split(rows: Tensor, count: int) -> Split | int:
        if count == 1:
            blocks.append(rows)
            return len(blocks) - 1
        region = points[rows]
        normal = _longest_axis(region)
        position, order = (region @ normal).sort(stable=True)
        cut = len(rows) * (count // 2) // count
        below = split(rows[order[:cut]], count // 2)
        above = split(rows[order[cut:]], count - count // 2)
        return Split(normal, position[cut - 1 : cut + 1].mean(), below, above)

    return Partition(split(torch.arange(len(points), device=points.device), n_blocks), blocks)


def _longest_axis(points: Tensor) -> Tensor:
    """By power iteration, so that the cost is linear in the number of columns."""
    centred = points - points.mean(dim=0)
    squares = centred.square().sum(dim=0)
    axis = torch.zeros_like(squares)
    axis[squares.float().argmax()] = 1  # Standardised columns tie but for rounding.
    if len(axis) <= _FEW_COLUMNS:
        gram = (centred.mT @ centred).add_(torch.diag(torch.full_like(axis, 1e-9)))
        return normalize(
            torch.linalg.matrix_power(gram / gram.trace(), _ITERATIONS) @ axis, dim=0, eps=1e-300
        )
    for _ in range(_ITERATIONS):
        axis = normalize(centred.mT @ (centred @ axis) + 1e-9 * axis, dim=0)
    return axis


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
