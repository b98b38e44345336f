"""Delivering a fit's results, so that one that cannot be written does not cost the others."""

import sys
from collections.abc import Callable, Iterable

from sparsegp._files.atomic import why_not_writable

from .console import BROKEN_PIPE, close_standard_output, is_standard_output, say


class Outputs:
    """Tells each failure as it happens, and keeps the exit status that they call for."""

    def __init__(self, paths: Iterable[str | None]) -> None:
        self.status = 0
        self._is_stdout_taken = any(path and is_standard_output(path) for path in paths)

    def save(self, role: str, path: str | None, write: Callable[[str], object]) -> None:
        if not path:
            return
        problem = why_not_writable(path)
        if not problem:
            try:
                write(path)
            except OSError as error:
                problem = error.strerror or str(error)
        if problem:
            self._fail(f"{role} {path}", problem)
        else:
            say("saved", path)

    def print(self, text: str) -> None:
        """To standard output, or to standard error if the text would end up inside a saved file."""
        try:
            print(text, file=sys.stderr if self._is_stdout_taken else sys.stdout, flush=True)
        except OSError as error:
            close_standard_output()
            if isinstance(error, BrokenPipeError):  # The reader, such as `head`, has enough.
                self.status = self.status or BROKEN_PIPE
            else:
                self._fail("the findings to standard output", error.strerror or str(error))

    def _fail(self, what: str, problem: str) -> None:
        say("sparsegp: error", f"cannot write {what}: {problem}")
        self.status = 1
