"""The next smoother base kernel, or the next rougher one."""

from collections.abc import Iterator
from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES
from sparsegp._search.state import Search


def other_kernels(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    if not model.columns or model is not search.best:
        return
    profiles = list(PROFILES.values())
    position = list(PROFILES).index(model.profile.name)
    for profile in profiles[position + 1 : position + 2] + profiles[:position][-1:]:
        if search.is_new(start := model.changed(profile=profile)):
            # A smoother kernel needs shorter lengthscales for the same fit, and a rougher one longer.
            step = 1.5 if profiles.index(profile) > position else 0.5
            starts = [start.changed(S=start.S * step**power) for power in range(3)]
            yield starts[int(search.sample.losses(starts).argmin())]
