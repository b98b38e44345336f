"""Choosing the likelihood: the best model so far is refitted under each rival, and the evidence decides."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._fit.uneven_noise import fit_gate, link_gate
from sparsegp._likelihoods import Likelihood
from sparsegp._likelihoods.base import Inspection
from sparsegp._likelihoods.predictive import Calibration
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


def choose_likelihood(search: Search[TableSample], rivals: Rivals) -> Table:
    """The search's own table, or one with the rival under which y is likeliest and its mean is no worse."""
    own, model, entries = search.sample, search.likeliest, list[_Entry]()
    for rival in _offer(search, rivals):
        entries = entries or [_Entry(own, model, search.rule(model) + _convert(own, own))]
        sample = TableSample(replace(own.table, likelihood=rival), _extend(own, rival), is_quick=own.is_quick)
        start = replace(model.with_values(mean=sample.empty.parameters["mean"]), sites=sample.empty.sites)
        offset = _convert(sample, own)
        goal = (entries[0].score - offset - search.rule.price(model)) / 2
        fitted = min(
            search.fitter.fit(sample, start, tolerance=1.0, goal=goal), sample.empty, key=search.rule
        )
        if (score := search.rule(fitted) + offset - _pass_gate(sample, fitted)[1]) < entries[0].score:
            entries.append(_Entry(sample, fitted, score))
    if any(entry.sample.likelihood.name != own.likelihood.name for entry in entries):
        entries = _drop_poor_means(entries)
    if len(entries) < 2:
        return own.table
    chosen = min(entries, key=attrgetter("score")).sample.likelihood
    if chosen.name == own.likelihood.name:
        return replace(own.table, likelihood=chosen)
    # It explains the tails and the uneven noise in its own way.
    return replace(
        own.table, likelihood=chosen, space=replace(search.space, robust=False, uneven_noise=False)
    )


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


def _drop_poor_means(entries: list[_Entry]) -> list[_Entry]:
    """Without the rivals whose mean errs clearly more than another's. A pile of rows can carry a density."""
    first, *rivals = entries
    widest = max((entry.sample for entry in rivals), key=attrgetter("n_rows"))
    same_rows = TableSample(first.sample.table, widest.blocks, is_quick=widest.is_quick)
    errors = torch.stack([_hold_out(*entry[:2]) for entry in (first._replace(sample=same_rows), *rivals)])
    errors = errors[:, ~errors.isnan().any(dim=0)]
    squares = (errors - errors.mean(dim=1, keepdim=True)).square()  # A shift makes up for their mean.
    rises = squares[1:] - (best := squares[squares.sum(dim=1).argmin()])
    limits = (_EVIDENT * rises.norm(dim=1)).clamp(_WORSE * best.sum(), _FAR_WORSE * best.sum())
    return [first, *compress(rivals, (rises.sum(dim=1) <= limits).tolist())]


def _hold_out(sample: TableSample, model: Candidate) -> Tensor:
    """The leave-one-out error of the mean in the user's units, or NaN for a row that the sample lacks."""
    likelihood, fitted, y = sample.likelihood, sample.factorise(model), sample.target.y
    mean = likelihood.predict(Calibration(), *likelihood.hold_out(fitted)).moments()[0]
    mean = mean * _pass_gate(sample, model)[0]
    return torch.full_like(y, math.nan).index_put_(
        (fitted.rows,), sample.target.scale * (y[fitted.rows] - mean)
    )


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
