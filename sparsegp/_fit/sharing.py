"""What several outputs say together: one model for them all, and which of its inputs each one has."""

import math
from dataclasses import replace
from functools import cache, partial, reduce

import numpy as np
from scipy.special import expit, logsumexp, softmax
from torch import Tensor

from sparsegp._data.target import Target
from sparsegp._fit.guide import Guide
from sparsegp._fit.stages import begin, complete, screen
from sparsegp._likelihoods import Likelihood
from sparsegp._likelihoods.gaussian.responses import Responses
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.base import to_host
from sparsegp._objectives.gaussian import gaussian_loss
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals import WHOLE
from sparsegp._search.proposals.jumps import add_jump
from sparsegp._search.proposals.linear import find_best_line
from sparsegp._search.proposals.swaps import LOOK_ALIKE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS, Table
from sparsegp._search.trend import trim_trend

# Up to this many outputs each get a whole search, and up to this many inputs are weighed for each output.
# Both trade time against what an output has of its own.
_FEW_OUTPUTS, _MAX_WEIGHED = 4, 32
# Up to this many classes get a whole search under their own likelihood: time, against its finer judgement.
_FEW_CLASSES = 12
# The probability from which an output is given a shared input. Less would claim more that are another's.
_LIKELY = 0.75
# In 2 L, the price of an input's moving any output, beyond that of its choice: false inputs, against missed.
_ANY_EFFECT = 2.0
# In prices of an input, the evidence from which an output's own search is sure to find it.
_PLAIN = 3.0
# The shares of the outputs that an input may move, which are alike a priori.
_SHARES = np.linspace(0.01, 0.99, 50)[:, None, None]


def search_jointly(
    table: Table, values: Tensor, fitter: Fitter
) -> tuple[Search[TableSample], Candidate, float]:
    """A search for one covariance behind the standardised columns of ``values``, and its winner.

    The last result is the share of their variance that the search saw.
    """
    (likelihood,) = Responses.of(_with_values(table.target, values.nan_to_num()))
    table = replace(table, likelihood=likelihood, space=replace(table.space, robust=False))
    screen(search := begin(table.explore(), fitter))
    sample = table.sample(SEARCH_ROWS) if search.sample.is_quick and search.lack_of_fit else search.sample
    # What the outputs have in common is partly signal, which must not pass for correlated errors.
    errors = search.sample.factorise(search.likeliest).leave_one_out().errors
    options = likelihood.allow_for(errors.view(likelihood.target.n_outputs, -1).mT)

    def screen_under(own: Likelihood) -> Search[TableSample]:
        rows = TableSample(replace(table, likelihood=own), sample.blocks, is_quick=sample.is_quick)
        return screen(begin(rows, fitter))

    search, share = max(
        ((screen_under(own), own.share) for own in options), key=lambda pair: _count_findings(pair[0])
    )
    # Jumps are dear to look for in every response, and each output places its own.
    complete(search, [propose for propose in WHOLE if propose is not add_jump])
    return search, _extend_trend(search, search.fit(trim_trend(search, search.best))), share


def _extend_trend(search: Search[TableSample], model: Candidate) -> Candidate:
    """Add the lines that the rule would keep. Each output's chance will ask more of them."""
    while best := find_best_line(search, model):
        longer = search.fit(best[1])
        if search.score(longer) >= search.score(model) or len(longer.inputs) > _MAX_WEIGHED:
            break
        model = longer
    return model


def _count_findings(search: Search[TableSample]) -> int:
    return len(trim_trend(search, search.best).inputs)


def guide_outputs(table: Table, values: Tensor, fitter: Fitter) -> list[Guide]:
    """A guide for each standardised column of ``values``, which may have gaps."""
    count, (search, model, share) = values.shape[1], search_jointly(table, values, fitter)
    # The components that were left out are part of each output's noise.
    noise = 1 - share * (1 - model.noise_variance)
    start = model.with_values(log_noise=math.log(max(noise, model.noise_variance)))
    if len(model.inputs) > _MAX_WEIGHED:
        return [Guide(start)] * count
    inputs = [j for j in model.inputs if j not in table.space.forced]
    evidence = _measure_evidence(search.sample.table, values, model, inputs)
    chances = _infer_chances(evidence, search.rule.step_price(0) + _ANY_EFFECT)
    price = search.rule.column_price(search.sample.empty, 1)
    weigh = cache(partial(_weigh_look_alikes, search, model))
    guides = []
    for own, gains in zip(chances.T, evidence.T, strict=True):
        idle = [j for j, chance in zip(inputs, own, strict=True) if chance < _LIKELY]
        borrowed = {
            j: float(chance * weigh(j))
            for j, chance, gain in zip(inputs, own, gains, strict=True)
            if chance >= _LIKELY and gain < _PLAIN * price
        }
        guides.append(Guide(reduce(Candidate.drop_input, idle, start), borrowed, count, count > _FEW_OUTPUTS))
    return guides


def guide_classes(table: Table, fitter: Fitter) -> Guide | None:
    """For many classes, the model of their marks, which share a factorisation as their sites cannot."""
    if (count := table.target.n_outputs) <= _FEW_CLASSES:
        return None
    marks = table.target.values - table.target.values.mean(dim=0)
    return Guide(search_jointly(table, marks, fitter)[1], n_outputs=count, may_settle=True)


def _with_values(target: Target, values: Tensor) -> Target:
    return replace(target, values=values, bounds=None)


def _measure_evidence(table: Table, values: Tensor, model: Candidate, inputs: list[int]) -> np.ndarray:
    """Twice the log Bayes factor of each input (row) for each output, which has a noise of its own.

    Outputs with the same gaps share their factorisations.
    """
    models = [model, *map(model.drop_input, inputs)]
    noises = np.linspace(math.log(min(model.noise_variance, 1.0)) - 2, 0, 5).tolist()
    evidence = np.zeros((len(inputs), values.shape[1]))
    patterns, numbers = np.unique(to_host(values.isnan().mT), axis=0, return_inverse=True)
    for number, gaps in enumerate(patterns if inputs else ()):
        outputs = np.flatnonzero(numbers == number).tolist()
        target = replace(_with_values(table.target, values[:, outputs]), aside=values.new_tensor(gaps) > 0)
        sample = replace(table, likelihood=Responses(target)).explore(model)
        losses = np.array([[_lose(sample, own, noise) for noise in noises] for own in models]).min(axis=1)
        evidence[:, outputs] = 2 * (losses[1:] - losses[0])
    return np.nan_to_num(evidence, posinf=0.0, neginf=0.0)


def _lose(sample: TableSample, model: Candidate, log_noise: float) -> np.ndarray:
    """Each response's L."""
    fitted = sample.factorise(model.with_values(log_noise=log_noise))
    parts = [gaussian_loss(own.sums, own.a.numel(), math.log(own.signal)) for own in fitted.factors]
    return np.nan_to_num(to_host(fitted.sum_chunks(parts)), nan=math.inf)


def _infer_chances(evidence: np.ndarray, price: float) -> np.ndarray:
    """That each input moves each output. It moves an unknown share of them, or at this price in 2 L none."""
    odds = np.log(_SHARES / (1 - _SHARES)) + evidence / 2
    log_weights = (np.log1p(-_SHARES) + np.logaddexp(0, odds)).sum(axis=2, keepdims=True)
    moves_any = expit(logsumexp(log_weights, axis=0) - math.log(len(_SHARES)) - price / 2)
    return np.asarray(moves_any * (softmax(log_weights, axis=0) * expit(odds)).sum(axis=0))


def _weigh_look_alikes(search: Search[TableSample], model: Candidate, column: int) -> float:
    """The probability that the outputs have this input, and neither a look-alike nor nothing in its place."""
    sample, rejected = search.sample, search.space.rejected(model)
    likeness = sample.correlate([column], rejected)[0].abs().tolist() if rejected else []
    others = [j for j, own in zip(rejected, likeness, strict=True) if own >= LOOK_ALIKE][:_MAX_WEIGHED]
    columns = range(sample.X.shape[1])
    swaps = [model.renumber([{column: j, j: column}.get(i, i) for i in columns]) for j in others]
    fewer = search.fit(model.drop_input(column))
    scores = [2 * (sample.factorise(own).loss - model.loss) for own in swaps]
    scores.append(max(search.rule(fewer) - search.rule(model), 0.0))
    return float(softmax(-np.array([0.0, *scores]) / 2)[0])
