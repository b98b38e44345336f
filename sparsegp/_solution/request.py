"""What a fit is asked for."""

import os
from dataclasses import dataclass

import torch

from sparsegp._model.profiles import Profile


@dataclass(frozen=True)
class Request:
    """The estimator's arguments, checked. Columns are positions."""

    profile: Profile | None
    rank: int | None
    max_rank: int | None
    criterion: str
    lenient: bool
    robust: bool
    include: list[int]
    exclude: list[int]
    n_blocks: int
    device: torch.device
    distributed: bool
    checkpoint: str | os.PathLike[str] | None
    is_clone: bool
    n_jobs: int | None
    verbose: bool
    seed: int
