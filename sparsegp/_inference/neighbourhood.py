"""The models around the winner, with an input dropped, added or swapped, and the evidence for each."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from sparsegp._likelihoods import Likelihood
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS
from sparsegp._search.fitter import BRIEF_ITERATIONS, Fitter, Refit
from sparsegp._search.proposals.axes import add_group
from sparsegp._search.proposals.swaps import SWAP_REACH, substitute
from sparsegp._search.quadratic import score_columns
from sparsegp._search.rule import AKAIKE_PRICE, Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space, offer_levels
from sparsegp._search.table import CONFIRMATION_ROWS, Table
from sparsegp._search.trend import assess_trend, trend_of
from sparsegp._solution.solution import Solution

# The most refits with an input added, and with one swapped: time, against evidence that a start understates.
_ADDITIONS, _SWAPS = 4, 12
# In L. On other blocks the centre gains from a refit too, which only a rise above this can neglect.
_EVIDENT = 100


class Neighbourhood:
    """Its table has the solution's columns and then the other nominees, and models refer to those positions.

    The *centre* is the winner without its covariates, which the table adds, and without the user's columns
    ``left_out``. If the winner is a refinement, it is the model that selected the inputs. The rule's score is
    taken for −2 times the log of a posterior probability. Moves give their log odds against the centre.
    """

    def __init__(self, solution: Solution, left_out: list[int], n_jobs: int | None) -> None:
        self.solution, self._fitter, others = solution, Fitter(n_jobs), solution.alternatives
        self.columns = [*solution.columns, *others.columns]
        self.position = {column: i for i, column in enumerate(self.columns)}
        self.nominees = [self.position[j] for j in dict.fromkeys([*left_out, *others.nominees])]
        self.forced = [self.position[j] for j in others.forced if j in self.position]
        model = reduce(Candidate.without_term, solution.covariates, solution.model)
        if left_out == solution.doubtful:
            model = others.selector or model
        self._start = reduce(Candidate.drop_input, (self.position[j] for j in left_out), model)

    @cached_property
    def table(self) -> Table:
        solution, others = self.solution, self.solution.alternatives
        X = torch.cat([solution.X, others.X], dim=1) if others.columns else solution.X
        fills = solution.fills | {self.position[j]: fill for j, fill in others.fills.items()}
        values: dict[int, tuple[float, ...]] = {j: (fill,) for j, fill in fills.items()}
        for j in (j for j in self.nominees if len(solution.levels.get(self.columns[j], ())) > 2):
            values[j] = tuple(X[:, j].unique().tolist())
        pool = [*self._start.inputs, *self.nominees]
        levels = offer_levels(values, fills, len(X))
        space = Space(pool, kernel=self._start.profile, levels=levels, seed=solution.seed)
        table = Table(X, solution.likelihood.family, space, solution.n_blocks, fills, solution.covariates)
        return replace(table, least_noise=others.least_noise)

    @cached_property
    def sample(self) -> TableSample:
        return self._cut_for(self._start)

    @cached_property
    def rule(self) -> Rule:
        others = self.solution.alternatives
        return Rule(self.sample.n_rows, others.n_candidates, others.dispersion)

    @cached_property
    def centre(self) -> Candidate:
        # The variances of a trend alone may have been chosen by cross-validation, which a refit would undo.
        iterations = BRIEF_ITERATIONS if self.fitted_inputs else 0
        return self._fitter.fit(self.sample, self._start, iterations=iterations)

    @property
    def fitted_inputs(self) -> list[int]:
        """The centre's inputs that have parameters of their own, which those of a trend do not."""
        own = {*self._start.columns, *(j for term in self._start.levels for j in term.columns)}
        return [j for j in self._start.inputs if j in own]

    @property
    def line_inputs(self) -> list[int]:
        """The centre's inputs that only its trend has, unless the user forced them in."""
        return sorted({*self._start.inputs} - {*self.fitted_inputs, *self.forced})

    def correlate(self, first: list[int], second: list[int]) -> Tensor:
        return self.sample.correlate(first, second)

    def split(self, model: Candidate) -> list[tuple[Likelihood, Candidate]]:
        """For each response, the likelihood of its working response, and ``model`` of that response."""
        likelihood = self.solution.likelihood
        if not likelihood.family.has_free_scale:  # The sites' weights are relative to this noise.
            model = model.with_values(log_noise=self.solution.average.pooled.parameters["log_noise"])
        return [(own.working, each.winner) for own, each in likelihood.split(Average(model))]

    def measure_importances(self) -> dict[int, float]:
        """For each of the centre's inputs, the rise in L when the model is refitted without it.

        An input that only the trend has needs no refit, since L integrates over the other weights.
        """
        rises: dict[int, float] = {}
        if (trend := trend_of(self._start)) is not None:
            held, n_rows = assess_trend(self.sample, self._start).importances, self.sample.n_rows
            # A refit would also let the variances grow, which turns a rise into this logarithm.
            grown = n_rows / 2 * (2 * held.clamp_min(0) / n_rows).log1p()
            found = grown if self.table.likelihood.has_free_scale else held
            rises.update(zip(trend.columns, found.tolist(), strict=True))
        rises |= {j: rise for j, (rise, _) in self._without_each.items()}
        return {j: max(rise, 0.0) for j, rise in rises.items()}

    @cached_property
    def drops(self) -> dict[int, float]:
        """Without each of `fitted_inputs`."""
        return {j: self._weigh_drop(*found) for j, found in self._without_each.items()}

    def drop_together(self, inputs: Iterable[int]) -> float:
        return self._weigh_drop(*self._refit_without([list(inputs)])[0])

    def add_each(self) -> dict[int, float]:
        """With each nominee that is worth a look. A score test decides which of them get a refit."""
        centre, found = self.centre, dict[int, float]()
        if not self.nominees:
            return found
        nearest = sorted(self.nominees, key=lambda j: self.solution.shortfall[self.columns[j]])
        if not centre.columns:
            starts = [(j, add_group(centre, [j])) for j in nearest[: _ADDITIONS // 2]]
        else:
            price, starts = self.rule.column_price(centre, 1), []
            for gain, j, entries in score_columns(self.sample, centre, self.nominees):
                found[j] = (gain - price) / 2
                starts += [(j, centre.add_columns([j], entries))] * (gain > AKAIKE_PRICE)
        offers = [term for term in self.table.space.levels if term.columns[0] in self.nominees]
        offers.sort(key=lambda term: nearest.index(term.columns[0]))
        levels = [(term.columns[0], centre.with_term(term, [-3.0])) for term in offers]
        for j, start in starts[:_ADDITIONS] + levels[:_ADDITIONS]:
            found[j] = max(self._refit(start), found.get(j, -math.inf))
        return found

    def swap_each(self, pairs: list[tuple[int, int]]) -> dict[tuple[int, int], float]:
        """With the second input of each pair in place of the first."""
        starts, moves = {pair: substitute(self.sample, self.centre, *pair) for pair in pairs}, {}
        for pair, start in starts.items():
            moves[pair] = self._weigh(float(self.sample.losses([start])[0]) - self.centre.loss, start)
        for pair in sorted(moves, key=lambda pair: -moves[pair])[:_SWAPS]:
            if 2 * moves[pair] > -SWAP_REACH:
                moves[pair] = self._refit(starts[pair])
        # The search tried the best of these. One that now wins was only fitted further than the centre.
        return moves if self.solution.trace else {pair: min(move, 0.0) for pair, move in moves.items()}

    def _weigh_drop(self, rise: float, model: Candidate) -> float:
        """Small blocks understate each weak input, so they can raise a doubt about it but never refute it."""
        move = self._weigh(rise, model)
        return min(move, 0.0) if self.sample.is_quick and not self.solution.trace else move

    def _refit(self, start: Candidate) -> float:
        fitted = self._fitter.fit(self.sample, start, iterations=BRIEF_ITERATIONS // 2)
        return self._weigh(fitted.loss - self.centre.loss, fitted)

    def _weigh(self, rise: float, model: Candidate) -> float:
        return (self.rule.price(self.centre) - self.rule.price(model)) / 2 - rise

    @cached_property
    def _without_each(self) -> dict[int, tuple[float, Candidate]]:
        inputs = self.fitted_inputs
        return dict(zip(inputs, self._refit_without([[j] for j in inputs]), strict=True))

    def _refit_without(self, sets: list[list[int]]) -> list[tuple[float, Candidate]]:
        """For each set of inputs, the rise in L from a refit without them, and that model."""

        def plan_refit(inputs: list[int]) -> Refit:
            centre, rows = self.centre, self.sample
            start, baseline = reduce(Candidate.drop_input, inputs, centre), centre.loss
            if rows.is_quick:  # A small block that is local in an input hides its effect, so cut without it.
                rows = self._cut_for(start)
                baseline = float(rows.losses([centre])[0])
            # On many rows a better start costs more than it saves, unless the noise has very far to rise.
            if rows.likelihood.has_free_scale and (not rows.is_quick or centre.noise_variance < NOISELESS):
                start = _raise_noise(rows, start)
            return Refit(rows, start, baseline=baseline)

        def choose(fits: Iterable[tuple[Refit, Candidate]]) -> Iterator[tuple[float, Candidate]]:
            for refit, fitted in fits:
                better = min(fitted, refit.sample.empty, key=lambda model: model.loss)
                baseline = refit.baseline
                if refit.sample is not self.sample and better.loss - baseline < _EVIDENT:
                    baseline = Refit(refit.sample, self.centre).run(self._fitter).loss
                yield better.loss - baseline, better

        return list(choose(self._fitter.fit_each(map(plan_refit, sets))))

    def _cut_for(self, model: Candidate) -> TableSample:
        return self.table.sample(CONFIRMATION_ROWS, model, is_quick=True, marginals=self.solution.marginals)


def _raise_noise(sample: TableSample, start: Candidate) -> Candidate:
    """Put what an input explained down to noise. A descent would take many steps to raise it that far."""
    if not start.inputs:
        return start
    floor = math.log(sample.factorise(start).squared_error / 2)
    return start.with_values(log_noise=start.parameters["log_noise"].clamp_min(floor))
