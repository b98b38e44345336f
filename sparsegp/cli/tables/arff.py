"""Weka's ARFF format."""

import re
from itertools import starmap

import arff
import pandas as pd

from sparsegp._checks.words import counted, listed
from sparsegp._data.dates import settle_centuries

from .layout import unique_names
from .limits import check_shape
from .table import TEXT, RawTable, ReadOptions

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_COMMENT = re.compile(rf"({_QUOTED})|(?:^|\s)%.*")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_WEIGHT = re.compile(r",\s*\{[\d.]+\}$")
_JAVA_DATE_FIELDS = {
    **{"yyyy": "%Y", "yyy": "%Y", "yy": "%y", "y": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"},
    **{"dd": "%d", "d": "%d", "EEEE": "%A", "EEE": "%a", "HH": "%H", "H": "%H", "hh": "%I", "h": "%I"},
    **{"a": "%p", "mm": "%M", "m": "%M", "ss": "%S", "s": "%S", "SSS": "%f"},
}


def is_arff(data: bytes) -> bool:
    """Whether UTF-8 text has ARFF's declarations. A stray line above them must not make it pass for CSV."""
    return bool(re.search(rb"(?im)(?:^|\r)[ \t]*@attribute[ \t]+\S", data[: 1 << 20]))


def read_arff(data: bytes, options: ReadOptions, notes: list[str]) -> RawTable:
    """The declared columns by line number, with an empty cell for each ``?``."""
    lines = [_COMMENT.sub(r"\1", line.decode()).strip(" \t\0\x1a") for line in data.splitlines()]
    start = next((number for number, line in enumerate(lines, 1) if line.lower() == "@data"), None)
    if start is None:
        raise ValueError("the ARFF file has no @data line")
    attributes = [declared for line in lines[:start] if (declared := _ATTRIBUTE.fullmatch(line))]
    rows = {number: line for number, line in enumerate(lines, 1) if line and number > start}
    check_shape(len(rows), len(attributes), options)
    try:
        values = arff.load(["@relation -", *starmap(_simplify, enumerate(lines))])["data"]
    except arff.ArffException as error:
        error.line -= 1
        raise ValueError(f"the ARFF file cannot be read: {error}") from error
    names = unique_names([declared[1].strip("'\"") for declared in attributes], notes)
    table = RawTable(pd.DataFrame(values, list(rows), names, TEXT).fillna(""), decimal=".", notes=notes)
    sparse = [number for number, line in rows.items() if line.startswith("{")]
    for name, (_, kind) in zip(names, map(re.Match.groups, attributes), strict=True):
        if kind.startswith("{"):
            table.categorical.append(name)
        elif kind.lower().startswith(("string", "date")):  # What a sparse row leaves out arrives as 0.
            table.cells.loc[sparse, name] = table.cells.loc[sparse, name].replace("0", "")
        if dated := re.fullmatch(r"""date\s+(['"]?)(.+)\1""", kind, re.IGNORECASE):
            table.cells[name] = _iso_dates(table.cells[name], dated[2])
    if weighted := [number for number, line in rows.items() if _WEIGHT.search(line)]:
        notes.append(f"ignored the weight of {counted(len(weighted), 'row')}: line {listed(weighted, 5)}")
    return table


def _simplify(number: int, line: str) -> str:
    """A line as the library takes it, which knows no dates or weights, and cuts 2.5 to an integer."""
    if declared := _ATTRIBUTE.fullmatch(line):
        kind = re.sub(r"(?i)^(numeric|real|integer|date)\b.*", "string", declared[2])
        return f"@attribute {number} {kind}"
    if line.lower().startswith("@relation"):
        return ""
    if line.startswith("{") or "," in re.sub(_QUOTED, "", line):
        return _WEIGHT.sub("", line)
    return ",".join(re.findall(rf"{_QUOTED}|\S+", line))  # Weka takes spaces and tabs for commas.


def _iso_dates(cells: pd.Series, java_format: str) -> pd.Series:
    """The declared format settles day and month. A column that does not follow it stays as it is."""
    date_format = re.sub(
        r"'([^']*)'|([a-zA-Z])\2*",
        lambda field: _JAVA_DATE_FIELDS.get(field[0], field[0]) if field[2] else field[1],
        java_format.replace("%", "%%"),
    )
    try:
        times = pd.to_datetime(cells, format=date_format, errors="coerce")
        if "%y" in date_format:  # As in Java: from 80 years ago to 20 ahead, unless it is written in full.
            in_full = pd.to_datetime(cells, format=date_format.replace("%y", "%Y"), errors="coerce")
            times = in_full.fillna(settle_centuries(times.dropna(), pd.Timestamp.now().year - 30))
    except (ValueError, re.error):
        return cells
    return times.astype(TEXT).fillna("") if (times.notna() | (cells == "")).all() else cells
