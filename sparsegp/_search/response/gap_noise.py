"""A row that lacks a selected input is as good as a noisier one. Its errors say by how much."""

import torch
from torch import Tensor

from sparsegp._data.gaps import gaps_in
from sparsegp._data.shards import total
from sparsegp._model.candidate import Candidate
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.response.view import View

_ITERATIONS = 25
# A squared error counts as at most this many times its variance, so that gross errors do not set it.
_MAX_SQUARE = 16.0
# The noise is taken for at least this share of a whole row's error. Less would all but drop the others.
_LEAST_NOISE = 0.2


def gap_noise(blocks: LeaveOneOut, view: View, model: Candidate) -> Tensor | None:
    """For every row, what its gaps add to its noise variance, in units of that of a row of weight 1."""
    problem = view.problem
    if not (columns := [column for column in model.inputs if column in problem.fills]):
        return None
    gaps, kept = gaps_in(problem.X, problem.fills, columns).to(problem.X.dtype), ~view.aside[blocks.rows]
    errors, variances = blocks.errors(problem.y[blocks.rows, None], ~kept)
    noise = model.hyper[1].exp()
    if view.gap_noise is not None:
        variances = (variances - noise * view.gap_noise[blocks.rows]).maximum(0.01 * variances)
    parts, squares = torch.column_stack([variances, gaps[blocks.rows]])[kept], errors[kept, 0].square()

    # Maximum likelihood for variances that are a sum of these parts, by updates that stay positive.
    sums = total(torch.stack([variances[kept].sum(), kept.sum()]), problem.distributed)
    typical = sums[0] / sums[1]
    factors = torch.cat([typical.new_ones(1), typical.expand(len(columns))])
    for _ in range(_ITERATIONS):
        expected = parts @ factors
        ratios = (
            torch.stack([(squares / expected).clamp_max(_MAX_SQUARE), torch.ones_like(squares)]) / expected
        )
        found, due = total(ratios @ parts, problem.distributed)
        factors = factors * ((found + 1e-12) / (due + 1e-12)).clamp_min(0.1)
    return (gaps @ factors[1:] / (factors[0] * noise.maximum(_LEAST_NOISE * typical))).float().double()
