"""Measuring the final model's errors on its own rows, each held out in turn, and what they call for."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from scipy.optimize import brentq
from torch import Tensor

from sparsegp._data.rows import WEIGHT
from sparsegp._data.shards import moments, total, total_count
from sparsegp._fit.uneven_noise import fit_rate, link_gate
from sparsegp._likelihoods.fitted import FittedLikelihood
from sparsegp._likelihoods.predictive import Calibration, HeldOut
from sparsegp._likelihoods.tail import Tail, mark_real
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.terms import Jump
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._posterior import hold_out
from sparsegp._search.samples.table import TableSample
from sparsegp._search.table import Table

# In f, whose spread is about 1. A mean of y that no shift within this can meet is left as it is.
_MAX_SHIFT = 3.0


def calibrate(
    table: Table,
    average: Average,
    counts: Tensor,
    repeats: Tensor,
    n_fitted: float,
    noisier: list[list[float]],
) -> tuple[FittedLikelihood, Tensor]:
    """The likelihood that predicts, and the rows that it keeps.

    Each row stands for ``counts`` copies, and for ``repeats`` in a prediction. Making the model flattered its
    errors as much as fitting ``n_fitted`` values would, and ``noisier`` is as in a `Calibration`.
    """
    family, target, model = table.likelihood, table.target, average.pooled
    samples = table.cover(model, target.kept, is_quick=False)
    sites = family.observe(sample.factorise_average(average) for sample in samples)
    whole = FittedLikelihood(family, sites, (0.0,) * len(sites), noise_scale=table.noise_scale)
    held, optimism = _hold_out(table, whole, average, n_fitted)
    rows, whole = held.rows, replace(whole, calibration=Calibration(optimism, noisier=noisier))
    if family.gate:
        gate, _ = link_gate(family.gate, X := table.X[rows], held.means[0], target.y[rows] > 0)
        family, held = replace(family, gate=gate), held._replace(chances=gate.chances(X, held.means[0]))
    if not (family.is_censored or (whole.is_linear and (average.inputs or family.noise.shared))):
        whole = replace(
            whole, shifts=_find_shifts(whole, held, (counts * target.weights * ~target.aside)[rows])
        )
    held = held._replace(means=held.means + held.means.new_tensor(whole.shifts)[:, None])

    errors = target.y[rows] - _predict(whole, held, output=0)
    aside, is_counted = target.aside[rows], ~(target.aside & target.codes)[rows]
    is_far, tail = aside & is_counted, None
    parts = torch.stack([errors.square() * ~aside, ~aside, errors.square() * is_far, is_far])
    squares, n_kept, far_squares, n_far = total(parts.sum(dim=1), target.distributed).tolist()
    unseen = whole.calibration.rival_noise + _measure_edges(table, whole, held, average.winner)
    of_kept = optimism * squares + n_kept * unseen
    calibration = replace(whole.calibration, error=math.sqrt(of_kept / n_kept))
    if table.space.allows_tail:
        sizes, own = (
            torch.stack([target.y[rows] + target.centre / target.scale, errors])[:, is_far].cpu().numpy()
        )
        is_real = mark_real(sizes, own, math.sqrt(squares / n_kept))
        tail = Tail.of(rows[is_far].cpu().numpy()[is_real], own[is_real], int(is_counted.sum()))
    of_tail, explained = rows.new_tensor(tail.rows if tail else []), 0.0
    if len(recurring := of_tail[repeats[of_tail] > 1]):  # Such a row is no chance event, but what f gives.
        target = replace(target, aside=target.aside.index_fill(0, recurring, False))
        return calibrate(table.with_target(target), average, counts, repeats, n_fitted, noisier)
    if tail:
        tail, explained = _complete_tail(table, tail, repeats)
    if n_far:
        n_rows, _, spread = moments(target.y[rows[is_counted]], target.distributed)
        error = math.sqrt(max((of_kept + far_squares) / n_rows - explained, 0))
        calibration = replace(calibration, whole_error=error, whole_spread=float(spread))

    held = held._replace(is_gross=is_far & ~torch.isin(rows, of_tail))
    fitted = replace(whole, calibration=family.calibrate(calibration, held), tail=tail)
    return replace(
        fitted, family=replace(family, target=target[target.kept]), sites=sites[..., target.kept]
    ), target.kept


def _hold_out(
    table: Table, whole: FittedLikelihood, average: Average, n_fitted: float
) -> tuple[HeldOut, float]:
    """The held-out rows, and the factor exp(2 d / N) by which fitting d values flatters a variance."""
    target, noise, model = table.target, table.likelihood.noise, average.pooled
    n_rows = total_count(len(target), target.y.device, target.distributed)
    n_independent = float(total(target.keys[:, WEIGHT].sum(), target.distributed))
    if noise.shared:
        rows_each, overlap, precision = _measure_sharing(next(table.cover(model, target.kept)), average)
        n_fitted, n_independent = n_fitted * rows_each + overlap, n_rows * precision
    marginals = Marginals.of(table.X, list(average.inputs), target.distributed)
    parts = [
        hold_out(each, table.X, marginals, own.working.target, share=1 / target.n_outputs)
        for own, each in whole.split(average)
    ]
    (rows, *_), errors, variances = map(torch.stack, zip(*parts, strict=True))
    own = model.noise_variance * noise.shares(model.parameters["shared_errors"])[0]
    responses, weights = whole.sites[..., rows].unbind(dim=1)
    of_f, noises = (variances - own / weights).clamp_min(0), own / target.keys[rows, WEIGHT]
    held = HeldOut(
        rows,
        responses - errors,
        of_f,
        noises,
        torch.ones_like(noises),
        target.aside[rows],
        model,
        n_independent,
    )
    return held, math.exp(2 * min(n_fitted / n_rows, 1.0))


def _measure_edges(table: Table, whole: FittedLikelihood, held: HeldOut, model: Candidate) -> float:
    """The squared error of not knowing where in its gap each edge is, which no training row shows."""
    squares = 0.0
    for term in (term for term in model.terms if isinstance(term, Jump)):
        half = math.exp(float(model.parameters[term.label]) / 2) / 2
        steps = _predict(whole, held, 0, half) - _predict(whole, held, 0, -half)
        squares += float(steps.square().mean()) * term.measure_blur(table.X[:, list(term.columns)])
    return squares


def _measure_sharing(sample: TableSample, average: Average) -> tuple[float, float, float]:
    """How far the rows that share errors are fewer than they seem.

    That is the rows that a fitted value uses up, those that the shared errors do, and what each row is worth
    to the mean.
    """
    model, sums = average.pooled, []
    for X, rows in zip(sample.inputs(model.inputs), sample.chunks, strict=True):
        (R,) = sample.likelihood.noise.matrix(sample.target.keys[rows], model.parameters["shared_errors"])
        precision = Cholesky(R.clone()).whiten(torch.ones_like(R[:, :1])).square().sum()
        scales = R.diagonal(dim1=1, dim2=2).sqrt()
        R = R / scales[..., None] / scales[:, None]
        sums.append(torch.stack([(R @ X * X).sum(), X.square().sum(), R.square().sum(), precision]))
    shared, own, squares, precision = torch.stack(sums).sum(dim=0).tolist()
    return shared / max(own, 1e-300), squares / sample.n_rows, precision / sample.n_rows


def _predict(whole: FittedLikelihood, held: HeldOut, output: int, shift: float = 0.0) -> Tensor:
    """The mean of an output at the held-out rows."""
    mean, variance = held.means[output] + shift, held.variances[output]
    return held.chances * whole.family.predict(whole.calibration, mean, variance, held.noises).moments()[0]


def solve_shift(excess: Callable[[float], float]) -> float:
    """What to add to f, given how far the mean of the predictions then exceeds that of y."""
    is_within = excess(-_MAX_SHIFT) < 0 < excess(_MAX_SHIFT)
    return float(brentq(excess, -_MAX_SHIFT, _MAX_SHIFT)) if is_within else 0.0


def _find_shifts(whole: FittedLikelihood, held: HeldOut, weights: Tensor) -> tuple[float, ...]:
    def find_shift(output: int) -> float:
        def excess(shift: float) -> float:
            errors = _predict(whole, held, output, shift) - whole.target.values[held.rows, output]
            return float(total(weights @ errors, whole.target.distributed))

        return solve_shift(excess)

    return tuple(map(find_shift, range(len(held.means))))


def _complete_tail(table: Table, tail: Tail, repeats: Tensor) -> tuple[Tail, float]:
    """The tail with its rate, and the part of the squared error that its mean explains."""
    # An input that moves the rate needs a row of the projection, and would differ between processes.
    if table.space.any_terms and not (table.space.max_rank or table.distributed):
        tail = fit_rate(table, tail)
    rates = tail.rates(table.X)
    # The rate is that of a new setting, which the sd must allow for. The mean is over all rows as they recur.
    mean = tail.mean * float(rates.sum() / (rates @ repeats))
    explained = tail.mean**2 * float(rates.square().mean())
    return replace(tail, mean=mean, variance=tail.variance + tail.mean**2 - mean**2), explained
