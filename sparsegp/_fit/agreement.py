"""Selecting by the probabilities, where a rate of false inputs is asked for or the search disagrees."""

import numpy as np

from sparsegp._checks.words import listed
from sparsegp._inference.chances import Chances
from sparsegp._search.proposals.swaps import LOOK_ALIKE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of
from sparsegp._solution.answers import LEVEL
from sparsegp._solution.solution import Solution

# A longer trend stands for a region, as of a spectrum, and its lines cannot be weighed one by one.
_MAX_LINES = 32
_SURE = 0.99


def may_disagree(solution: Solution, search: Search[TableSample]) -> bool:
    """Whether it has a short trend with rejected look-alikes. The search weighs only a kernel's inputs."""
    model, rejected = solution.model, solution.alternatives.nominees
    if (trend := trend_of(model)) is None or len(trend.columns) > _MAX_LINES or not rejected:
        return False
    if search.sample.is_quick and (model.columns or model.levels):  # Refits would take as long as the fit.
        return False
    lines = [solution.columns[position] for position in trend.columns]
    return bool(search.sample.correlate(lines, rejected).abs().max() >= LOOK_ALIKE)


def select_by_rate(chances: Chances, pool: list[int], fdr: float) -> set[int]:
    """The user's own inputs, and the likeliest others, of which a share up to ``fdr`` should be false."""
    forced, probabilities = chances.solution.alternatives.forced, chances.probabilities
    ranked = sorted((j for j in pool if j not in forced), key=lambda j: -probabilities[j])
    shares = (1 - probabilities[ranked]).cumsum() / np.arange(1, len(ranked) + 1)
    return {*forced, *ranked[: (shares <= fdr).sum()]}


def correct_selection(chances: Chances, pool: list[int]) -> tuple[set[int], set[int]]:
    """The search's inputs and any that surely matter, less any surely idle, with each set's likeliest.

    Also returns those that a likelier one has passed, which must earn their place beside it.
    """
    probabilities, selected, passed = chances.probabilities, chances.solution.selected, set[int]()
    chosen = {j for j in pool if probabilities[j] > (1 - _SURE if j in selected else _SURE)}
    for lead, *others in chances.find_sets(LEVEL):
        last = next((j for j in reversed(others) if j in chosen), lead)
        if lead in pool and lead not in chosen and probabilities[lead] > probabilities[last] + 1 - _SURE:
            chosen.add(lead)
            passed |= {last} if probabilities[last] <= 0.5 else set()
    return chosen, passed


def caution_lost_sets(chances: Chances, chosen: list[int], names: list[str]) -> list[str]:
    return [
        f"One of {listed([names[j] for j in own])} matters, but none is sure enough to be selected, so the "
        "predictions lack it. To have it, include one of them."
        for own in chances.find_sets(LEVEL)
        if not set(own) & set(chosen)
    ]
