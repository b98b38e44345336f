"""Effects of a date that recur: with the season, the weekday or the time of day."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from sparsegp._model.marginals import Marginals
from sparsegp._model.terms.levels import Levels

# Training inputs are rounded to float32, so a midnight may fall this much short, in standardised units.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Cycle(Levels):
    """Waves whose period is ``days``. ``values`` has the start of 1970 and a day's length, standardised."""

    is_category = False
    days: ClassVar[float]
    n_waves: ClassVar[int]
    """The faster ones are smaller. More follow a sharper peak, and cost time."""

    @classmethod
    def suits(cls, days: Tensor) -> bool:
        """Whether these dates go round often enough, and fall at several places in the cycle."""
        places = (days / cls.days).remainder(1).mul(1000).round().remainder(1000).unique()
        return bool(days.max() - days.min() > 1.5 * cls.days) and len(places) > 1

    @property
    def spectrum(self) -> list[list[float]]:  # type: ignore[override]
        return [[1.0]] * 2 * self.n_waves

    @property
    def role(self) -> str:
        return f"by its {self.name}"

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        speeds = torch.arange(1, self.n_waves + 1, dtype=x.dtype, device=x.device)
        angles = (2 * math.pi / self.days) * self._count_days(x)[..., None] * speeds
        return torch.cat([angles.cos() / speeds, angles.sin() / speeds], dim=-1)

    def _count_days(self, x: Tensor) -> Tensor:
        origin, day = self.values
        return (x - origin) / day


class Season(Cycle):
    name, days, n_waves = "season", 365.2425, 4


class TimeOfDay(Cycle):
    name, days, n_waves = "time of day", 1, 6


class Weekday(Cycle):
    """An effect for each day of the week, which holds from one midnight to the next."""

    name, days = "weekday", 7

    @property
    def spectrum(self) -> list[list[float]]:  # type: ignore[override]
        return [[1.0]] * 7

    def basis(self, x: Tensor, marginals: Marginals) -> Tensor:
        weekdays = (self._count_days(x) + _ROUNDING / abs(self.values[1])).floor().remainder(7)
        return (weekdays[..., None] == torch.arange(7, device=x.device)).to(x.dtype)


CYCLES = (Season, Weekday, TimeOfDay)
