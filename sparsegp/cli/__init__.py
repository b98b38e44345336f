"""The ``sparsegp`` command. Only `main` is public."""

import io
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module

from sparsegp._files.atomic import CheckpointWarning

from .arguments import parse_arguments
from .console import BROKEN_PIPE, INTERRUPTED, close_standard_output, is_standard_output, say

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on ``argv`` (by default the process's arguments) and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A column's name must not crash an ASCII terminal.
            stream.reconfigure(errors="backslashreplace")
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warning_printer()
            # Imported now, so that --help waits for neither pandas nor torch.
            status: int = import_module(f"{__name__}.{args.command.replace('-', '_')}").run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        say("sparsegp", "interrupted")
        return INTERRUPTED
    except Exception as error:
        if isinstance(error, BrokenPipeError) and (not error.filename or is_standard_output(error.filename)):
            close_standard_output()  # The reader, such as `head`, has enough.
            return BROKEN_PIPE
        if args.traceback:
            raise
        say("sparsegp: error", _describe(error))
        return 1


def _warning_printer() -> Callable[..., None]:
    """A command fits twice, and one warning about its checkpoints is enough."""
    shown: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if category is not CheckpointWarning or category not in shown:
            say("warning", str(message))
        shown.add(category)

    return show


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | RuntimeError | MemoryError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error} (--traceback shows where)"
