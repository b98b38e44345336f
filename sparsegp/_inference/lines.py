"""The posterior of inputs that act as straight lines, with the rest of a model held still.

Each line's weight is zero, or normal with variance τ. The evidence of any set of lines then has a closed form
in G = Xᵀ K⁻¹ X and b = Xᵀ K⁻¹ y, where K is the covariance without them. Arrays have a first dimension for
the likelihood's responses.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import expit

from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Term, Trend
from sparsegp._objectives.base import to_host
from sparsegp._search.proposals.swaps import LOOK_ALIKE, NEAR_DUPLICATE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.trend import trend_of

# A chain's steps, for each line and at the least, and the arithmetic that it may cost: time, against noise.
_STEPS_PER_LINE, _FEWEST_STEPS, _MAX_WORK = 10, 300, 2**30
# The prior of log τ about its fitted value: its sd, and the offsets at which it is tried.
_SPREAD, _OFFSETS = 2, np.arange(-5, 6)


class Weights(NamedTuple):
    """The moments of the lines' weights."""

    mean: np.ndarray
    variances: np.ndarray


class Chain(NamedTuple):
    """The sets of lines that a sampler visited, with a row for each step."""

    states: np.ndarray
    conditionals: np.ndarray
    """The probability of each line, given the step's other lines."""
    shares: np.ndarray
    """Of the posterior, for each step."""
    weights: Weights
    """Over all those sets."""
    has_mixed: bool


@dataclass(frozen=True)
class Lines:
    """The inputs of the centre's trend, if it has one, and then the nominees that could have a line."""

    term: Term
    base: Candidate
    """The centre without its trend."""
    gram: np.ndarray
    pulls: np.ndarray
    misfit: np.ndarray
    """G, b and yᵀ K⁻¹ y, once an intercept is taken out."""
    n_rows: int | None
    """None if K's scale is known, as that of sites is. Otherwise it is integrated out."""
    n_chosen: int
    log_variance: float
    """The size of the centre's trend, and its log τ."""

    @classmethod
    def of(cls, around: Neighbourhood) -> Self:
        centre, own = around.centre, trend_of(around.centre)
        base, chosen = (centre, ()) if own is None else (centre.without_term(own), own.columns)
        numeric = set(around.table.space.numeric)
        term = replace(own or Trend(), columns=(*chosen, *(j for j in around.nominees if j in numeric)))
        found = []
        for likelihood, model in around.split(base):
            table = replace(around.table, likelihood=likelihood)
            sample = TableSample(table, around.sample.blocks, marginals=around.solution.marginals)
            found.append(_multiply(sample, model, term))
        products = np.stack(found)
        products = products[:, 1:, 1:] - products[:, 1:, :1] * products[:, :1, 1:] / products[:, :1, :1]
        return cls(
            term,
            base,
            products[:, :-1, :-1],
            products[:, -1, :-1],
            products[:, -1, -1],
            around.sample.n_rows if around.table.likelihood.has_free_scale else None,
            len(chosen),
            0.0 if own is None else float(centre.parameters[own.label]),
        )

    @property
    def chosen(self) -> np.ndarray:
        """Marks the centre's own lines."""
        return np.arange(len(self.term.columns)) < self.n_chosen

    def fit_alone(self) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares weight of each line by itself, and its variance."""
        variances = 1 / np.diagonal(self.gram, axis1=1, axis2=2).clip(1e-12)
        return self.pulls * variances, variances

    def condition(self, state: np.ndarray, log_variance: float) -> "_Conditional":
        return _Conditional(self, state, log_variance)

    def measure_change(self, rise: np.ndarray, misfit: np.ndarray, log_determinant: np.ndarray) -> np.ndarray:
        """The log Bayes factor of a change that adds these to yᵀ K⁻¹ y and to log |K|."""
        misfit = misfit.reshape(-1, *[1] * (rise.ndim - 1))
        fall = rise if self.n_rows is None else self.n_rows * np.log((1 + rise / misfit).clip(1e-12))
        temper = 1 - 1 / len(rise) or 1.0  # As in the likelihood of several classes.
        return np.asarray(-temper * (fall + log_determinant).sum(axis=0) / 2)


def _multiply(sample: TableSample, model: Candidate, term: Term) -> np.ndarray:
    """The products in K⁻¹ among a column of ones, the lines and the working response."""
    bases = sample.lines(term) if term.columns else sample.inputs(())
    responses = (sample.target.values[rows] for rows in sample.chunks)
    wholes = [torch.cat([torch.ones_like(y), X, y], dim=-1) for X, y in zip(bases, responses, strict=True)]
    parts = [(whole.mT @ solved).sum(dim=0) for _, whole, solved in sample.factorise(model).solve(wholes)]
    return to_host(torch.stack(parts).sum(dim=0))


class _Conditional:
    """The posterior given one set of lines, and the log Bayes factor of each set that is one move away."""

    def __init__(self, lines: Lines, state: np.ndarray, log_variance: float) -> None:
        self._lines, self.inside, self._variance = lines, np.flatnonzero(state), math.exp(log_variance)
        self._rows = lines.gram[:, self.inside]
        precision = self._rows[..., self.inside] + np.eye(len(self.inside)) / self._variance
        self._inverse, pulls = np.linalg.inv(precision), lines.pulls[:, self.inside]
        self.mean = (self._inverse @ pulls[..., None])[..., 0]
        self._misfit = np.maximum(lines.misfit - (pulls * self.mean).sum(axis=1), 1e-14 * lines.misfit)

    @property
    def variances(self) -> np.ndarray:
        own, n_rows = np.diagonal(self._inverse, axis1=1, axis2=2), self._lines.n_rows
        return own if n_rows is None else own * self._misfit[:, None] / n_rows

    def weigh_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """For switching each line in or out, and for swapping each one inside (rows) for each line."""
        lines, variance, follow = self._lines, self._variance, self._inverse @ self._rows
        own = np.diagonal(self._inverse, axis1=1, axis2=2).clip(1e-300)
        spare = np.diagonal(lines.gram, axis1=1, axis2=2) - (self._rows * follow).sum(axis=1)
        precisions = spare.clip(0) + 1 / variance
        pulls = lines.pulls - (self.mean[:, None] @ self._rows)[:, 0]
        flips = lines.measure_change(-(pulls**2) / precisions, self._misfit, np.log(variance * precisions))
        flips[self.inside] = lines.measure_change(self.mean**2 / own, self._misfit, np.log(own / variance))
        mean, own = self.mean[..., None], own[..., None]
        precisions, pulls = precisions[:, None] + follow**2 / own, pulls[:, None] + follow * mean / own
        rises = mean**2 / own - pulls**2 / precisions
        return flips, lines.measure_change(rises, self._misfit, np.log(own * precisions))

    def weigh_variances(self, log_variances: np.ndarray) -> np.ndarray:
        """The log evidence of this set at each log τ, up to a constant."""
        lines, variances = self._lines, np.exp(log_variances)[:, None]
        values, vectors = np.linalg.eigh(self._rows[..., self.inside])
        growth = 1 + variances * values[:, None].clip(0)
        explained = (variances * (lines.pulls[:, None, self.inside] @ vectors) ** 2 / growth).sum(axis=-1)
        return lines.measure_change(-explained, lines.misfit, np.log(growth).sum(axis=-1))


def fit_centre(lines: Lines) -> Weights:
    """The weights in the centre itself."""
    return _pool(lines, [lines.condition(lines.chosen, lines.log_variance)], np.ones(1))


def measure_line_doubt(lines: Lines, chain: Chain) -> np.ndarray:
    """What the other sets of lines add to the mean squared errors of the centre's weights."""
    centre, whole = fit_centre(lines), chain.weights
    return np.asarray(whole.variances + (whole.mean - centre.mean) ** 2 - centre.variances)


def sample_lines(lines: Lines, around: Neighbourhood) -> Chain:
    """Sample the sets of lines, by a chain in continuous time that makes a move at every step.

    A move's rate is its Metropolis probability, so a step's share is the inverse of its total rate.
    """
    count, size = len(lines.term.columns), len(lines.gram) * max(lines.n_chosen, 1) ** 2
    wanted = _FEWEST_STEPS + _STEPS_PER_LINE * count
    n_steps = max(1, min(wanted, _MAX_WORK // (size * count)))
    steps = _walk(lines, around)
    found, states, conditionals, times = zip(*(next(steps) for _ in range(n_steps)), strict=True)
    shares = np.array(times) / sum(times)
    return Chain(
        np.array(states), np.array(conditionals), shares, _pool(lines, found, shares), n_steps == wanted
    )


def _walk(
    lines: Lines, around: Neighbourhood
) -> Iterator[tuple[_Conditional, np.ndarray, np.ndarray, float]]:
    """Yield each step's posterior, its lines, their conditional probabilities and the time spent there."""
    columns, rule, random = list(lines.term.columns), around.rule, np.random.default_rng(0)
    others = {*lines.base.inputs, *around.forced}
    is_free = np.array([j not in others for j in columns])
    # The prior's log density, by the number of free lines. The first line of all pays for the trend.
    priors = np.cumsum([0, *(-rule.step_price(len(others) + k) / 2 for k in range(len(columns) + 1))])
    priors[0] += rule.term_price(lines.term) / 2 * is_free[: lines.n_chosen].all()
    likeness = to_host(around.correlate(columns, columns).abs())
    is_alike = (likeness >= LOOK_ALIKE) & is_free & is_free[:, None]
    dilutions = _dilute(likeness, lines.chosen)
    # A line with many look-alikes must not hold the chain.
    degrees = np.sqrt((is_alike.sum(axis=0) - 1).clip(1))
    swap_rates = is_alike / degrees / degrees[:, None]

    @lru_cache  # The chain keeps coming back to its likeliest sets.
    def weigh(marks: bytes, log_variance: float) -> tuple[_Conditional, np.ndarray, np.ndarray]:
        """The posterior, each line's chance given the others, and the running sum of the moves' rates."""
        state = np.frombuffer(marks, bool)
        here, k = lines.condition(state, log_variance), int((state & is_free).sum())
        flips, swaps = here.weigh_moves()
        shared = dilutions @ state
        flips += np.where(state, -shared, shared)
        swaps += shared - dilutions[here.inside] - shared[here.inside, None]
        flips = np.where(is_free, flips + np.where(state, priors[k - 1], priors[k + 1]) - priors[k], -np.inf)
        swaps = np.exp(swaps.clip(max=0)) * swap_rates[here.inside] * ~state
        rates = np.concatenate([np.exp(flips.clip(max=0)), swaps.ravel(), [0.5]]).cumsum()
        return here, expit(np.where(state, -flips, flips)), rates

    grid, state, log_variance = lines.log_variance + _OFFSETS, lines.chosen, lines.log_variance
    while True:
        here, conditionals, rates = weigh(state.tobytes(), log_variance)
        yield here, state, conditionals, 1 / rates[-1]

        move, state = int(rates.searchsorted(random.random() * rates[-1], side="right")), state.copy()
        if move < len(state):
            state[move] = ~state[move]
        elif move < len(rates) - 1:
            old, new = divmod(move - len(state), len(state))
            state[[here.inside[old], new]] = False, True
        else:
            evidence = here.weigh_variances(grid) - (_OFFSETS / _SPREAD) ** 2 / 2
            log_variance = grid[(evidence + random.gumbel(size=len(grid))).argmax()]


def _dilute(likeness: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """What each pair of lines adds to the log prior. This is George's (2010) dilution, for near duplicates.

    A second copy costs next to nothing in the evidence, so many copies would together outweigh one. Those
    that the centre needs side by side, as it may the channels of a spectrum, are left alone.
    """
    is_near = likeness >= NEAR_DUPLICATE
    is_single = is_near[:, chosen].sum(axis=1) < 2
    is_diluted = is_near & is_single & is_single[:, None] & ~np.eye(len(chosen), dtype=bool)
    return np.asarray(is_diluted * np.log((1 - likeness**2).clip(1e-4)) / 2)


def _pool(lines: Lines, found: Sequence[_Conditional], shares: np.ndarray) -> Weights:
    mean, squares = np.zeros((2, *lines.pulls.shape))
    for own, share in zip(found, shares, strict=True):
        mean[:, own.inside] += share * own.mean
        squares[:, own.inside] += share * (own.variances + own.mean**2)
    return Weights(mean, squares - mean**2)
