"""What a scientist asks of a fit: how sure each input is, which act together, and how large effects are."""

import math
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegp._inference.chances import Chances
from sparsegp._inference.coefficients import Coefficients, estimate_coefficients
from sparsegp._inference.doubt import SelectionDoubt
from sparsegp._inference.inclusion import Inclusion, weigh_inputs
from sparsegp._inference.interactions import find_interactions
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._inference.roles import name_roles
from sparsegp._search.fitter import share_cores
from sparsegp._solution.privacy import needs_rejected_rows
from sparsegp._solution.solution import Solution


class Stored(NamedTuple):
    """The answers that need the rows of rejected inputs, which a file holds in place of those rows."""

    importance: np.ndarray
    chances: Chances
    coefficients: Coefficients
    doubt: SelectionDoubt


class Inference:
    """Works out each answer from a solution on first use, and keeps it. Columns are the user's."""

    def __init__(
        self, solution: Solution, names: list[str], n_jobs: int | None = None, stored: Stored | None = None
    ) -> None:
        self.solution, self.names, self.n_jobs, self.stored = solution, names, n_jobs, stored

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The other answers hold factors, and are quick to remake.
        return type(self), (self.solution, self.names, self.n_jobs, self.stored)

    def store(self) -> Stored | None:
        """None if a file can work the answers out from the columns that it holds."""
        if not (self.solution.verdict or needs_rejected_rows(self.solution)):
            return self.stored
        return Stored(self.importance, self.chances, self.coefficients, self.doubt)

    @cached_property
    def chances(self) -> Chances:
        if verdict := self.solution.verdict:
            return Chances(self.solution, *verdict)
        return (self.stored or self.inclusion).chances

    @cached_property
    def coefficients(self) -> Coefficients:
        if self.stored:
            return self.stored.coefficients
        return estimate_coefficients(self.inclusion, self.doubt, self.names)

    @cached_property
    def doubt(self) -> SelectionDoubt:
        return self.stored.doubt if self.stored else SelectionDoubt.of(self.inclusion)

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        """Around the strict selection's model, whatever the selection."""
        return Neighbourhood(self.solution, self.solution.doubtful, self.n_jobs)

    @cached_property
    def importance(self) -> np.ndarray:
        """NaN for an input that was rejected or is a covariate."""
        if self.stored:
            return self.stored.importance
        solution = self.solution
        values = np.full(len(solution.x_mean), math.nan)
        values[solution.selected] = 0.0
        around = Neighbourhood(solution, [], self.n_jobs) if solution.doubtful else self.neighbourhood
        with self._share_cores():
            for position, rise in around.measure_importances().items():
                values[solution.columns[position]] = rise
        for curve in solution.likelihood.noise_curves:
            values[solution.columns[curve.column]] += curve.gain
        values[solution.adjusted] = math.nan
        return values

    @cached_property
    def inclusion(self) -> Inclusion:
        with self._share_cores():
            return weigh_inputs(self.neighbourhood)

    @cached_property
    def roles(self) -> dict[int, str]:
        """How each selected input acts, in words."""
        return name_roles(self.solution)

    @cached_property
    def interactions(self) -> dict[tuple[int, int], float]:
        """The strength of each pair that acts together, the strongest first."""
        return find_interactions(self.solution)

    def _share_cores(self) -> AbstractContextManager[None]:
        return share_cores(len(self.solution.X) // self.solution.n_blocks, self.solution.X.device)
