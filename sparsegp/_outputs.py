"""Putting together the answers of several outputs, each of which has an estimator of its own."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from sparsegp._checks.words import counted, number, some
from sparsegp._solution.answers import format_probability
from sparsegp._solution.solution import Solution
from sparsegp._solution.summary import LEGEND, MAX_LISTED, Findings, cautions, remarks

Method = TypeVar("Method", bound=Callable[..., Any])

_MAX_NAMED = 5


def for_outputs(combine: Callable[[dict[str, Any]], Any]) -> Callable[[Method], Method]:
    """Make a method ask each of any ``estimators_``, and ``combine`` their answers, which come by name."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def run(self: Any, *arguments: Any, **options: Any) -> Any:
            if not hasattr(self, "estimators_"):
                return method(self, *arguments, **options)
            answers = {}
            for name, own in zip(self.output_names_, self.estimators_, strict=True):
                answers[name] = method(own.set_params(predictor=self.predictor), *arguments, **options)
                own._fitted.forget_posteriors(among=len(self.estimators_))
            return combine(answers)

        return cast(Method, run)

    return decorate


def as_columns(answers: dict[str, Any]) -> Any:
    """Arrays along a further last axis. Of tuples, each member is stacked."""
    if not isinstance(first := next(iter(answers.values())), tuple):
        return np.stack(list(answers.values()), axis=-1)
    members = (np.stack(own, axis=-1) for own in zip(*answers.values(), strict=True))
    return getattr(first, "_make", tuple)(members)


def in_any(answers: dict[str, np.ndarray]) -> np.ndarray:
    return np.asarray(np.any(list(answers.values()), axis=0))


def as_one_table(answers: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Indexed by output first."""
    return pd.concat(answers, names=["output"])


def as_one_list(answers: dict[str, list[str]]) -> list[str]:
    return [f"{name}: {text}" for name, texts in answers.items() for text in texts]


def merge_sets(answers: dict[str, list[tuple[str, ...]]]) -> list[tuple[str, ...]]:
    """The shortest sets that do not overlap."""
    found: list[tuple[str, ...]] = []
    for own in sorted((own for sets in answers.values() for own in sets), key=len):
        if not any(set(own) & set(other) for other in found):
            found.append(own)
    return found


def merge_importances(answers: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """What each input is to the outputs together."""
    by_input = as_one_table(answers).groupby("variable", sort=False)
    selected = pd.DataFrame({name: own["selected"] for name, own in answers.items()})
    is_sure = pd.concat([own["selected"] & ~own["doubtful"] for own in answers.values()], axis=1).any(axis=1)

    def name_outputs(marks: pd.Series) -> str:
        names = "all outputs" if marks.all() else some(list(marks.index[marks]), _MAX_NAMED)
        return f"on {names}" if marks.any() else ""

    columns = {
        "selected": (in_some := selected.any(axis=1)),
        "importance": by_input["importance"].sum(min_count=1),
        "shortfall": by_input["shortfall"].min().mask(in_some),
        "substitutes": by_input["substitutes"].agg(lambda own: tuple(dict.fromkeys(sum(own, ())))),
        "acts": selected.apply(name_outputs, axis=1),
        "doubtful": in_some & ~is_sure,
        # The outputs' doubts are far from independent, so they do not add up.
        "probability": by_input["probability"].max(),
    }
    return pd.DataFrame(columns)


def describe_outputs(solutions: dict[str, Solution], table: pd.DataFrame, n_rows: int) -> Findings:
    """The summary of several outputs, given their merged importances."""
    names, adjusted = table.index, table.index[next(iter(solutions.values())).adjusted]
    chosen = table[table["selected"]].drop(adjusted).sort_values("importance", ascending=False, kind="stable")
    headline = (
        f"{len(chosen)} of {counted(len(table) - len(adjusted), 'input')} selected for {len(solutions)} "
        f"outputs from {n_rows:,} rows"
    )
    rows = [
        (row.Index, format_probability(row.probability), f"{row.importance:.1f}", row.acts)
        for row in chosen.iloc[:MAX_LISTED].itertuples()
    ]
    if len(chosen) > MAX_LISTED:
        rows.append((f"and {len(chosen) - MAX_LISTED:,} more", "", "", "see importance()"))
    lines = []
    for name, own in list(solutions.items())[:MAX_LISTED]:
        inputs = some([names[j] for j in own.selected if j not in own.adjusted], _MAX_NAMED)
        lines.append(f"{name}: {inputs or 'no effect was found'} ({own.likelihood_name}{_state_error(own)})")
    lines += [f"and {len(solutions) - MAX_LISTED:,} more outputs"] * (len(solutions) > MAX_LISTED)
    notes = [f"Adjusted for {some(list(adjusted), _MAX_NAMED)}."] * bool(len(adjusted))
    notes += gather({name: remarks(own) for name, own in solutions.items()})
    notes += [
        LEGEND,
        "importance_by_output() has the whole table, and estimators_ has each output's fit.",
    ]
    warnings = gather({name: cautions(own) for name, own in solutions.items()})
    return Findings(headline, [], warnings, rows, lines, [], notes)


def gather(texts: dict[str, list[str]]) -> list[str]:
    """Each text once, after the outputs that have it unless all do."""
    owners: dict[str, list[str]] = {}
    for name, own in texts.items():
        for text in own:
            owners.setdefault(text, []).append(name)
    found = [
        text if len(names) == len(texts) else f"For {some(names, _MAX_NAMED)}: {text}"
        for text, names in owners.items()
    ]
    more = f"There are {len(found) - MAX_LISTED:,} more, in the outputs' own summaries."
    return found[:MAX_LISTED] + [more] * (len(found) > MAX_LISTED)


def _state_error(solution: Solution) -> str:
    calibration, target = solution.likelihood.calibration, solution.target
    if calibration.error is None or not solution.used:
        return ""
    error = target.scale * (calibration.whole_error or calibration.error)
    spread = target.scale * (calibration.whole_spread or float(target.y.std(correction=0)))
    return f", leave-one-out error {number(error)} against {number(spread)} for the mean"
