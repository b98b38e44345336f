"""Choosing the likelihood: the best model so far is refitted under each rival, and the evidence decides."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._fit.calibration import solve_shift
from sparsegp._fit.guide import adapt
from sparsegp._fit.uneven_noise import fit_gate, link_gate
from sparsegp._likelihoods import Likelihood
from sparsegp._likelihoods.base import Inspection
from sparsegp._likelihoods.predictive import Calibration
from sparsegp._likelihoods.rounding import rounding_steps
from sparsegp._likelihoods.tilts import LOG_2PI, log_between
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import SIMULATOR_ERROR
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import Table

Rivals = Callable[[Tensor], list[Likelihood]]
"""The other likelihoods on offer, given a mask of the rows that they are to set aside."""

# A rival may leave out a gross error that is past the other rows' y by this many times their range. Nearer
# ones are often the tail that it is there to explain.
_BLATANT = 2.0
# In 2 L for each row, what a warp must do for y's own distribution to be tried. Less costs time.
_SKEWED = 0.1
# A mean is clearly worse if its squared error is higher by this share, and by this many standard errors. Less
# would turn the right likelihood down by chance. A few large errors can never be that evident, so a larger
# share needs no evidence.
_WORSE, _EVIDENT, _FAR_WORSE = 0.2, 2.0, 0.5


class _Entry(NamedTuple):
    """A likelihood in the contest: the rows under it, the model refitted there, and its score."""

    sample: TableSample
    model: Candidate
    score: float


class Choice(NamedTuple):
    """A table under a likelihood that the evidence favours."""

    table: Table
    errors: Tensor | None = None
    """For a rival, the least leave-one-out errors of any mean, which its own must not clearly exceed."""

    def is_borne_out(self, search: Search[TableSample]) -> bool:
        """Whether that holds of the winner too. The search follows the density, and may ruin the mean."""
        return self.errors is None or not _is_worse(_hold_out(search.sample, search.best), self.errors)


def rank_likelihoods(search: Search[TableSample], rivals: Rivals) -> list[Choice]:
    """The rivals under which y is likelier and its mean no worse, best first, and last the search's own."""
    own, model, entries = search.sample, search.likeliest, list[_Entry]()
    for rival in _offer(search, rivals):
        if not entries:
            entries = [_Entry(own, model, search.rule(model) + _convert(own, own) + _overcount(own, model))]
        sample = TableSample(replace(own.table, likelihood=rival), _extend(own, rival), is_quick=own.is_quick)
        start = adapt(model, sample)
        offset = _convert(sample, own)
        goal = (entries[0].score - offset - search.rule.price(model)) / 2
        fitted = min(
            search.fitter.fit(sample, start, tolerance=1.0, goal=goal), sample.empty, key=search.rule
        )
        score = search.rule(fitted) + offset + _overcount(sample, fitted) - _pass_gate(sample, fitted)[1]
        if score < entries[0].score:
            entries.append(_Entry(sample, fitted, score))
    entries, name = sorted(entries[1:], key=attrgetter("score")) + entries[:1], own.likelihood.name
    gaussian = next((entry.sample for entry in entries if entry.sample.likelihood.name == name), own)
    last = Choice(own.table if gaussian is own else replace(own.table, likelihood=gaussian.likelihood))
    if not (others := list(takewhile(lambda entry: entry.sample is not gaussian, entries))):
        return [last]
    widest = max((entry.sample for entry in others), key=attrgetter("n_rows"))
    errors = [_hold_out(entry.sample, entry.model) for entry in entries[:-1]]
    errors.append(_hold_out(TableSample(own.table, widest.blocks, is_quick=widest.is_quick), model))
    is_known = ~torch.stack(errors).isnan().any(dim=0)
    least, choices = min(errors, key=lambda each: float(each[is_known].norm())), dict[str, Choice]()
    # A rival explains the tails and the uneven noise in its own way.
    space = replace(search.space, robust=False, uneven_noise=False)
    for likelihood, each in zip((entry.sample.likelihood for entry in others), errors, strict=False):
        if not _is_worse(each, least):
            choices.setdefault(
                likelihood.name, Choice(replace(own.table, likelihood=likelihood, space=space), least)
            )
    return [*choices.values(), last]


def _offer(search: Search[TableSample], rivals: Rivals) -> Iterator[Likelihood]:
    table, target, empty = search.sample.table, search.sample.target, search.sample.empty
    if search.unexplained > SIMULATOR_ERROR:  # A model favours its own scale, so y's most even one is tried.
        fits = (sample.factorise(empty) for sample in table.cover(empty))
        even, change = table.likelihood.review(Inspection(fits, empty.noise_variance, target.aside))
        yield from [even] * bool(change >= _SKEWED and even.warp)
    if table.distributed or not target.varies:  # Processes must not branch on their own rows.
        return
    # A code would pass for a pile, whose one value is far likelier than any density.
    is_code, (low, high) = target.aside & target.codes, target.extremes
    offers = rivals(is_code)
    is_blatant = (target.y - target.y.clamp(low, high)).abs() > _BLATANT * (high - low)
    if (is_blatant & ~is_code).any():
        offers += rivals(is_blatant | is_code)
    yield from (fit_gate(replace(table, likelihood=own)).likelihood for own in offers)


def _is_worse(errors: Tensor, least: Tensor) -> bool:
    """Whether the first errors are clearly the larger, where both are known. A pile can carry a density."""
    squares = (both := torch.stack([errors, least]))[:, ~both.isnan().any(dim=0)].square()
    rises, whole = squares[0] - squares[1], squares[1].sum()
    return bool(rises.sum() > (_EVIDENT * rises.norm()).clamp(_WORSE * whole, _FAR_WORSE * whole))


def _hold_out(sample: TableSample, model: Candidate) -> Tensor:
    """The leave-one-out error of the mean in the user's units, or NaN for a row that the sample lacks."""
    likelihood, fitted, y = sample.likelihood, sample.factorise(model), sample.target.y
    (f, *spreads), chances = likelihood.hold_out(fitted), _pass_gate(sample, model)[0]

    def measure(shift: float) -> Tensor:
        return chances * likelihood.predict(Calibration(), f + shift, *spreads).moments()[0] - y[fitted.rows]

    errors = measure(solve_shift(lambda shift: float(measure(shift).sum())))  # As the final model's will be.
    return torch.full_like(y, math.nan).index_put_((fitted.rows,), sample.target.scale * errors)


def _overcount(sample: TableSample, model: Candidate) -> float:
    """What 2 L gains from giving each tied y a normal density, in place of the probability of its step.

    The rivals give it a probability, which unlike a density over that step cannot exceed 1.
    """
    if not sample.likelihood.has_free_scale:
        return 0.0
    mean, variance, _ = sample.likelihood.hold_out(fitted := sample.factorise(model))
    y = sample.likelihood.observe(())[0, 0, fitted.rows]
    z, step = (y - mean) / variance.sqrt(), rounding_steps(y) / variance.sqrt()
    gains = step.log() - (z.square() + LOG_2PI) / 2 - log_between(z - step / 2, z + step / 2)
    return 2 * float(sample.total(gains.where(step > 0, 0.0).sum()))


def _pass_gate(sample: TableSample, model: Candidate) -> tuple[Tensor | float, float]:
    """Each row's chance of passing any gate once that follows f, and what 2 L gains by its doing so."""
    if sample.likelihood.gate is None:
        return 1.0, 0.0
    X, f = sample.X[sample.rows], sample.likelihood.hold_out(sample.factorise(model))[0]
    gate, gain = link_gate(sample.likelihood.gate, X, f, sample.target.y[sample.rows] > 0)
    return gate.chances(X, f), gain


def _sample_aside(own: TableSample) -> Tensor:
    """The sample's share of the rows that its likelihood has set aside."""
    rows = own.target.aside.nonzero()[:, 0]
    return rows[: math.ceil(len(rows) * own.n_rows / len(own.target.kept))]


def _extend(own: TableSample, rival: Likelihood) -> list[Tensor]:
    """The sample's blocks, with those of its rows aside that ``rival`` keeps."""
    blocks, rows = own.blocks, _sample_aside(own)
    rows = rows[~rival.target.aside[rows]]
    return [torch.cat([block, rows[i :: len(blocks)]]) for i, block in enumerate(blocks)]


def _convert(sample: TableSample, own: TableSample) -> float:
    """What takes 2 L to the density of y in the user's units, on ``own`` and its share of the rows aside."""
    offset, n_rows = sample.likelihood.price(sample), own.n_rows + len(_sample_aside(own))
    if n_aside := n_rows - sample.n_rows:  # A gross error could have been anywhere in y's range.
        width = own.target.scale * float(own.target.y.max() - own.target.y.min())
        offset += 2 * n_aside * (1 + math.log(width * n_rows / n_aside))
    return offset
