"""The default selection rule: 2 L plus a price for everything that the search was free to choose."""

import math
from dataclasses import dataclass, field

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Jump, Levels, Term

AKAIKE_PRICE = 2.0
"""What an idle parameter is charged outside the rule. More gives shorter formulas and larger errors."""
WORTHWHILE = 0.004
"""In 2 L for each row, the least gain for which many rows take a model that is harder to read, or slower."""
TEMPERATURE = 1.5
"""Scales and directions are fitted and not integrated, so luck gains more than the rule charges for. Wherever
models are weighed, their log odds are divided by this. It trades false certainty against needless doubt."""
# Prices are in units of 2 L. Each trades false inputs, if lower, against missed ones, if higher.
_ANY_SIGNAL = 4.0
_AXIS, _DENSE_ENTRY = 4.5, 3.25
# For each of a column's further parameters, its blend and its weights: about what one gains by chance.
_EXTRA = 1.0
# Above this many rows an entry's price grows as log N, as in the BIC. Below, the first row of a dense S costs
# up to the discount less, which finds more of a small table's weak inputs. Without a limit, a long row would
# beat a trend by fitting noise.
_ROWS_AT_BASE_PRICE = 500
_FEW_ROWS_DISCOUNT, _MAX_DISCOUNT = 1.5, 10.0
CURVE_PRICE = 6.0
"""Of letting the noise vary with an input, apart from that input's choice."""
# With enough rows any real noise is uneven. This asks that the variance change about fourfold over the input.
_CURVE_PRICE_PER_ROW = 0.06


def price_curve(n_candidates: int, n_rows: int) -> float:
    """Of letting the noise vary with one more input."""
    return CURVE_PRICE + 2 * math.log(n_candidates) + _CURVE_PRICE_PER_ROW * n_rows


def expect_gain(score: float) -> float:
    """The most that a variance component can gain in 2 L from a normal score z, given z²."""
    return score - 1 - math.log(score) if score > 1 else 0.0


@dataclass(frozen=True)
class Rule:
    """Lower is better. ``n_candidates`` is the number of inputs that could be selected."""

    n_rows: int
    n_candidates: int
    dispersion: float = 1.0
    """How much heavy tails inflate a likelihood ratio, as `Likelihood.dispersion` finds it."""
    given: frozenset[int] = frozenset()
    """The inputs that every model must have, so that none pays for their choice."""
    _scores: dict[Candidate, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __call__(self, model: Candidate) -> float:
        if model not in self._scores:  # The search sorts its leaders at every step.
            self._scores[model] = 2 * model.loss + self.price(model)
        return self._scores[model]

    def price(self, model: Candidate, more_columns: int = 0) -> float:
        """The price of ``model``, or of one with more or fewer columns. Before a fit, a lower bound."""
        k = len(model.columns) + more_columns
        price = (
            self._kernel_price(model, k) + k * len(model.by_column) * _EXTRA * self.dispersion
            if k > 0
            else 0.0
        )
        for term in model.terms:
            # L already integrates over a term's coefficients, so they cost nothing but their choice.
            price += self.term_price(term)
            price += 0 if isinstance(term, Levels) else self.choice_price(model, term.columns)
        n_levels = sum(len(term.columns) for term in model.levels)
        # Each edge of a jump could have stood at any row.
        n_edges = sum(len(term.columns) for term in model.levels if isinstance(term, Jump))
        price += 2 * math.log(self.n_rows) * self.dispersion * n_edges
        return price + self.size_price(n_levels) + 2 * (self.dispersion - 1) * n_levels

    def term_price(self, term: Term) -> float:
        """Of having ``term`` at all, apart from the choice of its inputs."""
        return term.price + _ANY_SIGNAL * len(term.bounds)

    def size_price(self, k: int) -> float:
        """2 log C(p, k), as in the extended BIC, except that no variable's share is negative."""
        return sum(map(self.step_price, range(k)))

    def step_price(self, k: int) -> float:
        """The share in `size_price` of the input that joins ``k`` others."""
        return 2 * math.log(max(1.0, (self.n_candidates - k) / (k + 1)))

    def choice_price(self, model: Candidate, columns: tuple[int, ...]) -> float:
        """2 log C(p, k), so that all the inputs cost as little as none. The kernel's own are not counted."""
        known = self.given.union(model.columns)
        k = len(set(columns) - known)
        p = max(self.n_candidates - len(known), k)  # An exact twin is no candidate, but may be weighed.
        return 2 * (math.lgamma(p + 1) - math.lgamma(k + 1) - math.lgamma(p - k + 1))

    def _kernel_price(self, model: Candidate, k: int) -> float:
        price = _ANY_SIGNAL + self.size_price(k - len(self.given.intersection(model.columns)))
        growth = math.log(self.n_rows / _ROWS_AT_BASE_PRICE)
        if model.axis_aligned:
            return price + k * (_AXIS + 2 * (self.dispersion - 1) + max(growth, 0.0))
        for row in range(min(model.rank, k, len(model.columns))):
            per_entry = _DENSE_ENTRY + max(growth, 0.0)
            if model.information is not None:
                # The prior's density adds 1 to the Occam factor.
                occam = model.occam_factors[row] / (len(model.columns) - row)
                per_entry = max(per_entry, occam + 1)
            if row == 0 and k > 1:
                price += min(k * _FEW_ROWS_DISCOUNT, _MAX_DISCOUNT) * min(max(growth, -1.0), 0.0)
            # Rotations leave the distance as it is, so each row has one free entry fewer than the last.
            # A direction can be turned until it sets a few odd rows apart, so heavy tails raise its price.
            price += (k - row) * per_entry * self.dispersion
        return price

    def refinement_price(self, n_values: int, share: float) -> float:
        """Of further values for inputs that are already chosen, on this ``share`` of the rows that fit them.

        Each pays in full for what it gains by chance, and the rest of its price is spread over all the rows.
        """
        return n_values * (_EXTRA * self.dispersion + (_DENSE_ENTRY - _EXTRA) * share)

    def column_price(self, model: Candidate, more_columns: int = 0) -> float:
        """What the last column costs, in a model with ``more_columns`` more than this one."""
        return self.price(model, more_columns) - self.price(model, more_columns - 1)
