"""Reviewing y in the light of a model, and deciding whether the search must start again."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._data.gaps import gaps_in
from sparsegp._data.shards import total
from sparsegp._data.target import Target
from sparsegp._fit.choice import Choice, Rivals, rank_likelihoods
from sparsegp._fit.noise_floor import restore_noise
from sparsegp._fit.scatter import review_scatter
from sparsegp._likelihoods import Gaussian
from sparsegp._likelihoods.base import Inspection, Positions
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import SIMULATOR_ERROR
from sparsegp._search.proposals.jumps import add_jump, move_jump
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import Table

# A review that changes the unexplained variance by more than these logs starts the search again: after its
# first stage, and after its end. Smaller ones, and more reviews, cost time.
_NOTABLE_CHANGE, _LARGE_CHANGE, _EARLY_REVIEWS = 0.05, 0.5, 3
# The factor on S that starts a more local rival, since a refit seldom leaves a smooth fit by itself.
_MORE_LOCAL = 10.0
# Far rows that predict each other are part of f. Fitting them must lower the squared error by this share, and
# by this many standard errors. Less would give up the sharper fit that a tail allows.
_FALL, _EVIDENT = 0.2, 3.0


class Reviewer:
    """Each review gives the table as it leaves it, and whether to start again. Only a few may ask to."""

    def __init__(self, rivals: Rivals | None) -> None:
        self.is_quick = True
        """Whether small blocks will do for the next start."""
        self._rivals, self._early_left, self._has_ended = rivals, _EARLY_REVIEWS, False
        self._first: tuple[Search[TableSample], Candidate] | None = None
        self._choices: list[Choice] = []

    def review_screening(self, search: Search[TableSample]) -> tuple[Table, bool]:
        """The axis-aligned model judges the blocks, any weights, then y, and last the other likelihoods."""
        table = search.sample.table
        if search.sample.is_quick and search.lack_of_fit:  # Small blocks can miss a sharp signal.
            self.is_quick = False
            return table, True
        if (trusted := review_scatter(search)) is not table:
            return trusted, True
        self._first = self._first or (search, search.likeliest)
        # The first kernel is too rough for a simulator, and would call for a warp that a smooth one does not.
        if self._early_left and search.unexplained > SIMULATOR_ERROR:
            self._early_left -= 1
            judge = restore_noise(search, search.likeliest)
            # Until the search has ended, suspects that lie together may be a feature that it has yet to find.
            metrics = [
                _positions(table.X, own) for own in dict.fromkeys([judge, self._first[1]]) if own.inputs
            ]
            revised, change = _revise(table, judge, metrics, is_final=False)
            if change >= _NOTABLE_CHANGE:
                return revised, True
        rivals, self._rivals, self._early_left = self._rivals, None, 0
        if rivals:
            self._choices = rank_likelihoods(search, rivals)
        chosen = self._choices[0].table if rivals else table
        return chosen, chosen is not table

    def review_winner(self, search: Search[TableSample]) -> tuple[Table, bool]:
        """The best model judges y, and any rows that it would set aside are tried in the fit once more."""
        if self._choices and not self._choices[0].is_borne_out(search):
            del self._choices[0]
            return self._choices[0].table, True
        table, judge = search.sample.table, restore_noise(search, best := search.best)
        revised, change = _revise(table, judge, (), is_final=True)
        if (
            not self._has_ended
            and table.space.robust
            and total(revised.target.aside.sum(), table.distributed)
        ):
            assert self._first is not None
            models = [judge, self._first[1], *[best.replace(S=best.S * _MORE_LOCAL)] * bool(best.columns)]
            if table.target.aside.any():  # The rows aside may lie past a step.
                models += [*add_jump(*self._first), *move_jump(self._first[0], best)]
            if _can_fit_far_rows(search, revised, models):  # That is final, or a new start would lose them.
                table = replace(table, space=replace(table.space, robust=False))
                revised, change = _revise(table, judge, (), is_final=True)
        starts_again, self._has_ended = change > _LARGE_CHANGE and not self._has_ended, True
        return revised, starts_again


def _revise(
    table: Table, model: Candidate, metrics: Sequence[Positions], is_final: bool
) -> tuple[Table, float]:
    """The table as `Likelihood.review` leaves it, and the size of the change."""
    columns = [column for column in (*model.inputs, *table.adjusted) if column in table.fills]
    inspection = Inspection(
        (sample.factorise(model) for sample in table.cover(model)),
        model.noise_variance,
        None if table.space.robust else torch.zeros_like(table.target.aside),
        metrics,
        gaps_in(table.X, table.fills, columns),
        is_final,
    )
    likelihood, change = table.likelihood.review(inspection)
    return table if likelihood is table.likelihood else replace(table, likelihood=likelihood), change


def _positions(X: Tensor, model: Candidate) -> Positions:
    columns = torch.tensor(model.columns or model.inputs, device=X.device)
    if not model.columns:
        return lambda rows: X[rows[..., None], columns]
    S = (torch.diag(model.sizes) if model.axis_aligned else model.S).to(X.device)
    return lambda rows: X[rows[..., None], columns] @ S.mT


def _can_fit_far_rows(search: Search[TableSample], table: Table, models: Sequence[Candidate]) -> bool:
    """Whether one of ``models`` does better with the rows that are aside than the first does without them.

    A few rows are sound if that lowers the mean absolute error of all the rows, and lowers their own errors
    by a larger factor than it raises the other rows' RMSE. Many are if it clearly lowers the squared error.
    This is judged on y itself, since they would change what a warp does to the other rows.
    """
    aside, distributed = table.target.aside, table.distributed

    def measure(target: Target, model: Candidate) -> tuple[Tensor, Tensor]:
        """The two figures for a few rows, and each row's squared error."""
        own = replace(table, likelihood=Gaussian.of(target)[0])
        model = search.fitter.fit(own.explore(model), model, tolerance=1.0)
        rows = (fitted := next(own.cover(model)).factorise(model)).rows
        errors = own.target.scale * fitted.leave_one_out(own.target.y[rows], target.aside[rows]).errors
        parts = errors.square() * ~aside[rows], errors.abs() * aside[rows], errors.abs()
        squares, of_suspects, of_all = total(torch.stack(parts).sum(dim=1), distributed)
        by_row = (errors - errors.mean())[rows.argsort()].square()  # A tail makes up for their mean.
        return torch.stack([of_all, squares.sqrt() * of_suspects]), by_row

    def does_better(model: Candidate) -> bool:
        figures, squares = measure(whole, model)
        parts = before - squares, (before - squares).square(), before
        fall, variance, size = total(torch.stack(parts).sum(dim=1), distributed).tolist()
        return bool((figures < without).all()) or fall > max(_FALL * size, _EVIDENT * math.sqrt(variance))

    without, before = measure(table.target, models[0])
    whole = replace(table.target, aside=torch.zeros_like(aside))
    return any(map(does_better, dict.fromkeys(models)))
