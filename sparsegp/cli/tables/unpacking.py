"""A file's bytes, uncompressed. Formats are told by their content, since file names mislead."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from sparsegp._checks.words import listed

from .limits import check_bytes
from .table import ReadOptions, match_name

ZIP_MAGIC = b"PK\x03\x04"

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_MAX_LAYERS = 4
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
        except _DAMAGE as error:
            raise ValueError(f"the compressed file is damaged, cut off or encrypted ({error})") from error
        if inner is None:
            return data
        data = inner
    raise ValueError("the file is compressed too many times over; unpack it first")


def _unpack_once(data: bytes, options: ReadOptions, notes: list[str]) -> bytes | None:
    for magic, decompressor in _DECOMPRESSORS.items():
        if data.startswith(magic):
            with decompressor(io.BytesIO(data)) as stream:
                return _read_within_limit(stream, options)
    if data.startswith(ZIP_MAGIC):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist() if not entry.is_dir()}
            if "[Content_Types].xml" in sizes:
                check_bytes(sum(sizes.values()), options)
                return None
            if "mimetype" in sizes and "content.xml" in sizes:
                raise ValueError("OpenDocument files are not read; save the sheet as xlsx or CSV")
            name = _choose_member(list(sizes), options, notes)
            check_bytes(sizes[name], options)
            with archive.open(name) as stream:
                return _read_within_limit(stream, options)
    if data[257:263] in (b"ustar\x00", b"ustar "):
        with tarfile.open(fileobj=io.BytesIO(data)) as tar:
            name = _choose_member([entry.name for entry in tar if entry.isfile()], options, notes)
            return _read_within_limit(tar.extractfile(name), options)
    return None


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
