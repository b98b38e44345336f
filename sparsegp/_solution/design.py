"""From checked arrays to the problem that the search is given."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.columns import CanonicalColumns, canonicalise
from sparsegp._data.copies import without_copies
from sparsegp._data.gaps import filled
from sparsegp._data.inputs import MIN_ROWS, Inputs, standardised
from sparsegp._data.rows import GROUP, REPLICATE, TIME, WEIGHT, RowFacts, replicates
from sparsegp._data.shards import gathered, total, total_count
from sparsegp._model.noise import Noise, plain_keys, positions_in_time
from sparsegp._model.terms import Levels, Missing
from sparsegp._search.problem import Problem
from sparsegp._solution.request import Request
from sparsegp._solution.solution import Scaling

# Relative to the median. Beyond these a row is as good as absent or exact, and the arithmetic would suffer.
_WEIGHT_BOUNDS = (1e-12, 1e6)
# Bounds the memory of a category's term.
_MAX_LEVELS = 5000


@dataclass(frozen=True)
class Design:
    problem: Problem
    columns: CanonicalColumns
    scaling: Scaling
    positions: np.ndarray
    """Of each of the problem's rows in the user's table."""
    counts: np.ndarray
    """How many exact copies each stands for."""
    n_rows: int
    n_copies: int
    """Over all processes. The rows include the copies, but not those without a target or a weight."""


def designed(given: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Design:
    X, positions = given.values, facts.rows_to_fit(y)
    n_given, device, distributed = len(positions), request.device, request.distributed
    if n_given < len(y):
        X, y = X[positions], y[positions]
    X, fills = filled(X, device, distributed)
    distinct, counts = without_copies(X, y)
    if len(distinct) < n_given:
        X, y, positions = X[distinct], y[distinct], positions[distinct]
    n_rows, n_distinct = (total_count(count, device, distributed) for count in (n_given, len(y)))

    inputs, x_mean, x_scale = standardised(X, device, distributed)
    target, y_mean, y_scale = standardised(y[:, None], device, distributed)
    target = target[:, 0]
    columns = canonicalise(inputs, target.float().double(), request.include, request.exclude, distributed)
    if constant := set(request.include) - {columns.order[i] for i in columns.forced}:
        raise ValueError(f"include holds {names[min(constant)]!r}, which is constant and cannot be selected")
    searched = [columns.order[i] for i in columns.pool] if request.criterion == "auto" else []
    repeated = replicates(X, searched, fills)
    fills, levels = _marked_values(X, columns, x_mean, x_scale, fills, given.levels)
    noise, keys = _noise(facts[positions], repeated, target, bool(fills), distributed)
    problem = Problem(
        inputs, target, min(request.n_blocks, len(y) // MIN_ROWS), request.seed, columns.pool, columns.forced,
        request.rank, request.max_rank, request.profile, distributed, noise, keys, None, levels, fills,
    )  # fmt: skip
    scaling = Scaling(x_mean, x_scale, float(y_mean[0]), float(y_scale[0]))
    return Design(
        problem,
        columns,
        scaling,
        positions,
        counts,
        n_rows,
        n_rows - n_distinct,
    )


def _marked_values(
    X: np.ndarray,
    columns: CanonicalColumns,
    mean: np.ndarray,
    scale: np.ndarray,
    fills: dict[int, float],
    categories: Collection[int],
) -> tuple[dict[int, float], tuple[Levels, ...]]:
    """In canonical form: the values that mark gaps, and the terms on offer for those and for categories."""
    signs, markers, terms = columns.sign.tolist(), {}, list[Levels]()
    for i in columns.pool:
        if (j := columns.order[i]) in fills:
            markers[i] = round(signs[i] * float((fills[j] - mean[j]) / scale[j]), 6)
            terms.append(Missing((i,), (markers[i],)))
        # Two levels are a number like any other. Levels that never recur are mere names.
        elif j in categories and 2 < len(codes := np.unique(X[:, j])) < min(len(X), _MAX_LEVELS):
            terms.append(Levels((i,), tuple((signs[i] * (codes - mean[j]) / scale[j]).round(6).tolist())))
    return markers, tuple(terms)


def _noise(
    facts: RowFacts, repeated: np.ndarray | None, like: Tensor, has_gaps: bool, distributed: bool
) -> tuple[Noise, Tensor | None]:
    """The noise's form, which is the same in every process, and the rows' keys."""
    keys, known = plain_keys(like).clone(), set()
    keys[:, REPLICATE] = torch.arange(len(like), device=like.device)
    if facts.groups is not None and len(np.unique(facts.groups)) < len(like):
        keys[:, GROUP] = torch.from_numpy(facts.groups)
        known.add(GROUP)
        if repeated is not None and _same_partition(repeated, facts.groups):
            repeated = None
    if repeated is not None:
        keys[:, REPLICATE] = torch.from_numpy(repeated)
    if total_count(repeated is not None, like.device, distributed):
        known.add(REPLICATE)
    if facts.times is not None:
        keys[:, TIME] = positions_in_time(torch.from_numpy(facts.times))
        known.add(TIME)
    weights = keys[:, WEIGHT] if facts.weights is None else torch.from_numpy(facts.weights).to(like)
    keys[:, WEIGHT] = (
        (weights / gathered(weights.median(), distributed).mean()).clamp(*_WEIGHT_BOUNDS).float()
    )
    if has_gaps or total((keys[:, WEIGHT] != 1).sum()[None], distributed):
        known.add(WEIGHT)
    noise = Noise.of(known)
    return noise, None if noise.is_plain else keys


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    n_pairs = len(np.unique(np.column_stack([first, second]), axis=0))
    return n_pairs == len(np.unique(first)) == len(np.unique(second))
