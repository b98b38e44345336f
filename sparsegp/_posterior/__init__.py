"""Prediction at a fixed projection. Every predictor works on projected points and streams its queries."""

from torch import Tensor

from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.neighbours import NeighbourPosterior
from sparsegp._posterior.patchwork import PatchworkPosterior
from sparsegp._posterior.pooled import PooledPosterior
from sparsegp._posterior.process import Posterior, Process

PREDICTORS = ("auto", "exact", "neighbours", "patchwork")
_MAX_EXACT_ROWS = 8000


def is_exact(name: str, n_rows: int) -> bool:
    return name == "exact" or (name == "auto" and n_rows <= _MAX_EXACT_ROWS)


def posterior(name: str, process: Process, Z: Tensor, y: Tensor, n_blocks: int) -> Posterior:
    if is_exact(name, len(Z)):
        return ExactPosterior(process, Z, y)

    def local(process: Process, Z: Tensor, y: Tensor) -> Posterior:
        if name == "patchwork":
            return PatchworkPosterior(process, Z, y, n_blocks)
        return NeighbourPosterior(process, Z, y)

    if process.features is None or process.features(Z[:1]).shape[-1] > len(Z):
        return local(process, Z, y)
    return PooledPosterior(process, Z, y, local)
