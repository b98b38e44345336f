"""The gradient of the predictive mean."""

import copy

import numpy as np
import torch

from sparsegp._posterior.slopes import row_gradients
from sparsegp._solution.imputation import N_DRAWS
from sparsegp._solution.predictions import latent, unwarped_moments
from sparsegp._solution.queries import Queries

# Bounds the graph, in which a warp keeps some hundred numbers for each cell.
_CELLS_AT_ONCE = 2**17


def gradients(queries: Queries, predictor: str) -> np.ndarray:
    """In the user's units. A selected input has none where it is a category or a gap, and gives NaN."""
    solution, found = queries.solution, np.zeros(queries.X.shape)
    selected, scaling = solution.selected, solution.scaling
    if not selected:
        return found
    has_gaps = np.isnan(queries.X).any(axis=0)[selected].any()
    size = max(1, _CELLS_AT_ONCE // (len(selected) * (N_DRAWS if has_gaps else 1)))
    with torch.inference_mode(False), torch.enable_grad():
        if solution.X.is_inference():  # Autograd refuses a model that was loaded in that mode.
            solution = copy.deepcopy(solution)
        for rows, inputs in queries.chunks(size):
            # Under a warp, the mean of y moves with the variance too.
            mean, _, std = latent(solution, inputs.requires_grad_(), predictor, solution.warp is not None)
            slopes = row_gradients(unwarped_moments(solution, mean, std)[0], inputs)
            slopes = slopes.masked_fill(inputs.isnan() | solution.is_category, torch.nan)
            found[rows, selected] = slopes.cpu().numpy() * (scaling.y_scale / scaling.x_scale[selected])
    return found
