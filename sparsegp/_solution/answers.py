"""Probabilities, sets, pairs and covariates in words, for the summary, the command and the report."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from sparsegp._checks.words import number, some

LEVEL = 0.95
_MAX_SETS, _MAX_NAMED, _MAX_PARTNERS, _NEAR_MISSES, _MAX_COEFFICIENTS = 4, 6, 3, 3, 4
_INTERACTION = "in an interaction"


def format_probability(value: float) -> str:
    """To two places, and never as certain, since it is an approximation."""
    if math.isnan(value):
        return ""
    return {"0.00": "<0.01", "1.00": ">0.99"}.get(text := f"{value:.2f}", text)


@dataclass(frozen=True, eq=False)
class Answers:
    """The estimator's `importance`, `credible_sets` at `LEVEL` and `interactions`, and its covariates."""

    table: pd.DataFrame
    sets: list[tuple[str, ...]]
    pairs: pd.DataFrame
    adjusted: list[str]
    included: list[str]
    coefficients: pd.DataFrame | None
    """Of the covariates alone, unless each class has its own."""

    @cached_property
    def inputs(self) -> pd.DataFrame:
        """The rows of ``table`` that are no covariates, the most important first."""
        return self.table.drop(self.adjusted).sort_values("importance", ascending=False, kind="stable")

    @cached_property
    def chosen(self) -> pd.DataFrame:
        return self.inputs[self.inputs["selected"]]

    def describe_role(self, name: str) -> str:
        """How a selected input acts, with its partners."""
        role = self.table.at[name, "acts"]
        partners = [b if a == name else a for a, b in self.pairs.index if name in (a, b)]
        if partners and not re.search(r"in a direction(?! \()", role):  # Its formula names those.
            whole = role if _INTERACTION in role else f"{role} and {_INTERACTION}"
            role = whole.replace(_INTERACTION, f"{_INTERACTION} with {some(partners, _MAX_PARTNERS)}")
        return str(role + " (doubtful)" * bool(self.table.at[name, "doubtful"]))

    def describe_look_alikes(self, names: pd.Index) -> list[str]:
        """The sets of several inputs, and any substitutes for these selected ``names``."""
        remarks = {
            name: f"{' or '.join(others)} would serve as well as {name}."
            for name, others in self.table.loc[names, "substitutes"].items()
            if others
        }
        sets, found = [own for own in self.sets if len(own) > 1], []
        for own in sets[:_MAX_SETS]:
            sentence = f"One of these matters, with {LEVEL:.0%} probability: {some(own, _MAX_NAMED)}."
            found.append(" ".join([sentence, *(remarks.pop(name) for name in own if name in remarks)]))
        more = [f"There are {len(sets) - _MAX_SETS} more such sets."] * (len(sets) > _MAX_SETS)
        return [*found, *more, *remarks.values()]

    def describe_near_misses(self) -> list[str]:
        rejected = self.inputs[self.inputs["shortfall"] < math.inf].sort_values("shortfall", kind="stable")
        near = rejected["probability"].nlargest(_NEAR_MISSES)
        listing = ", ".join(f"{name} ({format_probability(value)})" for name, value in near.items())
        return [f"The likeliest of the rest: {listing}."] * bool(listing)

    def describe_false_share(self) -> list[str]:
        """Of the selected inputs that the search was free to reject."""
        if math.isnan(share := (1 - self.chosen["probability"].drop(self.included, errors="ignore")).mean()):
            return []
        words = "under 1%" if share < 0.01 else f"{share:.0%}"
        return [f"The expected share of false inputs among those selected is {words}."]

    def describe_covariates(self) -> list[str]:
        if self.coefficients is None:
            return [f"Adjusted for {some(self.adjusted, _MAX_NAMED)}."] * bool(self.adjusted)
        effects = [
            f"{row.Index} {number(row.estimate)} ({number(row.lower)} to {number(row.upper)})"
            for row in self.coefficients.itertuples()
        ]
        return [f"Adjusted for, with {LEVEL:.0%} intervals: {some(effects, _MAX_COEFFICIENTS)}."]
