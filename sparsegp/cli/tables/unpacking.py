"""A file's bytes, uncompressed. Formats are told by their content, since file names mislead."""

import io
import sys
import tarfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from xopen import xopen

from sparsegp._checks.words import listed

from .limits import check_bytes
from .table import ReadOptions, match_name

ZIP_MAGIC = b"PK\x03\x04"

_MAX_LAYERS = 4
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}  # A workbook is a zip archive too.
_TABLE_SUFFIXES = (".csv", ".tsv", ".arff", ".xlsx", ".xls", ".parquet")


def unpacked_bytes(path: str, options: ReadOptions, notes: list[str]) -> bytes:
    """The text, workbook or Parquet data in ``path``, or on standard input for ``-``."""
    if path == "-":
        data = _read_within_limit(sys.stdin.buffer, options)
    else:
        check_bytes(Path(path).stat().st_size, options)
        with open(path, "rb") as file:
            data = _read_within_limit(file, options)
    for _ in range(_MAX_LAYERS):
        try:
            inner = _unpack_once(data, options, notes)
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # Each format has errors of its own.
            raise ValueError(f"the compressed file is damaged, cut off or encrypted ({error})") from error
        if inner == data:
            return data
        data = inner
    raise ValueError("the file is compressed too many times over; unpack it first")


def _unpack_once(data: bytes, options: ReadOptions, notes: list[str]) -> bytes:
    if data.startswith(ZIP_MAGIC):
        archive = zipfile.ZipFile(io.BytesIO(data))
        sizes = {entry.filename: entry.file_size for entry in archive.infolist() if not entry.is_dir()}
        if _WORKBOOK_PARTS.intersection(sizes):
            check_bytes(sum(sizes.values()), options)
            return data
        name = _choose_member(list(sizes), options, notes)
        check_bytes(sizes[name], options)
        return _read_within_limit(archive.open(name), options)
    if data[257:263] in (b"ustar\x00", b"ustar "):
        with tarfile.open(fileobj=io.BytesIO(data)) as tar:
            name = _choose_member([entry.name for entry in tar if entry.isfile()], options, notes)
            return _read_within_limit(tar.extractfile(name), options)
    with xopen(io.BytesIO(data), "rb", threads=0) as stream:
        return _read_within_limit(stream, options)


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
