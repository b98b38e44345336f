"""Telling the summary rows at the foot of a table from rows of data.

A label such as "Max" only raises the question, since a specimen may have that name. The numbers answer it.
"""

import math

import numpy as np

from sparsegp._checks.words import listed, shortened

from .aggregates import MEAN, TOTAL, UNCHECKED, Aggregate
from .cells import is_value
from .doubts import Doubt
from .foot import Claim, Foot, Row
from .table import Table, tidy

_MAX_CHANCE = 0.15  # Of ties with the rows above. Two columns of three rows pass; one column never does.
_CHANCE_OF_A_HINT = 0.25  # One is not enough, and two are.
_MIN_ROWS_TO_ADD_UP = 5  # With fewer, data such as 1, 2, 3, 6 adds up by chance.


def summary_lines(table: Table) -> list[int]:
    """The lines of ``table`` that summarise the rows above them. Notes name them, and the rows in doubt."""
    if len(table.cells) < 2:
        return []
    foot = Foot(table)
    suspects = [row for row in foot.rows if row.aggregates or row.line >= foot.start or row is foot.rows[-1]]
    # The data ends where the most rows below agree with it, and in a tie as late as possible.
    with np.errstate(all="ignore"):  # Huge values overflow, and then agree with nothing.
        found = max((_agreeing(foot, row.line, suspects) for row in reversed(suspects)), key=len)
    end = min(found, default=math.inf)

    # A weighted mean or a stale total agrees with nothing, but its place gives it away.
    for row in reversed(suspects):
        is_beside = row.line > end or (UNCHECKED in row.aggregates and row.line + 1 in found)
        is_placed = row.line >= foot.start and (is_beside or row.is_misfit or row.is_apart)
        if is_placed and not row.is_namesake and _could_summarise(foot, row):
            found.add(row.line)
    if found:  # Their headings go with them.
        found |= {r.line for r in foot.rows if r.line >= foot.start and r.is_apart and not _has_values(r)}
    table.notes += _notes(table, foot, found)
    return sorted(found)


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _notes(table: Table, foot: Foot, found: set[int]) -> list[str]:
    notes, following = [], []
    for row in foot.rows:
        if row.line in found:
            content = shortened(tidy(" ".join(map(str, table.cells.loc[row.line].dropna()))))
            notes.append(f"skipped line {row.line}, below the data, as a summary of it: {content!r}")
        elif row.aggregates and row.line >= foot.start:
            notes.append(
                Doubt(
                    f"kept line {row.line} as data: it is labelled {shortened(row.label)!r}, but its "
                    "numbers do not show it to be a summary of the rows above (delete the line if it is one)"
                )
            )
        elif row.line > min(found, default=math.inf) and _has_values(row):
            following.append(row.line)
    if following:
        notes.append(Doubt(f"kept line {listed(following)} as data, though a summary row comes before"))
    return notes


def _agreeing(foot: Foot, end: int, suspects: list[Row]) -> set[int]:
    """The lines from ``end`` on whose numbers summarise the rows before it."""
    chances = [(row, _chance(foot, row, foot.before(end))) for row in suspects if row.line >= end]
    found = [(row, chance) for row, chance in chances if chance is not None]
    # A maximum alone may be a tie, so it needs the support of its place or of other rows.
    last = [(row, chance) for row, chance in found if row.line >= foot.start and not row.is_replicate]
    is_sure = (
        any(chance == 0 for _, chance in found)
        or any(row.is_apart or row.is_misfit for row, _ in last)
        or math.prod(chance for row, chance in last if not row.has_category) < _MAX_CHANCE
    )
    return {row.line for row, _ in found} if is_sure else set()


def _chance(foot: Foot, row: Row, above: np.ndarray) -> float | None:
    """How likely a row of data is to agree so well with the rows ``above``. None if it disagrees."""
    if not row.aggregates:
        return 0 if _is_unlabelled_summary(foot, row, above) else None
    groups = foot.groups(row) if TOTAL in row.aggregates or MEAN in row.aggregates else []
    for rows in (above, *(above & group for group in groups)):
        claims = list(foot.claims(row, rows))
        chances = [_agreement(aggregate, claims, row) for aggregate in row.aggregates]
        if known := [chance for chance in chances if chance is not None]:
            return min(known)
    return None


def _agreement(aggregate: Aggregate, claims: list[Claim], row: Row) -> float | None:
    equal = [claim for claim in claims if _equals(aggregate, claim)]
    if aggregate is TOTAL:  # Columns that cannot be added up often have means or ratios instead.
        totals = [claim for claim in claims if _is_total(claim, slack=0.001)]
        is_far = any(abs(value) > 2 * np.abs(above).max() for above, value, _ in totals)
        if is_far or (totals and len(totals) + sum(_equals(MEAN, c) for c in claims) > len(claims) / 2):
            return 0
    is_precise = len(equal) > 2 or any(claim.step < claim.above.std() / 2 for claim in equal)
    if aggregate.is_distinctive and is_precise and len(equal) > len(claims) / 2:
        return 0 if len(equal) > 1 or not row.has_category else _CHANCE_OF_A_HINT
    if len(equal) == len(claims) > 0:
        ties = [max(np.mean(above == value), 1 / len(above)) for above, value, _ in claims]
        return max(math.prod(ties), _CHANCE_OF_A_HINT if len(ties) == 1 else 1e-9)
    return None


def _is_unlabelled_summary(foot: Foot, row: Row, above: np.ndarray) -> bool:
    """Without a known label, only exact sums or means in several columns will do."""
    is_odd = row.is_apart or row.is_misfit
    is_total, is_mean, n_claims = is_odd or above.sum() >= _MIN_ROWS_TO_ADD_UP, is_odd, 0
    for claim in foot.claims(row, above):
        is_total = is_total and _is_total(claim, slack=1e-12)
        is_mean = is_mean and _equals(MEAN, claim) and claim.step < claim.above.std() / 10
        if not (is_total or is_mean):
            return False
        n_claims += 1
    return n_claims > 1


def _could_summarise(foot: Foot, row: Row) -> bool:
    """Whether the numbers leave room for the label to be true."""
    claims = list(foot.claims(row, foot.before(foot.start)))
    return any(
        sum(aggregate.is_possible(above, value) for above, value, _ in claims) > len(claims) / 2
        or (not claims and row.is_misfit)
        for aggregate in row.aggregates
    )


def _equals(aggregate: Aggregate, claim: Claim) -> bool:
    above, value, step = claim
    # The summary may have been computed before the cells were rounded.
    slack = 0.005 * above.std() if aggregate.is_distinctive else 0
    return any(abs(value - true) <= 0.51 * step + slack for true in aggregate.values(above))


def _is_total(claim: Claim, slack: float) -> bool:
    above, value, step = claim
    is_close = abs(value - above.sum()) <= 0.51 * step + slack * abs(value)
    return bool(is_close and not above.min() <= value <= above.max())
