"""The files that a command reads and writes."""

import argparse
import os
import re
import stat
from collections.abc import Mapping
from itertools import count

from sparsegp._files.atomic import is_stream, why_not_writable
from sparsegp.cli.tables.reading import read_table
from sparsegp.cli.tables.table import RawTable, ReadOptions

# By kind of output, what the start of such a file has. One of another kind is never replaced.
_MARKS = {
    "model": rb'(?s)^.{8}\{.*"sparsegp":"\{\\"kind\\": \\"model',
    "report": rb'^<!DOCTYPE html>\n<html lang="en"><head>.*</title><link rel="icon" href="data:,">',
    "table of predictions": (
        rb'(mean.std.lower.upper|_lower.*_upper"?|risk.median.lower.upper.*|class."?p_.*).far\r?\n'
    ),
}
_START = 2**16


def read_input(args: argparse.Namespace) -> RawTable:
    options = ReadOptions(
        args.encoding, args.separator, args.decimal, args.header, args.sheet, args.max_megabytes
    )
    try:
        return read_table(args.table, options)
    except ValueError as error:
        raise ValueError(f"{'standard input' if args.table == '-' else args.table}: {error}") from error


def check_outputs(outputs: Mapping[str, str | None], inputs: Mapping[str, str]) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace another file in use."""
    check_distinct(outputs, inputs)
    for role, name in outputs.items():
        if name is not None and (problem := why_not_writable(name)):
            raise ValueError(f"cannot write {role} {name}: {problem}")


def check_kind(role: str, name: str | None, kind: str) -> None:
    """Refuse an output that would replace a file which is not of its ``kind``, and is not empty."""
    if name is not None and os.path.isfile(name) and not is_stream(name):
        with open(name, "rb") as file:
            start = file.read(_START)
        if start and not re.search(_MARKS[kind], start):
            raise ValueError(
                f"{role} {name} would overwrite a file that is no sparsegp {kind}: delete or rename it"
            )


def find_free_name(name: str) -> str:
    """A name beside ``name`` for the result of an interrupted fit, which no file has."""
    stem, suffix = os.path.splitext(name)
    names = (f"{stem}.interrupted{f'-{i}' * (i > 1)}{suffix}" for i in count(1))
    return next(own for own in names if not os.path.lexists(own))


def check_distinct(outputs: Mapping[str, str | None], inputs: Mapping[str, str]) -> None:
    """Refuse an output that would replace another file in use.

    Both mappings go from what the user calls a file to its path.
    """
    taken = dict(inputs)
    for role, name in outputs.items():
        if name is None:
            continue
        for other_role, other in taken.items():
            if _collide(name, other):
                raise ValueError(f"{role} {name} would overwrite {other_role}")
        taken[f"the file of {role}"] = name


def _collide(name: str, other: str) -> bool:
    try:  # A terminal or /dev/null can serve twice.
        return os.path.samefile(name, other) and not stat.S_ISCHR(os.stat(name).st_mode)
    except OSError:
        return os.path.realpath(name) == os.path.realpath(other)
