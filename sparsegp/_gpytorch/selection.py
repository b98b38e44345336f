"""The search on a user's own model: explore a plain GP on the same rows, and confirm in the model itself."""

import math
from dataclasses import replace

import numpy as np
import torch

from sparsegp._checks.warnings import warn
from sparsegp._data.shards import moments, total
from sparsegp._data.target import Target
from sparsegp._fit.decision import finish
from sparsegp._fit.stages import begin, complete, screen
from sparsegp._gpytorch.autograd import AutogradObjective
from sparsegp._gpytorch.binding import Binding
from sparsegp._gpytorch.exact import ExactObjective
from sparsegp._gpytorch.gradients import start_from_gradients
from sparsegp._gpytorch.sample import ModelSample
from sparsegp._gpytorch.start import Start, find_starts
from sparsegp._likelihoods import Gaussian
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._optim.descent import descend
from sparsegp._optim.stagewise import Step
from sparsegp._search import loop
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals import LOCAL
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS, Table, default_blocks

# In 2 L: five standard deviations.
_PLAIN_EVIDENCE = 25.0
# One for each start behind a network, whose first weights shrink its inputs: time, against a poor optimum.
_STRETCHES = np.geomspace(1, 4, 32)


def select(binding: Binding, start: np.ndarray, best: np.ndarray) -> Step:
    """The last step of a path that began at ``start``, and whose lowest BIC is at ``best``."""
    own, objective, theta = binding.own, binding.quick, best
    # Where the noise is fixed too low, idle inputs would be selected to stand in for the rest of it.
    with_nugget = isinstance(own, ExactObjective) and not binding.parameters.learns_noise(own.variance)
    if isinstance(own, ExactObjective) and with_nugget:
        own = own.with_nugget()
        objective = binding.summed(own)
        start, theta = np.r_[start, math.log(own.variance)], np.r_[best, math.log(0.01 * own.variance)]
    kernels, labelled = own.parameters.kernels, binding.loss.labelled
    closed = (~kernels[0].mask.flatten(0, -2).any(dim=0)).nonzero()[:, 0].tolist()
    starts = labelled and find_starts(kernels[0], *labelled, exclude=closed)
    # Projections in a sum explain the same y, so each is looked at again once the later ones are settled.
    for kernel in [*range(len(kernels)), *range(len(kernels) - 1)]:
        for member in range(kernels[kernel].S.shape[:-2].numel()):
            sample = ModelSample(objective, own.parameters, theta, start, kernel, member)
            if starts:
                theta = sample.theta(_fit_start(sample, starts[member], own.parameters, start))
                continue
            plain = None
            if isinstance(own, ExactObjective) and sample.pool and not sample.kernel._has_gradients:
                plain = _plain_sample(own, binding.loss.distributed, theta, sample, kernel, member)
            search = _search(sample, theta, start, plain, own, with_nugget)
            theta = sample.theta(finish(search, search.best))

    found = descend(binding.objective, theta[: len(best)], tolerance=1e-8, max_iterations=100)
    if with_nugget and 2 * (found.value - objective.losses(theta[None])[0]) > _PLAIN_EVIDENCE:
        warn(
            f"the data has noise of sd about {math.exp(theta[-1] / 2):.2g} beyond what the model allows. The "
            "inputs were selected with that noise, but the fit lacks it: raise the noise, or learn it"
        )
    return Step(found.theta, 0.0, found.value, "refit")


def _space(sample: ModelSample) -> Space:
    """The paper's model, up to the kernel's rank. The base kernel named here is the plain GP's alone."""
    return Space(sample.pool, max_rank=min(sample.kernel.rank, len(sample.pool)), kernel=PROFILES["matern32"])


def _fit_start(
    sample: ModelSample, found: Start, parameters: ModelParameters, theta: np.ndarray
) -> Candidate:
    """Fit an estimator's choice, since a variational bound is a poor judge. The rest begins at ``theta``."""
    model = sample.start_at(torch.from_numpy(found.S) / sample.unit.cpu())
    thetas = [
        parameters.with_variances(theta, sample.kernel, found.signal, own) for own in (found.noise, None)
    ]
    return Fitter().fit(sample, sample.adopt([model], thetas)) if model.columns else sample.empty


def _search(
    sample: ModelSample,
    theta: np.ndarray,
    origin: np.ndarray,
    plain: tuple[TableSample, float] | None,
    own: AutogradObjective,
    with_nugget: bool,
) -> Search[ModelSample]:
    space = _space(sample)
    rule, starts = Rule(sample.n_rows, len(sample.pool)), [sample.candidate(theta)]
    if plain is not None and isinstance(own, ExactObjective):
        rows, variance = plain
        complete(explored := screen(begin(rows, Fitter())))
        rule = replace(explored.rule, n_rows=sample.n_rows)
        # Along a path, a network's weights grow to make up for the shrinking of S, and then suit no other S.
        rest = theta if all(own.takes_more_features) else origin
        for leader in reversed(explored.leaders):
            if leader.columns and space.allows(leader) and explored.contends(leader):
                signal, noise = variance * leader.signal_variance, variance * leader.noise_variance
                scaled = own.parameters.with_variances(rest, sample.kernel, signal, noise)
                if with_nugget:
                    scaled[-1] = math.log(noise)
                if not all(own.takes_more_features):
                    starts.insert(0, sample.adopt(_mix_rows(leader), [rest, scaled]))
                starts.insert(0, sample.adopt([leader], [rest, scaled]))
    elif sample.pool and sample.kernel._has_gradients and isinstance(own, ExactObjective):
        starts.append(start_from_gradients(own, sample, theta))
    elif sample.pool and not starts[0].columns:
        every = starts[0].replace(columns=tuple(sample.pool), S=sample.empty.S.new_zeros(1, len(sample.pool)))
        column = sample.pool[int(sample.axis_slopes(every).argmin())]
        starts = [every.replace(columns=(column,), S=every.S.new_ones(1, 1))]
    search = Search(sample, space, rule, Fitter())
    for start in starts:
        if start.columns:
            loop.consider(search, start, start.family)
    loop.run(search, LOCAL)
    return search


def _mix_rows(model: Candidate) -> list[Candidate]:
    """Starts with the same span, since a network stretches some directions and shrinks others."""
    mixes = np.random.default_rng(0).standard_normal((len(_STRETCHES), model.rank, model.rank))
    return [model.to_dense(torch.from_numpy(mix) @ model.S) for mix in mixes * _STRETCHES[:, None, None]]


def _plain_sample(
    exact: ExactObjective, distributed: bool, theta: np.ndarray, sample: ModelSample, kernel: int, member: int
) -> tuple[TableSample, float] | None:
    """The rows that a member of a kernel's batch must explain, standardised, and y's former variance."""
    if (regression := exact.regression(theta, kernel)) is None:
        return None
    inputs, outputs = regression
    shares = max(sample.kernel.S.shape[:-2].numel(), len(inputs))
    if len(outputs) % shares == 0:
        outputs = outputs.view(shares, -1, outputs.shape[-1])[member]
    X = inputs[member % len(inputs)]
    X = (X - X.mean(dim=0)) * sample.unit
    # Outputs that share the projection are searched as their first principal component.
    centred = outputs.mT - moments(outputs.mT, distributed)[1]
    weights = torch.linalg.eigh(total(centred.mT @ centred, distributed)).eigenvectors[:, -1]
    spread = float(moments(y := centred @ weights, distributed)[2])
    if not spread > 0:
        return None
    table = Table(
        X,
        Gaussian(Target.of(y / spread, distributed=distributed)),
        _space(sample),
        default_blocks(len(y), X.device),
    )
    if exact.chunks is None:
        return table.sample(SEARCH_ROWS), spread**2 / len(outputs)
    blocks = [rows for chunk in exact.chunks for rows in chunk][:: math.ceil(len(y) / SEARCH_ROWS)]
    return TableSample(table, blocks), spread**2 / len(outputs)
