"""Counts and lists, as messages give them."""

from collections.abc import Iterable, Sequence

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "?", ".", "-", "--", "–", "—"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
"""In lower case. Among numbers or dates, each is a gap."""
MAX_CLASSES = 50
"""Each class costs as much time and memory as a whole fit to two."""


def shortened(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def listed(items: Iterable[object], limit: int = 8) -> str:
    """The first few items for a message, text in quotes."""
    shown = [repr(shortened(item)) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def some(names: Sequence[str], limit: int, separator: str = ", ") -> str:
    return separator.join(names[:limit]) + f" and {len(names) - limit:,} more" * (len(names) > limit)
