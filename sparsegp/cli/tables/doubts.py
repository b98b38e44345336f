"""The notes on a table that bear on trust in a fit, as against the routine ones."""

from collections.abc import Collection, Iterable
from typing import Self

from sparsegp._checks.words import listed


class Doubt(str):
    """A note that the findings repeat as a caution."""

    __slots__ = ()


class Bookkeeping(Doubt):
    """A note on an input that is probably no measurement."""

    column: str
    kind: str

    @classmethod
    def on(cls, column: str, kind: str) -> Self:
        note = cls(f"column {column!r} looks like {kind}, but was kept as an input (--drop leaves it out)")
        note.column, note.kind = column, kind
        return note


def doubts(notes: Iterable[str], selected: Collection[str]) -> list[str]:
    """As sentences, the gravest first. Counters that were not selected share one."""
    grave, others, idle = [], [], dict[str, list[str]]()
    for note in notes:
        if isinstance(note, Bookkeeping) and note.column in selected:
            grave.append(
                f"{note.column!r} was selected, but looks like {note.kind}. It may stand for drift, or for "
                "how the table was sorted, and then says little of new rows (--drop leaves it out)."
            )
        elif isinstance(note, Bookkeeping):
            idle.setdefault(note.kind, []).append(note.column)
        elif isinstance(note, Doubt):
            others.append(f"{note[0].upper()}{note[1:]}.")
    unused = [f"Not selected, and probably just {kind}: {listed(names)}." for kind, names in idle.items()]
    return grave + others + unused
