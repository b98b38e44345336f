"""Prediction at a fixed projection. Every predictor works on projected points and streams its queries."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from sparsegp._checks.memory import available_memory
from sparsegp._data.target import Target
from sparsegp._model.average import Average
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise
from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.neighbours import NeighbourPosterior
from sparsegp._posterior.patchwork import PatchworkPosterior
from sparsegp._posterior.pooled import PooledPosterior
from sparsegp._posterior.process import Embedding, LeftOut, Measurable, Posterior, Process

PREDICTORS = ("auto", "exact", "neighbours", "patchwork")
# An exact posterior of this many rows is what "auto" may cost on each device: time, against accuracy.
_EXACT_ROWS = {"cpu": 4400, "cuda": 60_000}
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


def hold_out(average: Average, X: Tensor, marginals: Marginals, target: Target, share: float) -> LeftOut:
    """The errors of the default predictor, on all rows or on a fair sample. Rows aside predict no others.

    ``marginals`` are those of the average's inputs, and ``share`` is as for `count_neighbours`.
    """
    inputs, y, noise, named = average.inputs, target.y, Noise.of(target.known), average.pooled.parameters
    if not inputs:
        variances = named["log_noise"].exp() * noise.diagonal(target.keys, named["shared_errors"])
        return LeftOut(torch.arange(len(y), device=y.device), y - named["mean"], variances)
    winner, broad = average.winner.renumber(inputs), average.broad and average.broad.renumber(inputs)
    embedding = Embedding(Average(winner, broad, average.weight), marginals, noise)
    points, kept = embedding.points(X[:, list(inputs)], target.keys), target.kept
    predictor = posterior("auto", embedding.process, points[kept], y[kept], share=share)
    rows, errors, variances = cast(Measurable, predictor).leave_out()
    others = target.aside.nonzero()[:: round(len(kept) / len(rows)), 0]
    mean, variance = predictor.predict(points[others], with_variance=True)
    variance = variance.clamp_min(0) + embedding.process.noise(points[others])
    return LeftOut(
        torch.cat([kept[rows], others]),
        torch.cat([errors, y[others] - mean]),
        torch.cat([variances, variance]),
    )
