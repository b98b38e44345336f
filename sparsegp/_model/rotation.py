"""The one form of S that is reported, among the rotations that give the same distance."""

import math
from itertools import combinations

import torch
from torch import Tensor

from sparsegp._model.candidate import principal_rows

_SWEEPS = 20


def sparsest_rotation(S: Tensor) -> Tensor:
    """Rotate pairs of rows until no such rotation lowers Σ |S_ij|.

    Between the angles that zero an entry the sum is concave, so only those angles need trying.
    """
    device = S.device
    S = principal_rows(S).cpu()  # Many tiny dependent steps, which a GPU would only slow down.
    for _ in range(_SWEEPS):
        before = float(S.abs().sum())
        for i, j in combinations(range(len(S)), 2):
            angles = torch.atan2(S[j], S[i])[:, None]
            first, second = (
                angles.cos() * S[i] + angles.sin() * S[j],
                angles.cos() * S[j] - angles.sin() * S[i],
            )
            best = (first.abs() + second.abs()).sum(dim=1).argmin()
            S[i], S[j] = first[best], second[best]
        if math.isclose(before, float(S.abs().sum()), rel_tol=1e-9):
            break
    return torch.where(S.abs() > 1e-12 * S.norm(dim=0), S, 0.0).to(device)


def row_arrangement(S: Tensor) -> Tensor:
    """The signed permutation that puts the longest row first, and makes each row's largest entry positive."""
    identity = torch.eye(len(S), dtype=S.dtype, device=S.device)
    if not S.numel():
        return identity
    largest = S.gather(1, S.abs().argmax(dim=1, keepdim=True))
    return torch.where(largest < 0, -identity, identity)[S.norm(dim=1).argsort(descending=True, stable=True)]
