"""A fitted model's second look at y: are the right rows set aside, and is the scale right?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.shards import total
from sparsegp._model.candidate import Candidate
from sparsegp._search.finishing import SIMULATOR_ERROR
from sparsegp._search.response.gap_noise import gap_noise
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.response.outliers import Positions, gross_errors
from sparsegp._search.response.view import View
from sparsegp._search.response.warping import best_bend
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# With fewer rows, the errors say too little of their own distribution.
MIN_ROWS_TO_REVIEW = 15
# A model with less noise than this share of its leave-one-out error interpolates.
_LEAST_NOISE = 0.5
# A mean change in the log weights that is not worth a refit.
_SAME_WEIGHTS = 0.05


class Review(NamedTuple):
    view: View
    change: float
    """Roughly, the log of the factor by which the new view changes the unexplained variance."""


def smoothed(search: Search[TableSample], model: Candidate) -> Candidate:
    """A model that interpolates can hide gross errors by setting their rows apart. This one cannot."""
    if not model.columns:
        return model
    error = search.sample.squared_error(model)
    if error < SIMULATOR_ERROR or model.hyper[1].exp() > _LEAST_NOISE * error:
        return model
    return search.fitter.fit(search.sample, model, tolerance=1.0, iterations=8, min_noise=error)


def reviewed(
    view: View, model: Candidate, judge: Candidate | None, others: Sequence[Candidate], is_final: bool
) -> Review:
    """``model`` chooses the warp, and any ``judge`` the rows. ``others`` saw more rows, and so any peak."""
    problem = view.problem
    if problem.fewest_rows < MIN_ROWS_TO_REVIEW:
        return Review(view, 0.0)
    metrics = [_positions(problem.X, other) for other in (model, *others) if other.inputs]
    samples = problem.all_rows(model)
    for_warp = first = LeaveOneOut(sample := next(samples), model)
    if judge is not None and judge is not model:
        first = LeaveOneOut(sample, judge)

    revised = view
    if problem.fills and (judge is not None or model.inputs):
        revised = replace(view, gap_noise=gap_noise(first, view, judge or model))
    growth = revised.noises / view.noises
    sums = total(torch.stack([growth.log().abs().sum(), growth.new_tensor(len(growth))]), problem.distributed)
    if (reweighting := float(sums[0] / sums[1])) < _SAME_WEIGHTS:
        revised, reweighting = view, 0.0

    def judged(view: View, blocks: LeaveOneOut, y: Tensor) -> View:
        aside = view.aside.clone()
        if judge is not None:
            rows = blocks.rows
            aside[rows] = gross_errors(blocks, y[rows], aside[rows], metrics, growth[rows].clamp_min(1))
        return replace(view, aside=aside)

    # A long tail can pass for gross errors until y is warped, and gross errors for a long tail.
    revised = judged(revised, first, problem.y)
    bend, gain = best_bend(for_warp, revised, is_final)
    if bend != view.bend:
        revised = replace(revised, bend=bend)
        revised = judged(revised, first, revised.problem.y)
    y = revised.problem.y
    if judge is not None:
        for sample in samples:
            revised = judged(revised, LeaveOneOut(sample, judge), y)
    if not revised.differs_from(view):
        return Review(view, 0.0)
    before, after = (_misfit(first, y, each) for each in (view, revised))
    scales = revised.moments[1] / view.moments[1]  # This sees gross errors beyond the first sample too.
    ratios = torch.stack([after / before, y.new_tensor(scales**2)])
    return Review(revised, gain + reweighting / 2 + float(ratios.log().abs().nan_to_num(1.0).max()))


def _misfit(blocks: LeaveOneOut, y: Tensor, view: View) -> Tensor:
    aside = view.aside[blocks.rows]
    errors, variances = blocks.errors(y[blocks.rows, None], aside)
    squares = (errors[:, 0].square() / variances)[~aside]
    sums = total(torch.stack([squares.sum(), y.new_tensor(len(squares))]), view.given.distributed)
    return sums[0] / sums[1]


def _positions(X: Tensor, model: Candidate) -> Positions:
    columns = torch.tensor(model.columns or model.inputs, device=X.device)
    if not model.columns:
        return lambda rows: X[rows[..., None], columns]
    S = torch.diag(model.sizes) if model.axis_aligned else model.S
    return lambda rows: X[rows[..., None], columns] @ S.mT
