"""The files that a command reads and writes."""

import argparse
import os
from collections.abc import Mapping
from pathlib import Path

from sparsegp.cli.tables.reading import read_table
from sparsegp.cli.tables.table import ReadOptions, Table


def read_input(args: argparse.Namespace) -> Table:
    options = ReadOptions(
        args.encoding, args.separator, args.decimal, args.header, args.sheet, args.max_megabytes
    )
    try:
        return read_table(args.table, options)
    except ValueError as error:
        raise ValueError(f"{'standard input' if args.table == '-' else args.table}: {error}") from error


def check_outputs(outputs: Mapping[str, str | None], inputs: Mapping[str, str]) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace another file in use.

    Both mappings go from what the user calls a file to its path.
    """
    taken = {role: Path(name).resolve() for role, name in inputs.items()}
    for role, name in outputs.items():
        if name is None:
            continue
        path = Path(name).resolve()
        for other_role, other in taken.items():
            if path == other or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{role} {name} would overwrite {other_role}")
        if problem := _why_not_writable(path):
            raise ValueError(f"cannot write {role} {name}: {problem}")
        taken[f"the file of {role}"] = path


def _why_not_writable(path: Path) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if not path.parent.is_dir():
        return f"the folder {path.parent} does not exist"
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    is_device = path.exists() and not path.is_file()
    if not is_device and not os.access(path.parent, os.W_OK | os.X_OK):  # Files are replaced by renaming.
        return f"the folder {path.parent} is read-only"
    return None
