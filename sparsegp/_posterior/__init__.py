"""Prediction at a fixed projection. Every predictor works on projected points and streams its queries."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from sparsegp._checks.memory import available_memory
from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.neighbours import NeighbourPosterior
from sparsegp._posterior.patchwork import PatchworkPosterior
from sparsegp._posterior.pooled import PooledPosterior
from sparsegp._posterior.process import Posterior, Process

PREDICTORS = ("auto", "exact", "neighbours", "patchwork")
# An exact posterior of this many rows is what "auto" may cost on each device: time, against accuracy.
_EXACT_ROWS = {"cpu": 4400, "cuda": 100_000}
_FEWEST_NEIGHBOURS = 256
# What a posterior may hold at once, in matrices of its rows, with room for the queries.
_MATRICES = 3


def count_neighbours(name: str, n_rows: int, device: torch.device, share: float = 1.0) -> int:
    """The rows on which the predictor ``name`` conditions a query, given this ``share`` of time and memory.

    The regions of a larger table have fewer, so that all their factors together cost the same.
    """
    if name == "exact" or n_rows <= _FEWEST_NEIGHBOURS:
        return n_rows
    work, most = (
        share * _EXACT_ROWS[device.type] ** 3,
        math.isqrt(int(share * available_memory(device)) // (8 * _MATRICES)),
    )
    if name == "auto" and n_rows**3 <= work and n_rows <= most:
        return n_rows
    size = min(math.isqrt(int(work) // (2 * n_rows)), most)
    return max(_FEWEST_NEIGHBOURS, size if name == "auto" else min(size, n_rows // 2))


def posterior(
    name: str, process: Process, Z: Tensor, y: Tensor, n_blocks: int = 1, share: float = 1.0
) -> Posterior:
    local: Callable[[Process, Tensor, Tensor], Posterior] = partial(PatchworkPosterior, n_blocks=n_blocks)
    if name != "patchwork":
        if (size := count_neighbours(name, len(Z), Z.device, share)) >= len(Z):
            return ExactPosterior(process, Z, y)
        local = partial(NeighbourPosterior, size=size, share=share)
    if process.features is None or process.features(Z[:1]).shape[-1] > len(Z):
        return local(process, Z, y)
    return PooledPosterior(process, Z, y, local)
