"""The ``sparsegp`` command. Only `main` is public."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse_arguments
from .console import INTERRUPTED, say

__all__ = ["main"]

_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on ``argv`` (by default the process's arguments) and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A column's name must not crash an ASCII terminal.
            stream.reconfigure(errors="backslashreplace")
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", str(message))
            # Imported now, so that --help waits for neither pandas nor torch.
            status: int = import_module(f"{__name__}.{args.command}").run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        say("sparsegp", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # The reader, such as `head`, has enough. Keep the flush at exit quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if args.traceback:
            raise
        say("sparsegp: error", _describe(error))
        return 1


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | RuntimeError | MemoryError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error} (--traceback shows where)"
