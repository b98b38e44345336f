"""Choosing the base kernel."""

from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES
from sparsegp._search.stepwise import Stepwise

# Inverse lengthscales that give about the same correlations, from the roughest kernel to the smoothest.
_EQUIVALENT_SCALES = {"exponential": 0.55, "matern32": 1.0, "matern52": 1.15, "rbf": 1.3}
_ROUGHNESS_PRICE = 1.0


def with_other_kernels(search: Stepwise, model: Candidate) -> list[Candidate]:
    """Step to smoother kernels while L falls, or else to rougher ones. Returns each improvement in turn."""
    names, better = list(_EQUIVALENT_SCALES), [model]
    position = names.index(model.profile.name)
    # A kernel can also lower L by interpolating noise, which shows in the price.
    ceiling = max(search.criterion(search.sample.empty(model.profile)), search.criterion(model))
    for direction in (names[position + 1 :], names[:position][::-1]):
        for name in direction:
            last = better[-1]
            ratio = _EQUIVALENT_SCALES[name] / _EQUIVALENT_SCALES[last.profile.name]
            # A cusp lets a projection fit noise, by lining up rows that happen to agree.
            cusp = name == "exponential" and not last.axis_aligned
            goal = last.loss - cusp * _ROUGHNESS_PRICE * last.S.numel() / 2
            fitted = search.fitter.fit(
                search.sample, last.changed(profile=PROFILES[name], S=last.S * ratio), goal=goal
            )
            if fitted.loss >= goal or search.criterion(fitted) > ceiling:
                break
            better.append(fitted)
        if len(better) > 1:
            break
    return better[1:]
