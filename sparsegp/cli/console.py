"""Messages to the user. They go to standard error, which leaves standard output to the result."""

import contextlib
import os
import sys
from collections.abc import Iterable

INTERRUPTED = 130  # What shells report for Ctrl-C.
BROKEN_PIPE = 141


def say(kind: str, message: str) -> None:
    """Print one line, whatever line breaks ``message`` has."""
    from tqdm import tqdm  # It writes above a progress bar, not into it.

    tqdm.write(f"{kind}: {' '.join(line.strip() for line in message.splitlines())}", file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say("note", note)


def is_standard_output(path: str) -> bool:
    """Whether what is written to ``path`` arrives where standard output does."""
    try:
        return os.path.samestat(os.stat(path), os.fstat(1)) and not os.path.samefile(path, os.devnull)
    except OSError:
        return False


def close_standard_output() -> None:
    """After a failed write, keep the flush at exit from failing again."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
