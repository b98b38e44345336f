"""Finding the inputs with which the noise varies: in its size, the rate of its tail, or its zeros."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._likelihoods.gate import Gate
from sparsegp._likelihoods.rounding import rounding_variance
from sparsegp._likelihoods.tail import Tail
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale, interpolate
from sparsegp._model.terms import Levels
from sparsegp._search.proposals.screening import slow_wave_scores
from sparsegp._search.rule import CURVE_PRICE, price_curve
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS, SEARCH_ROWS, Table

# The errors are taken for Student's t. More degrees of freedom would mistake a few wild rows for a pattern.
_FREEDOM = 8.0
# Of the squared error. Where the noise is less, the errors mostly show what the model cannot follow.
_LEAST_SHARE = 0.33
# The quantiles of a number's knots, and the most levels that each get one. More would follow accidents.
_KNOTS, _MAX_LEVELS = (0.02, 0.25, 0.5, 0.75, 0.98), 30
_NOMINEES, _ITERATIONS = 3, 12
_LEVEL_SPREAD = 10.0  # A wide prior.


def weigh_noise(search: Search[TableSample], table: Table) -> Table:
    """``table``, or if the noise varies with its inputs, one whose rows are weighted to match."""
    model, likelihood = search.best, table.likelihood
    if model.noise_variance < NOISELESS or not table.target.varies:
        return table
    if model.inputs and model.noise_variance < _LEAST_SHARE * search.sample.factorise(model).squared_error:
        return table
    if (weighed := _weigh(search, table, model)) is table or not likelihood.warp:
        return weighed
    # Where the noise happens to change with y, a warp may only have stood in for its unevenness.
    blocks = weighed.explore(model).blocks
    plain = replace(table, likelihood=likelihood.as_gaussian())
    start = search.fitter.fit(TableSample(plain, blocks), model, tolerance=1.0)

    def score(option: Table) -> float:
        sample = TableSample(option, blocks)
        loss = search.fitter.fit(sample, model, tolerance=1.0).loss
        return 2 * loss + option.likelihood.price(sample) + CURVE_PRICE * len(option.noise_scale.curves)

    return min(weighed, _weigh(search, plain, start), key=score)


def _weigh(search: Search[TableSample], table: Table, model: Candidate) -> Table:
    weighed, factors = table, torch.ones_like(table.target.y)
    # An unweighted fit has errors of its own where the noise is low, so a weighted one takes a second look.
    for turn in range(2):
        if turn:
            model = search.fitter.fit(weighed.explore(model), model, tolerance=1.0)
        sample, own = next(weighed.cover(model)), weighed.likelihood
        rows, response = (fitted := sample.factorise(model)).rows, own.observe(())[0, 0].float().double()
        left_out = fitted.leave_one_out(response[rows], own.target.aside[rows])
        sizes = left_out.standardised.abs() * factors[rows].sqrt()
        # Gross errors would lend their chance pattern to the noise.
        some = (~own.target.aside[rows]).nonzero()[:: math.ceil(len(rows) / SEARCH_ROWS), 0]
        # An error is known only to within y's own step. Tiny ones would pass for a far lower noise.
        rounding = rounding_variance(response[rows], distributed=False)
        squares = (sizes.square() + rounding * factors[rows] / left_out.variances)[some].cpu()
        squares = squares / squares.median().clamp_min(1e-12 * float(squares.mean()) + 1e-300)
        price = price_curve(len(table.space.pool), len(some))
        if not (curves := _select_curves(table, rows[some], _Sizes(squares), price)[0]):
            return table
        # At a mean of 1, the noise variance is still that of the table as a whole.
        level = math.log(float(NoiseScale(curves)(table.X).mean()))
        scale = NoiseScale((curves[0]._replace(values=[v - level for v in curves[0].values]), *curves[1:]))
        weighed = replace(
            table,
            likelihood=table.likelihood.weigh(factors := scale(table.X), rows, sizes),
            noise_scale=scale,
        )
    return weighed


def fit_rate(table: Table, tail: Tail) -> Tail:
    """``tail``, with a curve for each input or covariate on which its rate depends."""
    step = math.ceil(len(table.X) / tail.n_rows)  # On a very large table it was measured on a sample.
    own, others = table.target.kept.new_tensor(tail.rows), table.target.kept[::step]
    is_far = (torch.arange(len(own) + len(others), device="cpu") < len(own)).double()
    price = price_curve(len(table.columns), len(own))
    curves, level = _select_curves(table, torch.cat([own, others]), _Events(is_far), price, table.covariates)
    level += math.log(len(others) / (tail.n_rows - len(own)))
    return replace(tail, log_odds=level, odds=NoiseScale(curves)) if curves else tail


def fit_gate(table: Table) -> Table:
    """``table``, where any gate of its likelihood has a curve for each input that moves the chance."""

    def fit(passes: Tensor) -> Gate:
        rows = table.target.kept[:: math.ceil(len(table.target.kept) / CONFIRMATION_ROWS)]
        # An input needs a row of the projection, which a limit on the rank may not leave.
        may_vary = table.space.any_terms and not table.space.max_rank and table.columns
        price = price_curve(len(table.columns), n_rows=0) if may_vary else math.inf
        curves, level = _select_curves(
            table, rows, _Events(passes[rows].double().cpu()), price, table.covariates
        )
        return Gate(level, curves)

    likelihood = table.likelihood.with_gate(fit)
    return table if likelihood is table.likelihood else replace(table, likelihood=likelihood)


def link_gate(gate: Gate, X: Tensor, f: Tensor, passes: Tensor) -> tuple[Gate, float]:
    """``gate`` with a slope in the rows' leave-one-out ``f``, if that lowers 2 L, and by how much."""
    of_curves, events = NoiseScale(gate.curves)(X).log(), _Events(passes.double().cpu())
    design = _LEVEL_SPREAD * torch.stack([torch.ones_like(f), of_curves, f], dim=1).cpu()
    without, (score, coefficients) = _fit_curves(design[:, :2], events)[0], _fit_curves(design, events)
    level, factor, slope = (_LEVEL_SPREAD * coefficients).tolist()
    curves = (own._replace(values=[factor * value for value in own.values]) for own in gate.curves)
    return (Gate(level, tuple(curves), slope), without - score) if score < without else (gate, 0.0)


class _Sizes(NamedTuple):
    """Squared errors, which follow Student's t. Their curves add up to a log variance."""

    squares: Tensor

    def misfit(self, logs: Tensor) -> Tensor:
        """Each row's part of 2 L."""
        return logs + (_FREEDOM + 1) * (self.squares * (-logs).exp() / _FREEDOM).log1p()

    def pull(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of each row's log density in its sum of curves, and the information there."""
        own = self.squares * (-logs).exp()
        slopes = ((_FREEDOM + 1) * own / (_FREEDOM + own) - 1) / 2
        return slopes, torch.full_like(logs, _FREEDOM / (_FREEDOM + 3) / 2)


class _Events(NamedTuple):
    """1 for a row in the tail or past a gate, and 0 for any other. Their curves add up to log odds."""

    is_far: Tensor

    def misfit(self, logs: Tensor) -> Tensor:
        return 2 * (torch.nn.functional.softplus(logs) - self.is_far * logs)

    def pull(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        return self.is_far - logs.sigmoid(), logs.sigmoid() * (-logs).sigmoid()


def _select_curves(
    table: Table, rows: Tensor, observed: _Sizes | _Events, price: float, covariates: Sequence[Levels] = ()
) -> tuple[tuple[NoiseCurve, ...], float]:
    """Forward selection by the evidence, and the level. Each new curve is fitted with all the chosen ones."""
    categories = [term for term in (*table.space.levels, *covariates) if term.is_category]
    levels = {own.columns[0]: sorted(own.values) for own in categories if 1 < len(own.values) <= _MAX_LEVELS}
    numeric = [*table.space.numeric, *(own.columns[0] for own in covariates if len(own.values) < 2)]
    design = _LEVEL_SPREAD * observed[0].new_ones(len(rows), 1)
    score, coefficients = _fit_curves(design, observed)
    chosen: dict[int, tuple[Tensor, Tensor, float]] = {}
    while True:
        pulls = observed.pull(design @ coefficients)[0]
        numbers = _nominate(table, rows, pulls, [j for j in numeric if j not in chosen], price / 3)
        trials = []
        for column in [*numbers, *(j for j in levels if j not in chosen)]:
            x = table.X[rows, column].cpu()
            knots, root = _place_knots(x, levels.get(column))
            wider = torch.cat([design, interpolate(x, knots) @ root], dim=1)
            trials.append((*_fit_curves(wider, observed), wider, column, knots, root))
        if not trials:
            break
        lower, found, wider, column, knots, root = min(trials, key=lambda trial: trial[0])
        # Tails that are heavier still make any gain that much likelier.
        pulls, information = observed.pull(wider @ found)
        if score - lower < price * max(float(pulls.var() / information.mean()), 1.0):
            break
        design, coefficients = wider, found
        chosen[column], score = (knots, root, (score - lower) / 2), lower
    level, *parts = coefficients.split([1, *(root.shape[1] for _, root, _ in chosen.values())])
    curves = tuple(
        NoiseCurve(column, knots.tolist(), (root @ own).tolist(), gain)
        for (column, (knots, root, gain)), own in zip(chosen.items(), parts, strict=True)
    )
    return curves, _LEVEL_SPREAD * float(level)


def _nominate(table: Table, rows: Tensor, pulls: Tensor, columns: list[int], least: float) -> list[int]:
    """The few columns along which ``pulls`` have the clearest slope or bend, with a χ² above ``least``."""
    pulls = ((pulls - pulls.mean()) / pulls.std()).to(table.X)
    scores = slow_wave_scores(TableSample(table, [rows]), pulls, columns).tolist() if columns else []
    ranked = sorted(zip(scores, columns, strict=True), key=lambda pair: -pair[0])
    return [column for score, column in ranked[:_NOMINEES] if score > least]


def _place_knots(x: Tensor, levels: list[float] | None) -> tuple[Tensor, Tensor]:
    """The knots, and a root of the prior covariance of the values there."""
    if levels is not None:
        return x.new_tensor(levels), torch.eye(len(levels), dtype=x.dtype, device=x.device)
    knots = x.quantile(x.new_tensor(_KNOTS), interpolation="nearest").unique()
    knots = knots if len(knots) > 1 else torch.stack(x.aminmax())
    places = torch.linspace(-1, 1, len(knots), dtype=x.dtype, device=x.device)
    return knots, torch.stack([1.5 * places, places.square() - 0.5, places**3 - 0.6 * places], dim=1)


def _fit_curves(design: Tensor, observed: _Sizes | _Events) -> tuple[float, Tensor]:
    """2 L by Laplace's approximation, and the coefficients of the curves, whose prior is standard."""
    coefficients = design.new_zeros(design.shape[1])
    for _ in range(_ITERATIONS):  # Fisher's scoring.
        pulls, information = observed.pull(design @ coefficients)
        root = torch.linalg.cholesky((design.mT * information) @ design + torch.diag(coefficients**0))
        coefficients = (
            coefficients + torch.cholesky_solve((pulls @ design - coefficients)[:, None], root)[:, 0]
        )
    misfit = observed.misfit(design @ coefficients).sum()
    return float(misfit + coefficients.square().sum() + 2 * root.diagonal().log().sum()), coefficients
