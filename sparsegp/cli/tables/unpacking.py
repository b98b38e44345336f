"""A file's bytes, uncompressed. Formats are told by their content, since file names mislead."""

import io
import sys
from contextlib import nullcontext
from pathlib import PurePosixPath
from typing import Any

import fsspec
from xopen import xopen

from sparsegp._checks.words import listed

from .limits import check_bytes
from .table import ReadOptions, match_name

ZIP_MAGIC = b"PK\x03\x04"

_MAX_DEPTH = 3
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}  # A workbook is a zip archive too.
_TABLE_SUFFIXES = (".csv", ".tsv", ".arff", ".xlsx", ".xls", ".parquet")


def unpacked_bytes(path: str, options: ReadOptions, notes: list[str]) -> bytes:
    """The text, workbook or Parquet data in ``path``, or on standard input for ``-``."""
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        data = _read_within_limit(file, options)
    try:
        return _extract(_decompress(data, options), options, notes)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # Each format has errors of its own.
        raise ValueError(f"the compressed file is damaged, cut off or encrypted ({error})") from error


def _decompress(data: bytes, options: ReadOptions) -> bytes:
    with xopen(io.BytesIO(data), "rb", threads=0) as stream:
        return _read_within_limit(stream, options)


def _extract(data: bytes, options: ReadOptions, notes: list[str], depth: int = 0) -> bytes:
    """The table in a zip or tar archive. Anything else is left as it is."""
    if not (data.startswith(ZIP_MAGIC) or data[257:263] in (b"ustar\x00", b"ustar ")):
        return data
    archive = fsspec.filesystem("zip" if data.startswith(ZIP_MAGIC) else "tar", fo=io.BytesIO(data))
    names = archive.find("")
    if _WORKBOOK_PARTS.intersection(names):
        check_bytes(archive.du(""), options)
        return data
    if depth == _MAX_DEPTH:
        raise ValueError("the file is compressed too many times over; unpack it first")
    with archive.open(_choose_member(names, options, notes)) as stream:
        member = _decompress(_read_within_limit(stream, options), options)
    return _extract(member, options, notes, depth + 1)


def _choose_member(names: list[str], options: ReadOptions, notes: list[str]) -> str:
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]  # macOS adds these.
    if len(names) == 1:
        return names[0]
    if options.sheet and (name := match_name(options.sheet, names)):
        return name
    tables = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)]
    if len(tables) != 1:
        raise ValueError(f"the archive holds {listed(names) or 'no file'}; choose a table with --sheet")
    notes.append(f"read {tables[0]!r}, of the archive's {len(names)} files (--sheet chooses another)")
    return tables[0]


def _read_within_limit(stream: Any, options: ReadOptions) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(1 << 22):
        check_bytes(buffer.tell() + len(chunk), options)
        buffer.write(chunk)
    return buffer.getvalue()
