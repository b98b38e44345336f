"""Finding the inputs with which the noise varies, from the sizes of the best model's leave-one-out errors."""

import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from sparsegp._likelihoods import Gaussian
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale, interpolate
from sparsegp._search.proposals.screening import slow_wave_scores
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS, Table

# The errors are taken for Student's t. More degrees of freedom would mistake a few wild rows for a pattern.
_FREEDOM = 8.0
# In 2 L, beside the price of choosing the input. The second is for each row, since with enough rows any real
# noise is uneven. It asks that the variance change about fourfold over the input's range.
_PRICE, _PRICE_PER_ROW = 6.0, 0.06
# Of the squared error. Where the noise is less, the errors mostly show what the model cannot follow.
_LEAST_SHARE = 0.33
# The quantiles of a number's knots, and the most levels that each get one. More would follow accidents.
_KNOTS, _MAX_LEVELS = (0.02, 0.25, 0.5, 0.75, 0.98), 30
_NOMINEES, _ITERATIONS = 3, 8


def weigh_noise(search: Search[TableSample], table: Table) -> Table:
    """``table``, or if the noise varies with its inputs, one whose rows are weighted to match."""
    model, likelihood = search.best, table.likelihood
    if not isinstance(likelihood, Gaussian) or model.noise_variance < NOISELESS or not likelihood.varies:
        return table
    if model.inputs and model.noise_variance < _LEAST_SHARE * search.sample.factorise(model).squared_error:
        return table
    if (weighed := _weigh(search, table, model)) is table or not likelihood.is_warped:
        return weighed
    # Where the noise happens to change with y, a warp may only have stood in for its unevenness.
    blocks = weighed.explore(model).blocks
    plain = replace(table, likelihood=likelihood.as_gaussian())
    start = search.fitter.fit(TableSample(plain, blocks), model, tolerance=1.0)

    def score(option: Table) -> float:
        sample, own = TableSample(option, blocks), option.likelihood
        loss = search.fitter.fit(sample, model, tolerance=1.0).loss
        return 2 * loss + own.normalise(sample) + _PRICE * len(own.noise_scale.curves)

    return min(weighed, _weigh(search, plain, start), key=score)


def _weigh(search: Search[TableSample], table: Table, model: Candidate) -> Table:
    likelihood = cast(Gaussian, table.likelihood)
    weighed, factors = table, torch.ones_like(likelihood.y)
    # An unweighted fit has errors of its own where the noise is low, so a weighted one takes a second look.
    for turn in range(2):
        if turn:
            model = search.fitter.fit(weighed.explore(model), model, tolerance=1.0)
        fitted, own = next(weighed.cover(model)).factorise(model), cast(Gaussian, weighed.likelihood)
        assert own.aside is not None
        rows = fitted.rows
        left_out = fitted.leave_one_out(own.targets[rows], own.aside[rows])
        sizes = left_out.standardised.abs() * factors[rows].sqrt()
        # Gross errors would lend their chance pattern to the noise.
        some = (~own.aside[rows]).nonzero()[:: math.ceil(len(rows) / SEARCH_ROWS), 0]
        if not (curves := _select_curves(table, rows[some], sizes[some].square().cpu())):
            return table
        # At a mean of 1, the noise variance is still that of the table as a whole.
        level = math.log(float(NoiseScale(curves)(table.X).mean()))
        scale = NoiseScale((curves[0]._replace(values=[v - level for v in curves[0].values]), *curves[1:]))
        weighed = replace(table, likelihood=likelihood.weigh(scale, factors := scale(table.X), rows, sizes))
    return weighed


def price_curve(n_candidates: int, n_rows: int) -> float:
    """In 2 L, of letting the noise vary with one more input."""
    return _PRICE + 2 * math.log(n_candidates) + _PRICE_PER_ROW * n_rows


def _select_curves(table: Table, rows: Tensor, squares: Tensor) -> tuple[NoiseCurve, ...]:
    """Forward selection by the evidence. All the chosen curves are fitted again with each new one."""
    space = table.space
    levels = {
        term.columns[0]: sorted(term.values)
        for term in space.levels
        if term.is_category and len(term.values) <= _MAX_LEVELS
    }
    price = price_curve(len(space.pool), len(rows))
    squares = squares / squares.median().clamp_min(1e-12 * float(squares.mean()) + 1e-300)
    design = 10 * squares.new_ones(len(rows), 1)  # The level, with a wide prior.
    score, coefficients = _fit_sizes(design, squares)
    chosen: dict[int, tuple[Tensor, Tensor, float]] = {}
    while True:
        pulls = _pull(squares * (-design @ coefficients).exp())
        numbers = _nominate(table, rows, pulls, [j for j in space.numeric if j not in chosen], price / 3)
        trials = []
        for column in [*numbers, *(j for j in levels if j not in chosen)]:
            x = table.X[rows, column].cpu()
            knots, root = _place_knots(x, levels.get(column))
            wider = torch.cat([design, interpolate(x, knots) @ root], dim=1)
            trials.append((*_fit_sizes(wider, squares), wider, column, knots, root))
        if not trials:
            break
        lower, found, wider, column, knots, root = min(trials, key=lambda trial: trial[0])
        # Tails that are heavier still make any gain that much likelier.
        dispersion = float(_pull(squares * (-wider @ found).exp()).var()) * (_FREEDOM + 3) / (2 * _FREEDOM)
        if score - lower < price * max(dispersion, 1.0):
            break
        design, coefficients = wider, found
        chosen[column], score = (knots, root, (score - lower) / 2), lower
    parts = coefficients[1:].split([root.shape[1] for _, root, _ in chosen.values()]) if chosen else ()
    return tuple(
        NoiseCurve(column, knots.tolist(), (root @ own).tolist(), gain)
        for (column, (knots, root, gain)), own in zip(chosen.items(), parts, strict=True)
    )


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


def _pull(squares: Tensor) -> Tensor:
    """Twice the slope of each row's log density in its log variance, given its squared standardised error."""
    return (_FREEDOM + 1) * squares / (_FREEDOM + squares) - 1


def _fit_sizes(design: Tensor, squares: Tensor) -> tuple[float, Tensor]:
    """2 L by Laplace's approximation, and the coefficients of the log variance, whose prior is standard."""
    information = design.mT @ design * (_FREEDOM / (_FREEDOM + 3) / 2)
    information.diagonal().add_(1)
    root, coefficients = torch.linalg.cholesky(information), design.new_zeros(design.shape[1])
    for _ in range(_ITERATIONS):  # Fisher's scoring.
        slope = _pull(squares * (-design @ coefficients).exp()) @ design / 2 - coefficients
        coefficients = coefficients + torch.cholesky_solve(slope[:, None], root)[:, 0]
    logs = design @ coefficients
    misfit = (logs + (_FREEDOM + 1) * (squares * (-logs).exp() / _FREEDOM).log1p()).sum()
    return float(misfit + coefficients.square().sum() + 2 * root.diagonal().log().sum()), coefficients
