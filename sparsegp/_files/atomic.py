"""Writing a file so that an interruption never leaves half of it."""

import os
import re
import uuid
from pathlib import Path

_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}


class CheckpointWarning(UserWarning):
    """A checkpoint cannot be written. It is defined here so that the command can know it without torch."""


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace ``path`` with ``data``, or leave it as it was. A pipe or a device is written to directly."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not is_stream(path) and not os.path.isdir(target.parent):
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    try:
        if is_stream(path):
            # Opening a descriptor's name anew would truncate a file that the shell appends to.
            descriptor = _descriptor(path)
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                stream.write(data)
        else:
            _replace(target, data)
    except OSError as error:  # It names the temporary file, or none.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether ``path`` is a pipe, a device or an open descriptor, which a file must not replace."""
    is_special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return is_special or _descriptor(path) is not None


def why_not_writable(path: str | os.PathLike[str]) -> str | None:
    """What can be told beforehand to stand in the way of `write_atomically`."""
    if (descriptor := _descriptor(path)) is not None:
        return None if os.path.exists(path) else f"descriptor {descriptor} is not open"
    if os.path.isdir(path):
        return "it is a folder"
    if os.path.exists(path) and not os.access(path, os.W_OK):
        return "it is read-only"
    if is_stream(path):
        return None
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        return f"the folder {folder} does not exist"
    if not os.access(folder, os.W_OK | os.X_OK):  # Files are replaced by renaming.
        return f"the folder {folder} is read-only"
    return None


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    name = os.path.abspath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", name)
    return int(numbered[1]) if numbered else _STANDARD_STREAMS.get(name)


def _replace(target: Path, data: bytes) -> None:
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
