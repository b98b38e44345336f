"""The next smoother base kernel, or the next rougher one."""

from collections.abc import Iterator
from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS
from sparsegp._model.profiles import PROFILES
from sparsegp._search.state import Search


def change_kernel(search: Search[Any], model: Candidate) -> Iterator[Candidate]:
    """Yield the model with the next smoother base kernel, and then with the next rougher one."""
    if not (model.columns and search.space.kernel is None):
        return
    # On a few exact points only the right kernel beats the empty model, so that one is passed over.
    is_best = model is next(leader for leader in search.leaders if leader.inputs)
    signal, noise = model.signal_variance, model.noise_variance
    profiles, position = list(PROFILES.values()), list(PROFILES).index(model.profile.name)
    # A smoother kernel needs shorter lengthscales, the more so as S has shrunk to let the signal grow.
    stretch = 2 * max(signal, 1.0) ** 0.25
    # Without noise, a smoother kernel can make up any lead of another line.
    if is_best or (model.form == ("axis",) and noise < NOISELESS):
        for profile in profiles[position + 1 : position + 2]:
            yield from _rescale(search, model.replace(profile=profile), stretch)
    if is_best and position:
        yield from _rescale(search, model.replace(profile=profiles[position - 1]), 1 / stretch)


def _rescale(search: Search[Any], start: Candidate, furthest: float) -> Iterator[Candidate]:
    """``start``, unless it has been tried, with the best of a few multiples of S from 1 to ``furthest``."""
    if search.is_new(start):
        starts = [start.replace(S=start.S * furthest ** (step / 3)) for step in range(4)]
        yield starts[int(search.sample.losses(starts).argmin())]
