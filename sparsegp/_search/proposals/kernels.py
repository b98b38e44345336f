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
    # Without noise, a smoother kernel can make up any lead of another line.
    if is_best or (model.form == ("axis",) and model.noise_variance < NOISELESS):
        yield from _offer(search, model, 1)
    if is_best:
        yield from _offer(search, model, -1)


def step_kernel(model: Candidate, step: int) -> list[Candidate]:
    """Starts at a few multiples of S, with the kernel that is one ``step`` smoother, or for −1 rougher."""
    if not 0 <= (position := list(PROFILES).index(model.profile.name) + step) < len(PROFILES):
        return []
    # A smoother kernel needs shorter lengthscales, the more so as S has shrunk to let the signal grow.
    furthest = (2 * max(model.signal_variance, 1.0) ** 0.25) ** step
    profile = list(PROFILES.values())[position]
    return [model.replace(profile=profile, S=model.S * furthest ** (i / 3)) for i in range(4)]


def _offer(search: Search[Any], model: Candidate, step: int) -> Iterator[Candidate]:
    if (starts := step_kernel(model, step)) and search.is_new(starts[0]):
        yield starts[int(search.sample.losses(starts).argmin())]
