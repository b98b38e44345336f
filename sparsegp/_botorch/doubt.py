"""A selected model's doubt: a small scale for each input that it dropped, as large as the data allows.

An optimiser must not take "no evidence of an effect" for "no effect", or it would never look again. Left to
their own priors, many idle inputs would outvote a few rows and blur the fit. So the doubted scales share one
level, which the data can lower for all of them at the cost of one parameter.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import Block, Normal
from sparsegp._objectives.base import Layout
from sparsegp._objectives.priors import LogScaleObjective, Prior, PriorObjective
from sparsegp._optim.descent import descend, free_coordinates
from sparsegp._search.samples.table import TableSample

# Prior variances of log scales: a selected input's, the doubted inputs' level, and one of them about that
# level. Wider ones follow the data sooner, and its accidents too.
_OWN, _LEVEL, _ABOUT_LEVEL = 3.0, 3.0, 1.0
# Of the log signal, the log noise and the mean, for a standardised y.
_SIGNAL_PRIOR, _NOISE_PRIOR, _MEAN_PRIOR = Normal(0.0, 4.0), Normal(-6.0, 9.0), Normal(0.0, 1e4)
# The log of the inputs' joint scale, a priori: two random points lie about two lengthscales apart.
_JOINT_SCALE = 0.2
_LOG_SCALE_BOUNDS = (-12.0, 6.0)


class Doubted(NamedTuple):
    model: Candidate
    scales: np.ndarray
    """For every input. Those of an axis-aligned model's columns take the place of its S."""
    cost: float
    """Minus twice the log evidence, by Laplace's approximation, and the price of choosing the columns."""


def prior_scale(n_inputs: int) -> float:
    """For each of this many inputs of unit spread."""
    return math.exp(_JOINT_SCALE) / math.sqrt(max(n_inputs, 1))


def refit_with_doubt(
    sample: TableSample, model: Candidate, max_signal: float, noise_bounds: tuple[float, float]
) -> Doubted:
    """Refit ``model`` under weak priors, with a scale for every input. With no inputs, it is an ARD GP."""
    p, columns = sample.X.shape[1], np.array(model.columns, int)
    # A dense S is itself in doubt, so there the selected inputs' scales are doubted ones too.
    has_own_scale = np.isin(every := np.arange(p), columns) & model.axis_aligned
    rank = 0 if model.axis_aligned else model.rank
    entries = model.theta[: rank * len(columns)]
    scales = slice(m := len(entries), m + p)

    blocks = [
        Block("log_signal", [(math.log(1e-2), math.log(max_signal))], prior=_SIGNAL_PRIOR),
        Block("log_noise", [(math.log(noise_bounds[0]), math.log(noise_bounds[1]))], prior=_NOISE_PRIOR),
        Block("mean", prior=_MEAN_PRIOR),
    ]
    bounds = [(-math.inf, math.inf)] * m + [_LOG_SCALE_BOUNDS] * p
    bounds += [pair for block in blocks for pair in block.bounds]
    (lower, upper), (row, column) = np.array(bounds).T.copy(), model.entry_positions()
    rows, owners = np.r_[row[:m], rank + every], np.r_[columns[column[:m]], every]
    layout = Layout(rows, owners, np.ones(m + p), lower, upper, lower > upper, sample.n_rows)
    fused = sample.likelihood.bind(sample)(sample.inputs(range(p)), layout, model.profile)
    in_logs, prior = LogScaleObjective(fused, m), _prior(1.0 * has_own_scale, entries, blocks)
    objective = PriorObjective(in_logs, prior)

    start = prior.centre.copy()
    if model.columns:
        start[:m], start[scales.stop :] = entries, model.parameters.values.numpy()
        if model.axis_aligned:
            start[scales][columns] = model.sizes.log().numpy()
    # The doubt may be negligible, or may stand in for all that the selected model took for noise.
    starts = np.tile(start, (12, 1))
    starts[:, scales] -= np.tile(np.arange(6), 2)[:, None] * 1.5 * ~has_own_scale
    noise = scales.stop + [block.name for block in blocks].index("log_noise")
    starts[6:, noise] = starts[6:, noise].clip(max=_NOISE_PRIOR.mean)
    starts = starts.clip(lower, upper)
    start = starts[objective.losses(starts).argmin()]
    found = descend(objective, start, tolerance=0.02, max_iterations=25)
    theta, free = in_logs.plain(found.theta), free_coordinates(objective.layout, start)
    assert found.curvature is not None
    after, before = (
        float(torch.from_numpy(own).slogdet()[1]) for own in (found.curvature, prior.precision[free][:, free])
    )
    cost = 2 * found.value + after - before + 2 * math.log(math.comb(p, len(columns)))
    cost = cost if math.isfinite(cost) else math.inf

    own = theta[scales][columns] if model.axis_aligned else theta[:m]
    return Doubted(model.at(np.r_[own, theta[scales.stop :]]), theta[scales], cost)


def _prior(is_own: np.ndarray, entries: np.ndarray, blocks: list[Block]) -> Prior:
    """The entries of S have their own mean square as their variance."""
    is_doubted, n_own = 1 - is_own, int(is_own.sum())
    n_doubted = len(is_own) - n_own
    centre = is_own * math.log(prior_scale(n_own)) + is_doubted * math.log(prior_scale(len(is_own)))
    shared = _LEVEL / (_ABOUT_LEVEL * (_ABOUT_LEVEL + n_doubted * _LEVEL))
    of_scales = np.diag(is_own / _OWN + is_doubted / _ABOUT_LEVEL) - shared * np.outer(is_doubted, is_doubted)
    of_entries = np.eye(len(entries)) * len(entries) / (entries @ entries or 1.0)
    means, variances, _ = np.array([block.prior for block in blocks]).T
    return Prior(np.r_[0 * entries, centre, means], block_diag(of_entries, of_scales, np.diag(1 / variances)))
