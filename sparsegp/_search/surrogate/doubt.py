"""A selected model's doubt: a small scale for each input that it dropped, as large as the data allows.

An optimiser must not take "no evidence of an effect" for "no effect", or it would never look again. Left to
their own priors, many idle inputs would outvote a few rows and blur the fit. So the doubted scales share one
level, which the data can lower for all of them at the cost of one parameter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.parameters import Block, Normal
from sparsegp._objectives.base import Layout, to_host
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
    scales: Tensor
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
    X, p, model = sample.X, sample.X.shape[1], model.to(sample.X.device)
    columns = torch.tensor(model.columns, dtype=torch.long, device=X.device)
    support = torch.zeros(p, dtype=torch.bool, device=X.device).index_fill_(0, columns, True)
    # A dense S is itself in doubt, so there the selected inputs' scales are doubted ones too.
    has_own_scale = support & model.axis_aligned
    rank = 0 if model.axis_aligned else model.rank
    entries = model.entries.flatten()[: rank * len(columns)]
    scales = slice(m := len(entries), m + p)

    blocks = [
        Block("log_signal", [(math.log(1e-2), math.log(max_signal))], prior=_SIGNAL_PRIOR),
        Block("log_noise", [(math.log(noise_bounds[0]), math.log(noise_bounds[1]))], prior=_NOISE_PRIOR),
        Block("mean", prior=_MEAN_PRIOR),
    ]
    bounds = [(-math.inf, math.inf)] * m + [_LOG_SCALE_BOUNDS] * p
    bounds += [pair for block in blocks for pair in block.bounds]
    lower, upper = X.new_tensor(bounds).mT.contiguous()
    every, (row, column) = torch.arange(p, device=X.device), model.entry_positions()
    rows, owners = torch.cat([row[:m], rank + every]), torch.cat([columns[column[:m]], every])
    layout = Layout(rows, owners, X.new_ones(m + p), lower, upper, lower > upper, sample.n_rows)
    fused = sample.likelihood.bind(sample)(sample.inputs(range(p)), layout, model.profile)
    in_logs, (centre, precision) = LogScaleObjective(fused, m), _prior(has_own_scale.to(X), entries, blocks)
    objective = PriorObjective(in_logs, Prior(to_host(centre), to_host(precision)))

    start = centre.clone()
    if model.columns:
        start[:m], start[scales.stop :] = entries, model.parameters.values
        if model.axis_aligned:
            start[scales][columns] = model.sizes.log()
    # The doubt may be negligible, or may stand in for all that the selected model took for noise.
    starts = start.repeat(12, 1)
    starts[:, scales] -= torch.arange(6, device=X.device).repeat(2)[:, None] * 1.5 * ~has_own_scale
    noise = scales.stop + [block.name for block in blocks].index("log_noise")
    starts[6:, noise] = starts[6:, noise].clamp_max(_NOISE_PRIOR.mean)
    starts = starts.clamp(lower, upper)
    start = starts[int(objective.values(starts).argmin())]
    found = descend(objective, start, tolerance=0.02, max_iterations=25)
    theta, free = in_logs.plain(found.theta), free_coordinates(objective.layout, start)
    assert found.curvature is not None
    occam = float(found.curvature.slogdet().logabsdet - precision[free][:, free].slogdet().logabsdet)
    cost = 2 * found.value + occam + 2 * math.log(math.comb(p, len(columns)))
    cost = cost if math.isfinite(cost) else math.inf

    own = theta[scales][columns] if model.axis_aligned else theta[:m]
    return Doubted(model.at(torch.cat([own, theta[scales.stop :]])), theta[scales], cost)


def _prior(is_own: Tensor, entries: Tensor, blocks: list[Block]) -> tuple[Tensor, Tensor]:
    """The mean and the precision of θ. The entries of S have their own mean square as their variance."""
    is_doubted, n_own = 1 - is_own, int(is_own.sum())
    n_doubted = len(is_own) - n_own
    centre = is_own * math.log(prior_scale(n_own)) + is_doubted * math.log(prior_scale(len(is_own)))
    shared = _LEVEL / (_ABOUT_LEVEL * (_ABOUT_LEVEL + n_doubted * _LEVEL))
    of_scales = torch.diag(is_own / _OWN + is_doubted / _ABOUT_LEVEL) - shared * is_doubted.outer(is_doubted)
    of_entries = torch.ones_like(entries) / entries.square().mean()
    means, variances, _ = is_own.new_tensor([block.prior for block in blocks]).mT
    precision = torch.block_diag(of_entries.diag(), of_scales, (1 / variances).diag())
    return torch.cat([torch.zeros_like(entries), centre, means]), precision
