"""Checkpoints. The search is deterministic, so it resumes by replaying the fits that it had finished."""

import hashlib
import os
import time
from collections.abc import Generator
from itertools import chain

import numpy as np
from torch import Tensor

from sparsegp._checks.warnings import warn
from sparsegp._files.archive import read_archive, write_archive
from sparsegp._files.atomic import CheckpointWarning, is_stream, why_not_writable

_VERSION = 2
_SECONDS_BETWEEN_WRITES = 2.0


def fingerprint(*parts: object) -> str:
    """A digest of the parts. A generator stands for all that it yields, which need not fit in memory."""
    digest = hashlib.sha256()
    for part in chain.from_iterable(part if isinstance(part, Generator) else [part] for part in parts):
        values = part.cpu().numpy() if isinstance(part, Tensor) else part
        digest.update(values.tobytes() if isinstance(values, np.ndarray) else repr(values).encode())
    return digest.hexdigest()[:32]


class Journal:
    """Results by the fingerprint of their inputs. ``problem`` identifies the data and the arguments."""

    def __init__(self, path: str | os.PathLike[str], problem: str, may_fork: bool = False) -> None:
        """With ``may_fork``, a file of another problem is left alone, and this one gets a file beside it."""
        self._problem, self._has_warned = problem, False
        for self._path in (path, f"{os.fspath(path)}.{problem[:8]}")[: 1 + may_fork]:
            self.results: dict[str, Tensor] = {}
            if not os.path.isfile(self._path) or is_stream(self._path):
                break
            header, self.results = read_archive(self._path, "checkpoint", _VERSION)
            if header["version"] < _VERSION:  # An earlier search made other refits, so none would be of use.
                self.results = {}
                break
            if header["problem"] == problem:
                break
        else:
            raise ValueError(
                f"the checkpoint {path} is of other data or arguments: delete it, or name another file"
            )
        self.write()  # A path that cannot be written should be told now, not after the first long fit.

    def record(self, key: str, result: Tensor) -> None:
        self.results[key] = result
        if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
            self.write()

    def write(self) -> None:
        """A failure must not cost the fit. Later writes try again, since a full disk may be cleared."""
        problem = "it is not a regular file" if is_stream(self._path) else why_not_writable(self._path)
        if not problem:
            try:
                write_archive(self._path, "checkpoint", _VERSION, {"problem": self._problem}, self.results)
            except OSError as error:
                problem = error.strerror or str(error)
        self._written = time.monotonic()
        if problem and not self._has_warned:
            self._has_warned = True
            warn(
                f"cannot write the checkpoint {self._path}: {problem}; "
                "the fit goes on, but its progress may not be saved",
                CheckpointWarning,
            )
