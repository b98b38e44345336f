"""The effect of a date: over one turn of its leading cycle, or else along the calendar."""

import calendar
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from sparsegp._model.terms.cycles import Cycle, Season, Weekday
from sparsegp._solution.solution import Solution

_MONDAY = 4  # The first one of 1970, in days.
_POINTS = 30


class Turn(NamedTuple):
    """One turn of a cycle. A *place* counts days from its start, of which one is at ``origin``."""

    days: float
    origin: float
    places: np.ndarray
    ticks: dict[float, str]

    def locate(self, dates: np.ndarray) -> np.ndarray:
        """The place of each date."""
        return (dates - self.origin) % self.days

    def move(self, dates: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Each date moved within its turn to a place. Whole days keep its time of day."""
        step = places - self.locate(dates)
        return np.asarray(dates + (step if self.days == 1 else np.ceil(step - 1e-9)))


def find_turn(solution: Solution, column: int) -> Turn | None:
    """That of the largest cycle by which a user's column acts, if it has any."""
    model = solution.model
    cycles = [
        own for own in model.terms if isinstance(own, Cycle) and solution.columns[own.columns[0]] == column
    ]
    if not cycles:
        return None
    cycle = max(cycles, key=lambda own: float(model.parameters[own.label]))
    if isinstance(cycle, Weekday):
        return Turn(7, _MONDAY, np.arange(7.0), dict(enumerate(calendar.day_abbr)))
    places = np.linspace(0, cycle.days, _POINTS, endpoint=False)
    if isinstance(cycle, Season):
        return Turn(
            cycle.days, 0, places, {cycle.days * i / 12: calendar.month_abbr[1 + i] for i in range(0, 12, 2)}
        )
    return Turn(1, 0, places, {hour / 24: f"{hour}:00" for hour in range(0, 24, 6)})


def write_dates(ax: Axes) -> None:
    """Label a horizontal axis of days since 1970 by the calendar, if that is Matplotlib's epoch too."""
    if date2num(np.datetime64("1970-01-01")) == 0:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
