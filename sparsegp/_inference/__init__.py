"""What a scientist asks of a fit: how sure each input is, which act together, and how large effects are."""

import math
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from sparsegp._inference.inclusion import Inclusion, weigh_inputs
from sparsegp._inference.interactions import find_interactions
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._inference.roles import name_roles
from sparsegp._search.fitter import share_cores
from sparsegp._solution.solution import Solution


class Inference:
    """Works out each answer from a solution on first use, and keeps it. Columns are the user's."""

    def __init__(self, solution: Solution, n_jobs: int | None = None) -> None:
        self.solution, self.n_jobs = solution, n_jobs

    def __reduce__(self) -> tuple[type, tuple[Solution, int | None]]:
        return type(self), (self.solution, self.n_jobs)  # The answers hold factors, and are quick to remake.

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        """Around the strict selection's model, whatever the selection."""
        return Neighbourhood(self.solution, self.solution.doubtful, self.n_jobs)

    @cached_property
    def importance(self) -> np.ndarray:
        """NaN for an input that was rejected or is a covariate."""
        solution = self.solution
        values = np.full(len(solution.x_mean), math.nan)
        values[solution.selected] = 0.0
        around = Neighbourhood(solution, [], self.n_jobs) if solution.doubtful else self.neighbourhood
        with self._share_cores():
            for position, rise in around.measure_importances().items():
                values[solution.columns[position]] = rise
        for curve in solution.likelihood.noise_scale.curves:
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
