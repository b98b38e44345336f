"""How far each row's true probabilities of the classes may be from the predicted ones."""

import numpy as np
import torch
from scipy.stats.qmc import MultivariateNormalQMC

from sparsegp._inference.contrasts import standardise
from sparsegp._inference.doubt import SelectionDoubt
from sparsegp._objectives.base import to_host
from sparsegp._solution.queries import Queries

_DRAWS, _VALUES_AT_ONCE = 1024, 2**22


def bound_probabilities(queries: Queries, doubt: SelectionDoubt, predictor: str, level: float) -> np.ndarray:
    """The lower and the upper ends, of shape (2, rows, classes), from even draws of the latent functions."""
    solution, parts = queries.solution, []
    likelihood, count = solution.likelihood, len(solution.responses)
    draws = solution.X.new_tensor(MultivariateNormalQMC(np.zeros(count), seed=0).random(_DRAWS)).mT[:, None]
    noise = likelihood.calibration.inflation * solution.average.pooled.noise_variance
    for rows, inputs in queries.chunks(_VALUES_AT_ONCE // (_DRAWS * len(likelihood.class_shares))):
        points, moments = standardise(solution, doubt.columns, queries.X[rows]), []
        for response, own in enumerate(solution.responses):
            u = own.predict(inputs, predictor, with_variance=True)
            variance = u.latent_std.square() - noise + points.new_tensor(doubt.measure_rows(response, points))
            moments.append(torch.stack([u.latent_mean, variance.clamp_min(0).sqrt()]))
        means, stds = torch.stack(moments, dim=1)[..., None]
        f = (means + stds * draws).flatten(1)
        logs = likelihood.log_probabilities(f, torch.full_like(f, noise**0.5))
        chances = to_host(logs.exp().view(-1, len(points), _DRAWS))
        parts.append(np.quantile(chances, [(1 - level) / 2, (1 + level) / 2], axis=2))
    return np.concatenate(parts, axis=2).swapaxes(1, 2)
