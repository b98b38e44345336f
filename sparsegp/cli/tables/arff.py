"""Weka's ARFF format.

It is parsed here because the libraries for it lose line numbers, and each lacks dates, strings or
sparse rows.
"""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from sparsegp._checks.words import counted, listed, shortened

from .delimited import grid_of
from .layout import unique_names
from .table import TEXT, ReadOptions, Table

_SAMPLE_BYTES = 1 << 16
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"""{_QUOTED}|%.*|[,{{}}]|[^\s,{{}}%'"][^\s,{{}}]*|['"]""")
_SPECIAL = re.compile(r"""['"{}%\s]""")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_JAVA_DATE_FIELDS = {
    **{"yyyy": "%Y", "yyy": "%Y", "yy": "%y", "y": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"},
    **{"dd": "%d", "d": "%d", "EEEE": "%A", "EEE": "%a", "HH": "%H", "H": "%H", "hh": "%I", "h": "%I"},
    **{"a": "%p", "mm": "%M", "m": "%M", "ss": "%S", "s": "%S", "SSS": "%f"},
}

_Lines = Iterator[tuple[int, str]]


class _Attribute(NamedTuple):
    name: str
    omitted: str  # What a sparse row means by leaving it out.
    is_nominal: bool = False
    date_format: str | None = None


def is_arff(data: bytes) -> bool:
    """Whether UTF-8 text has ARFF's declarations. A stray line above them must not make it pass for CSV."""
    _, first = next(_lines(data), (0, ""))
    opens = re.match(r"@(relation|attribute)(\s|$)", first, re.IGNORECASE)
    return bool(opens or re.search(rb"[\r\n]@attribute[ \t]+\S", data[:_SAMPLE_BYTES], re.IGNORECASE))


def read_arff(data: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """The declared columns by line number, with an empty cell for each ``?``."""
    lines = _lines(data)
    attributes = _read_header(lines)
    cells = grid_of(_records(lines, attributes, notes), options)
    if cells.empty:
        raise ValueError("the table has no rows of data")
    for column, attribute in enumerate(attributes):
        if attribute.date_format:
            cells[column] = _iso_dates(cells[column], attribute.date_format)
    names = unique_names([attribute.name for attribute in attributes], notes)
    nominal = [name for name, attribute in zip(names, attributes, strict=True) if attribute.is_nominal]
    return Table(cells.set_axis(names, axis=1), decimal=".", notes=notes, categorical=nominal)


def _lines(data: bytes) -> _Lines:
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"), 1):
        text = line.strip().strip("\0\x1a")  # Padding, and DOS's end-of-file mark.
        if text and not text.startswith("%"):
            yield number, text


def _read_header(lines: _Lines) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for line, text in lines:
        keyword = re.split(r"[\s%]", text, maxsplit=1)[0].lower()
        if keyword == "@data":
            if not attributes:
                raise ValueError(f"line {line} starts the @data before any @attribute")
            return attributes
        if declared := _ATTRIBUTE.fullmatch(text):
            kind = _tokens(line, declared[2])
            while kind[:1] == ["{"] and "}" not in kind:  # A long list of values may be wrapped.
                more = next(lines, None)
                if more is None or more[1].startswith("@"):
                    raise ValueError(f"line {line} opens a brace that it does not close")
                kind += _tokens(*more)
            attributes.append(_attribute(line, _unquoted(declared[1]), kind))
        elif keyword != "@relation":
            raise ValueError(f"line {line} should be an ARFF @attribute or @data, not {shortened(text)!r}")
    raise ValueError("the ARFF file has no @data line")


def _attribute(line: int, name: str, tokens: list[str]) -> _Attribute:
    kind = tokens[0].lower() if tokens else ""
    if kind == "{":
        return _Attribute(name, _cells(tokens[1 : tokens.index("}")])[0], is_nominal=True)
    if re.match(r"(numeric|real|integer)\b", kind):  # A range may follow.
        return _Attribute(name, "0")
    if kind in ("string", "date"):
        date_format = " ".join(map(_unquoted, tokens[1:])) if kind == "date" else None
        return _Attribute(name, "", date_format=date_format)
    raise ValueError(
        f"line {line} gives {name!r} the type {kind!r}; numeric, nominal, string and date attributes are read"
    )


def _records(
    lines: _Lines, attributes: list[_Attribute], notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    omitted = [attribute.omitted for attribute in attributes]
    weighted = []
    for line, text in lines:
        if not _SPECIAL.search(text):  # Most rows are plain, and need no patterns.
            row = ["" if cell == "?" else cell for cell in text.split(",")]
        else:
            tokens = _tokens(line, text)
            if len(tokens) > 3 and tokens[-3] == "{" and tokens[-1] == "}":
                weighted.append(line)
                tokens = tokens[: -4 if tokens[-4] == "," else -3]
            if tokens[:1] == ["{"]:
                row = _sparse_row(line, tokens, omitted)
            elif "," in tokens or len(attributes) == 1:
                row = _cells(tokens)
            else:  # Weka takes spaces and tabs for commas.
                row = list(map(_value, tokens))
        if len(row) > len(attributes) and not any(row[len(attributes) :]) and text.endswith(","):
            row = row[: len(attributes)]
        if len(row) != len(attributes):
            raise ValueError(
                f"line {line} has {counted(len(row), 'value')} where the file declares "
                f"{counted(len(attributes), 'attribute')}"
            )
        yield line, row
    if weighted:
        notes.append(f"ignored the weight of {counted(len(weighted), 'row')}: line {listed(weighted, 5)}")


def _sparse_row(line: int, tokens: list[str], omitted: list[str]) -> list[str]:
    if tokens[-1] != "}":
        raise ValueError(f"line {line} opens a brace that it does not close")
    row = omitted.copy()
    for entry in filter(None, _between_commas(tokens[1:-1])):
        if len(entry) != 2 or not entry[0].isdecimal() or int(entry[0]) >= len(row):
            raise ValueError(
                f"line {line} has {shortened(' '.join(entry))!r} where a sparse row needs "
                f"an attribute's number from 0 to {len(row) - 1} and a value"
            )
        row[int(entry[0])] = _value(entry[1])
    return row


def _tokens(line: int, text: str) -> list[str]:
    tokens = [token for token in _TOKEN.findall(text) if not token.startswith("%")]
    if "'" in tokens or '"' in tokens:
        raise ValueError(f"line {line} opens a quote that it does not close")
    return tokens


def _between_commas(tokens: list[str]) -> list[list[str]]:
    groups: list[list[str]] = [[]]
    for token in tokens:
        if token == ",":
            groups.append([])
        else:
            groups[-1].append(token)
    return groups


def _cells(tokens: list[str]) -> list[str]:
    return [" ".join(map(_value, group)) for group in _between_commas(tokens)]


def _value(token: str) -> str:
    return "" if token == "?" else _unquoted(token)


def _unquoted(token: str) -> str:
    if token[0] not in "'\"":
        return token
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])


def _iso_dates(cells: pd.Series, java_format: str) -> pd.Series:
    """The declared format settles day and month. A column that does not follow it stays as it is."""
    date_format = re.sub(
        r"'([^']*)'|([a-zA-Z])\2*",
        lambda field: _JAVA_DATE_FIELDS.get(field[0], field[0]) if field[2] else field[1],
        java_format.replace("%", "%%"),
    )
    try:
        times = pd.to_datetime(cells, format=date_format, errors="coerce")
        if "%y" in date_format:  # As in Java, a year that is written in full is taken as it is.
            in_full = pd.to_datetime(cells, format=date_format.replace("%y", "%Y"), errors="coerce")
            times = _settle_centuries(times).fillna(in_full)
    except (ValueError, re.error):
        return cells
    return times.astype(TEXT).fillna("") if (times.notna() | (cells == "")).all() else cells


def _settle_centuries(times: pd.Series) -> pd.Series:
    """Move years of two digits into Java's window, which runs from 80 years ago to 20 years ahead."""
    start, century = pd.Timestamp.now() - pd.DateOffset(years=80), pd.DateOffset(years=100)
    return times.mask(times >= start + century, times - century).mask(times < start, times + century)
