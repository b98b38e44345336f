"""The independent distributions of the inputs, over which Sobol indices apportion variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sparsegp._data.gaps import gaps_in
from sparsegp._data.inputs import column_numbers, from_tensor
from sparsegp._solution.solution import Solution

Bounds = dict[int, tuple[float, float]]
"""By the user's column, and in its units."""


def checked_bounds(bounds: Any, names: list[str], levels: dict[int, list[str]]) -> Bounds:
    """From a mapping by name or position, or from a pair for each column, of which a category's is unread."""
    if bounds is None:
        return {}
    if isinstance(bounds, Mapping | pd.Series):
        pairs = {column_numbers("bounds", [key], names)[0]: pair for key, pair in bounds.items()}
        if categories := [j for j in pairs if levels.get(j)]:
            raise ValueError(f"bounds holds the category {names[categories[0]]!r}, which has no range")
    elif isinstance(bounds, pd.DataFrame):
        return checked_bounds(dict(zip(bounds.index, bounds.to_numpy(), strict=True)), names, levels)
    else:
        rows = from_tensor(bounds)
        if not np.iterable(rows) or len(rows := list(rows)) != len(names):
            raise ValueError(
                f"bounds must map names to (low, high), or have one such pair for each of the {len(names)} "
                "inputs"
            )
        pairs = {j: pair for j, pair in enumerate(rows) if j not in levels}
    return {j: _checked_pair(pair, names[j]) for j, pair in pairs.items()}


def _checked_pair(pair: Any, name: str) -> tuple[float, float]:
    try:
        ends = np.asarray(from_tensor(pair), dtype=float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
        raise ValueError(f"the bounds of {name!r} must be two finite numbers, the lower first, got {pair!r}")
    return float(ends[0]), float(ends[1])


class InputLaw:
    """A used input is uniform between its bounds, or else takes its training values, standardised."""

    def __init__(self, solution: Solution, bounds: Bounds) -> None:
        X = solution.X
        self.is_bounded = [column in bounds for column in solution.used]
        self._values = []
        for position, column in enumerate(solution.used):
            if column in bounds:
                ends = (np.array(bounds[column]) - solution.x_mean[column]) / solution.x_scale[column]
                self._values.append(X.new_tensor(ends))
                continue
            counts = solution.repeats.long()
            # A gap that says nothing of y hides a value like the others. One that does is a value itself.
            if position in solution.fills and position not in solution.informative_gaps:
                known = counts * ~gaps_in(X, solution.fills, [position])[:, 0]
                counts = known if known.any() else counts
            self._values.append(X[:, position].repeat_interleave(counts).sort().values)

    def at(self, shares: np.ndarray) -> Tensor:
        """The quantiles at ``shares``, which lie in [0, 1) and have a column for each used input."""
        columns = []
        for share, values, is_bounded in zip(shares.T, self._values, self.is_bounded, strict=True):
            own = values.new_tensor(share)
            columns.append(
                values[0].lerp(values[1], own) if is_bounded else values[(own * len(values)).long()]
            )
        return torch.stack(columns, dim=1)
