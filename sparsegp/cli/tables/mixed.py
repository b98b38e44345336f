"""Text whose columns are separated by spaces in some places and by tabs in others."""

import re

from sparsegp._data.dates import is_date

from .numbers import is_number, is_quantity

_CELL = re.compile(r'"[^"]*"|\S+')
_GAPS = {"?", "na", "nan"}


def spaces_separate_too(lines: list[str]) -> bool:
    """Whether the text between the tabs of these first lines holds several columns."""
    later = lines[len(lines) // 3 :]  # Past any title.
    packed = [line for line in later if any(map(_is_packed, line.split("\t")))]
    if len(packed) <= len(later) / 2:
        return False
    fields = packed[0].strip().split("\t")
    column = next(i for i, field in enumerate(fields) if _is_packed(field))
    cells = _CELL.findall(fields[column])
    names = _header(lines).split("\t")
    if len(names) == len(fields):  # One name above "1 2 3" makes it one cell.
        return len(_CELL.findall(names[column])) == len(cells)
    return "  " in fields[column].strip() or all(is_number(cell) or cell.lower() in _GAPS for cell in cells)


def with_names_quoted(data: bytes, lines: list[str]) -> bytes:
    """Quote the text after each line's last tab, if its spaces would give the rows too many cells."""
    later = lines[len(lines) // 3 :]
    lengths = {len(_CELL.findall(line)) for line in later}
    n_names = len(_CELL.findall(_header(lines)))
    is_regular = len(lengths) == 1 and not ("\t" in _header(lines) and n_names < max(lengths))
    tails = [line.strip().rpartition("\t")[2] for line in later]
    if is_regular or sum(is_number(tail.split()[0]) for tail in tails) > len(tails) / 2:
        return data
    return re.sub(rb'\t *([^\s"][^\t"\r\n]*)(?=\t*(?:[\r\n]|\Z))', rb'\t"\1"', data)


def _header(lines: list[str]) -> str:
    """The fullest line above the first that has numbers in its cells."""
    above = []
    for line in lines:
        if "\t" in line and any(is_number(field.strip()) or _is_packed(field) for field in line.split("\t")):
            break
        above.append(line.strip())
    return max(above, key=lambda line: line.count("\t"), default="")


def _is_packed(field: str) -> bool:
    field = field.strip()
    if is_date(field) or (is_quantity(field) and "  " not in field):  # Such as 1 200, or 12 kg.
        return False
    n_numbers = sum(map(is_number, _CELL.findall(field)))
    return n_numbers > 1 or (n_numbers == 1 and "  " in field)
