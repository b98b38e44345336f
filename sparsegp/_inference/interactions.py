"""The pairs of inputs that act together: how the effect of one changes with the other."""

from itertools import combinations

import torch
from torch import Tensor

from sparsegp._model.terms import Jump
from sparsegp._solution.solution import Solution

# The pairs of rows that measure a strength, and those that measure its doubt. More cost time.
_ROWS, _TESTED_ROWS = 256, 64
# The most inputs that are paired, and the most pairs that are tested.
_MAX_INPUTS, _MAX_PAIRS = 12, 24
# A share of the function's variance, below which a pair is not worth a name.
_LEAST_STRENGTH = 0.001
# How many times its posterior variance a pair's mean square must be: false pairs, against missed ones.
_EVIDENT = 2.5


def find_interactions(solution: Solution) -> dict[tuple[int, int], float]:
    """The strength of each evident pair of the user's columns, the strongest first.

    A strength is the share of the fitted function's variance that needs both inputs at once. It is a quarter
    of the mean square of f(a, b) − f(a′, b) − f(a, b′) + f(a′, b′): Liu and Owen's superset importance.
    """
    model = solution.model
    inputs = [model.columns[i] for i in model.sizes.argsort(descending=True, stable=True).tolist()]
    corners = [j for term in model.terms if isinstance(term, Jump) for j in term.columns]
    if len(inputs := list(dict.fromkeys([*corners, *inputs]))[:_MAX_INPUTS]) < 2:
        return {}
    X, generator = solution.X[:, : len(solution.used)], torch.Generator().manual_seed(0)
    first, second = X[torch.randint(len(X), (2, _ROWS), generator=generator, device="cpu").to(X.device)]

    def swap(*columns: int) -> Tensor:
        rows = first.clone()
        rows[:, columns] = second[:, columns]
        return rows

    pairs = list(combinations(inputs, 2))
    points = torch.cat([first, *map(swap, inputs), *(swap(*pair) for pair in pairs)])
    f = torch.stack([_read(own, own.rough_mean(points)) for own in solution.responses])
    here, alone, both = f.view(len(f), -1, _ROWS).split([1, len(inputs), len(pairs)], dim=1)
    left, right = (alone[:, [inputs.index(pair[i]) for pair in pairs]] for i in range(2))
    variance = f.var(dim=1).sum().clamp_min(1e-300)
    strengths = ((here - left - right + both).square().mean(dim=2).sum(dim=0) / (4 * variance)).tolist()
    found = {}
    for strength, (i, j) in sorted(zip(strengths, pairs, strict=True), reverse=True)[:_MAX_PAIRS]:
        corners_of = torch.stack([first, swap(i), swap(j), swap(i, j)])[:, :_TESTED_ROWS]
        if strength > _LEAST_STRENGTH and _measure_evidence(solution, corners_of) > _EVIDENT:
            low, high = sorted((solution.columns[i], solution.columns[j]))
            found[low, high] = min(strength, 1.0)
    return found


def _read(solution: Solution, f: Tensor) -> Tensor:
    """On y's own scale if the fit chose to warp it, and otherwise on the latent one."""
    if not solution.likelihood.family.has_free_scale:
        return f
    return solution.likelihood.conditional_mean(f, torch.full_like(f, solution.average.pooled.noise_variance))


def _measure_evidence(solution: Solution, corners: Tensor) -> float:
    """The mean square of the second differences over ``corners`` (4, rows, inputs), over their variance."""
    signs, points = corners.new_tensor([1, -1, -1, 1])[:, None], corners.flatten(0, 1)
    squares, variances = 0.0, 0.0
    for own in solution.responses:
        f, covariance = own.rough_mean(points), own.rough_covariance(points)
        slopes = (_read(own, f + 0.01) - _read(own, f - 0.01)).view(4, -1) / 0.02 * signs
        blocks = covariance.view(4, -1, 4, slopes.shape[1]).diagonal(dim1=1, dim2=3)
        squares += float((_read(own, f).view(4, -1) * signs).sum(dim=0).square().sum())
        variances += float((slopes * blocks * slopes[:, None]).sum()) * own.likelihood.calibration.inflation
    return squares / max(variances, 1e-300)
