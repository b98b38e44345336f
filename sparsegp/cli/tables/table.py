"""A table's cells before they are interpreted, and how its columns are named."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from sparsegp._checks.words import listed, shortened

TEXT = pd.StringDtype("pyarrow")
UNNAMED = "Unnamed: "  # Starts the name of a column whose header cell is empty, as it does in pandas.

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff]")


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file. ``None`` means that it is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None  # A line number, or 0 for no header.
    sheet: str | None = None  # Of a workbook, or a file in a zip archive.
    max_megabytes: float = 1000


@dataclass
class RawTable:
    """Named columns of text (or of floats, from a typed file), indexed by line number in the file."""

    cells: pd.DataFrame
    has_header: bool = True
    decimal: str | None = None
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)  # The columns that the file declares nominal.

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, wanted: str) -> str:
        """The column a user means: by name, by number from 1, or as ``first`` or ``last``."""
        if (name := match_name(wanted, self.names)) is not None:
            return name
        positions = {str(number): name for number, name in enumerate(self.names, 1)}
        positions |= {"first": self.names[0], "last": self.names[-1]}
        if wanted.lower() in positions:
            return positions[wanted.lower()]
        if not self.has_header:
            raise ValueError(
                f"no column {wanted!r}: the table has no header, so give a number from 1 to "
                f"{len(self.names)} or 'last', or the header's line with --header"
            )
        close = difflib.get_close_matches(wanted, self.names, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"no column {wanted!r}{hint}; the columns are {listed(self.names, 30)}")

    def find_all(self, wanted: Iterable[str]) -> list[str]:
        """Like `find`, for values that may each list several columns with commas between them."""
        found = []
        for value in wanted:
            parts = [value] if match_name(value, self.names) else value.split(",")
            found += [self.find(part.strip()) for part in parts]
        return list(dict.fromkeys(found))

    def text(self, name: str) -> pd.Series:
        """A column as tidy text, in which 3 and 3.0 are one label."""
        column = self.cells[name].astype(TEXT).fillna("")
        labels = {cell: re.sub(r"^(-?\d+)\.0$", r"\1", tidy(cell)) for cell in column.unique()}
        return column.map(labels).astype(TEXT)

    def describe_first(self, name: str, where: pd.Series) -> str:
        """The place and content of a column's first cell at which ``where`` holds."""
        line = where.idxmax()
        return f"line {line}, column {name!r}: {shortened(str(self.cells.at[line, name]))!r}"


def tidy(text: str) -> str:
    """Text as it looks: one form of each accent, single spaces and no control codes."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def match_name(wanted: str, names: Sequence[str]) -> str | None:
    """The name equal to ``wanted``, or else the only one that differs just in letter case and spacing."""
    if tidy(wanted) in names:
        return tidy(wanted)
    matches = [name for name in names if _loose(name) == _loose(wanted)]
    if len(matches) > 1:
        raise ValueError(f"{wanted!r} could mean {listed(matches)}; spell it exactly")
    return matches[0] if matches else None


def _loose(name: str) -> str:
    return re.sub(r"[ _]", "", tidy(name).casefold())
