"""How each selected input acts, read off the fitted function."""

from collections.abc import Callable

import torch
from torch import Tensor

from sparsegp._solution.solution import Solution

_PAIRS = 1000
# A part of an input's effect that is smaller than this share is not mentioned.
_MINOR = 0.1


def name_roles(solution: Solution) -> dict[int, str]:
    """A phrase for each of the user's columns that was selected."""
    # In a full S every input is in some direction, which would say nothing of it.
    selector = solution.alternatives.selector
    model = (
        solution.model if selector is None or solution.doubtful else selector.adjust_for(solution.covariates)
    )
    X, is_category = solution.X[:, : len(solution.used)], solution.is_category.tolist()
    means: list[Callable[[Tensor], Tensor]] = [own.rough_mean for own in solution.responses]
    used = model.S != 0
    in_direction = (used & (used.sum(dim=1, keepdim=True) > 1)).any(dim=0).tolist()
    alone = [j for j, shared in zip(model.columns, in_direction, strict=True) if not shared]
    shares = dict(zip(alone, _interaction_shares(X, alone, means), strict=True))
    phrases = {}
    for j in model.inputs:
        parts = [term.role for term in model.terms if j in term.columns and term.role]
        if j in shares:
            parts += ["as its own curve"] * (shares[j] < 1 - _MINOR)
            parts += ["in an interaction"] * (shares[j] > _MINOR)
        elif j in model.columns and not parts:
            parts.append("in a direction")
        if is_category[j]:
            parts = ["by its level" if part.startswith("as its own") else part for part in parts]
        parts += ["by being missing"] * (j in solution.informative_gaps)
        phrases[solution.columns[j]] = " and ".join(dict.fromkeys(parts))
    for column in (solution.columns[j] for j in solution.likelihood.noise_scale.columns):
        phrases[column] = (
            f"{phrases[column]} and on the noise" if phrases.get(column) else "on the noise alone"
        )
    tail, gate = solution.likelihood.tail, solution.likelihood.family.gate
    event = "a far value" if tail else "a zero"
    for curve in tail.odds.curves if tail else gate.curves if gate else ():
        own = phrases.get(column := solution.columns[curve.column], "").removesuffix(" alone")
        phrases[column] = f"{own} and " * bool(own) + f"on the chance of {event}"
    return phrases


def _interaction_shares(
    X: Tensor, columns: list[int], functions: list[Callable[[Tensor], Tensor]]
) -> list[float]:
    """For each column, the share of the effect of changing it that depends on where the other inputs are."""
    if not columns:
        return []
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(len(X), (_PAIRS,), generator=generator, device="cpu").to(X.device)
    first, second = X[rows], X[rows.roll(1)]
    swapped = (torch.arange(X.shape[1], device=X.device) == rows.new_tensor(columns)[:, None])[:, None]
    points = [
        first[None],
        second[None],
        torch.where(swapped, second, first),
        torch.where(swapped, first, second),
    ]
    means = torch.cat(
        [mean(torch.cat(points).flatten(0, 1)).view(-1, len(rows)) for mean in functions], dim=1
    )
    here, there = means[0] - means[2 : 2 + len(columns)], means[2 + len(columns) :] - means[1]
    wholes = (here.square() + there.square()).sum(dim=1).clamp_min(1e-300)
    return ((here - there).square().sum(dim=1) / wholes).tolist()
