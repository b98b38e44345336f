"""From an optimiser's points to a metric. The search proposes models, and their evidence decides."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._botorch.annealing import anneal, drop_faded
from sparsegp._botorch.doubt import Doubted, refit_with_doubt
from sparsegp._botorch.kernel import MAX_RANK
from sparsegp._data.rows import WEIGHT
from sparsegp._data.target import Target
from sparsegp._likelihoods import Gaussian
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import Profile
from sparsegp._search import loop
from sparsegp._search.fitter import Fitter
from sparsegp._search.proposals import FEW_ROWS
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS, Table, default_blocks

# With fewer rows, some input explains anything.
_MIN_ROWS_TO_SELECT = 8
# In units of var(y). Between them they keep the covariance within the reach of float64.
_LEAST_NOISE, _MAX_SIGNAL, _MOST_NOISE = 1e-6, 1e4, 4.0
# Annealing runs on at most this many rows for each input, since with more the search finds directions itself,
# and only while this share of y's variance is unexplained. Its columns and rows bound its time.
_ANNEALED_ROWS_EACH, _WORTH_ANNEALING = 4, 0.01
_ANNEALED_COLUMNS, _ANNEALED_ROWS = 64, 200


class Metric(NamedTuple):
    """The squared distance is ‖S Δx‖² + ‖scales ∘ Δx‖², over all the inputs."""

    S: Tensor
    scales: Tensor
    selected: list[int]
    signal: Tensor
    noise: Tensor
    mean: Tensor


def spreads(X: Tensor) -> Tensor:
    """Each input's standard deviation if it filled its range evenly. An optimiser's points cluster."""
    widths = X.amax(dim=-2) - X.amin(dim=-2) if X.shape[-2] else X.sum(dim=-2)
    return torch.where(widths > 0, widths, 1.0) / 12**0.5


def fit_metric(X: Tensor, y: Tensor, variances: Tensor | None, profile: Profile) -> Metric:
    """Fit a metric in the units and precision of X (n, p) and y (n,). ``variances`` is any known noise."""
    epsilon = torch.finfo(y.dtype).eps
    least_noise = max(_LEAST_NOISE, epsilon**0.5)
    max_signal = min(_MAX_SIGNAL, least_noise / (100 * epsilon))
    X, y = X.double(), y.double()
    x_scale, y_mean, y_scale = spreads(X), y.mean(), y.std(correction=0)
    varies = bool(y_scale > 100 * epsilon * y_mean.abs())
    y_scale = y_scale if varies else torch.ones_like(y_scale)
    X, y = (X - X.mean(dim=0)) / x_scale, (y - y_mean) / y_scale

    pool = (X[1:] != X[0]).any(dim=0).nonzero()[:, 0].tolist()
    target = Target.of(y)
    if variances is not None:  # It is only a floor in the search, or idle inputs would stand in for more.
        shares = (variances.double() / y_scale**2).clamp_min(least_noise)
        target = target.with_key(WEIGHT, (least_noise := float(shares.median())) / shares)
    table = Table(X, Gaussian(target), Space(pool, kernel=profile), default_blocks(len(y), y.device))
    floor = least_noise if variances is not None else max(least_noise, table.sample(SEARCH_ROWS).least_noise)
    sample = replace(table, least_noise=floor).sample(SEARCH_ROWS)
    noise_bounds = sample.least_noise, _MOST_NOISE if variances is None else least_noise
    refit = partial(refit_with_doubt, sample, max_signal=max_signal, noise_bounds=noise_bounds)

    best, selected = refit(sample.empty), tuple[int, ...]()
    if varies and pool and len(y) >= _MIN_ROWS_TO_SELECT and sample.least_noise < 1:
        search = Search(sample, sample.table.space, Rule(sample.n_rows, len(pool)), Fitter())
        best = min([best, *_rivals(search, refit, best)], key=attrgetter("cost"))
        # If the doubted scales alone do best, the inputs that the rule is sure of can still be named.
        selected = best.model.columns or next(m.columns for m in search.leaders if m.axis_aligned)
    model, S = (
        best.model.to(X.device),
        X.new_zeros(0 if best.model.axis_aligned else best.model.rank, X.shape[1]),
    )
    S[:, list(model.columns)] = model.S[: len(S)]
    signal, noise = (model.parameters[name].exp() * y_scale**2 for name in ("log_signal", "log_noise"))
    mean = y_mean + model.parameters["mean"] * y_scale
    return Metric(S / x_scale, X.new_tensor(best.scales) / x_scale, sorted(selected), signal, noise, mean)


def _rivals(
    search: Search[TableSample], refit: Callable[[Candidate], Doubted], unselected: Doubted
) -> Iterator[Doubted]:
    for proposals in FEW_ROWS:
        loop.run(search, proposals)
    leaders = [model for model in search.leaders if model.axis_aligned or model.rank <= MAX_RANK]
    yield from map(refit, [model for model in leaders if model.family == "axis"][:1])
    starts = [model for model in leaders if model.family == "projection"][:1]

    sample, pool = search.sample, set(search.space.pool)
    has_few_rows = sample.n_rows <= min(_ANNEALED_ROWS_EACH * len(pool), _ANNEALED_ROWS)
    if has_few_rows and search.unexplained > _WORTH_ANNEALING:
        ranked = (-unselected.scales).argsort(kind="stable").tolist()
        starts.append(anneal(sample, [j for j in ranked if j in pool][:_ANNEALED_COLUMNS]))
    for start in starts:
        yield (last := refit(start))
        while (smaller := drop_faded(last.model, sample.n_rows)).structure != last.model.structure:
            yield (last := refit(smaller))
