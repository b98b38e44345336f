"""Matplotlib figures of a fit. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from sparsegp.plots._by_output import plot_outputs
from sparsegp.plots._calibration import plot_calibration
from sparsegp.plots._contrasts import plot_joint_effect, plot_single_effects, plot_surface
from sparsegp.plots._effects import plot_effects
from sparsegp.plots._predictions import plot_predictions
from sparsegp.plots._projection import plot_projection
from sparsegp.plots._response import plot_response
from sparsegp.plots._search import plot_path, plot_ranks
from sparsegp.plots._sensitivity import plot_sobol_indices
from sparsegp.plots._survival import plot_survival
from sparsegp.plots._variables import plot_frequency, plot_importance

__all__ = [
    "plot_calibration",
    "plot_effects",
    "plot_frequency",
    "plot_importance",
    "plot_joint_effect",
    "plot_outputs",
    "plot_path",
    "plot_predictions",
    "plot_projection",
    "plot_ranks",
    "plot_response",
    "plot_single_effects",
    "plot_sobol_indices",
    "plot_surface",
    "plot_survival",
]
