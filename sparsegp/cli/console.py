"""Messages to the user. They go to standard error, which leaves standard output to the result."""

import sys
from collections.abc import Iterable

INTERRUPTED = 130  # What shells report for Ctrl-C.


def say(kind: str, message: str) -> None:
    """Print one line, whatever line breaks ``message`` has."""
    from tqdm import tqdm  # It writes above a progress bar, not into it.

    tqdm.write(f"{kind}: {' '.join(line.strip() for line in message.splitlines())}", file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say("note", note)
