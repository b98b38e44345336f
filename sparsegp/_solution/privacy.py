"""What a solution may say, and a file may hold, of the columns that the model does not use."""

import re
from dataclasses import replace

import numpy as np

from sparsegp._solution.solution import Solution


def withhold_values(solution: Solution, names: list[str]) -> list[str]:
    """The solution's notes, without the cells that they quote from such columns."""
    used = {*solution.used}
    starts = tuple(
        start
        for j, name in enumerate(names)
        if j in solution.levels and j not in used
        for start in (f"In column {name!r}, ", f"Column {name!r} ")
    )

    def withhold(note: str) -> str:
        start = next((start for start in starts if note.startswith(start)), note)
        return start + re.sub(r"""['"].*['"]""", "…", note.removeprefix(start), flags=re.DOTALL)

    return list(map(withhold, solution.notes))


def needs_rejected_rows(solution: Solution) -> bool:
    """Whether its probabilities come from refits with columns that it does not use."""
    return not {*solution.alternatives.nominees} <= {*solution.used}


def without_unused(solution: Solution, names: list[str]) -> Solution:
    """The solution without those columns' values and levels. It predicts as before."""
    used, others, X = solution.used, solution.alternatives, solution.X.clone()
    X[:, len(used) :] = 0  # A path has visited these, and goes on referring to them by position.
    is_unused = ~np.isin(np.arange(len(names)), used)
    nominees = [j for j in others.nominees if j in used]
    return replace(
        solution,
        X=X,
        fills={i: fill for i, fill in solution.fills.items() if i < len(used)},
        # The mean of a constant column, whose scale is 1, is its value.
        x_mean=np.where(is_unused & (solution.x_scale == 1), 0.0, solution.x_mean),
        levels={j: own * (j in used) for j, own in solution.levels.items()},
        notes=withhold_values(solution, names),
        alternatives=replace(others, nominees=nominees, columns=[], X=X[:, :0], fills={}),
    )
