"""What the plots share: colours, the axes to draw on, and column names as labels."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray

# Okabe and Ito's palette stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
BLUE, VERMILION = PALETTE[:2]
GREY, DARK_GREY = "#B0B0B0", "#555555"
# A name such as "cost_$ per $100" must not be read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_INPUTS = 25


def panels(ax: Panels | None, size: tuple[float, float], shape: tuple[int, int] = (1, 1)) -> np.ndarray:
    """The caller's axes, or those of a new figure of ``size`` inches, as a flat array."""
    if ax is None:
        import matplotlib.pyplot as plt  # Only here, so that callers with their own axes never load pyplot.

        _, ax = plt.subplots(*shape, figsize=size, layout="constrained")
    axes = np.ravel(np.asarray(ax, dtype=object))
    needed = shape[0] * shape[1]
    if len(axes) != needed or not all(isinstance(panel, Axes) for panel in axes):
        raise ValueError(f"ax must hold {needed} matplotlib axes for this plot, got {ax!r}")
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def label(name: object, width: int = 28) -> str:
    """One printable line. A long name loses its middle, since names often differ only at an end."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    half = (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-half:]}"


def rows_shown(n_inputs: int, max_inputs: int) -> int:
    if max_inputs < 1:
        raise ValueError(f"max_inputs must be at least 1, got {max_inputs}")
    return min(n_inputs, max_inputs)


def checked_directions(directions: Sequence[int], rank: int) -> list[int]:
    rows = list(directions)
    if len(set(rows)) < len(rows) or not all(row in range(rank) for row in rows):
        raise ValueError(f"directions must be different rows of projection_, which has {rank}, got {rows}")
    return rows


def height_for(n_rows: int) -> float:
    """Inches of figure that keep ``n_rows`` names legible."""
    return max(3.0, 1.4 + 0.22 * n_rows)


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Write one name a row down the vertical axis."""
    ax.set_yticks(range(len(names)), [label(name) for name in names], **PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def say(ax: Axes, message: str) -> None:
    """Stand in for a plot that has nothing to show."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=DARK_GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def spread_rows(n_rows: int, limit: int = 1000) -> np.ndarray:
    """At most ``limit`` row numbers: more points than that only hide each other."""
    # A fixed random draw, since an even stride would lock on to any cycle in the rows.
    return np.sort(np.random.default_rng(0).choice(n_rows, min(n_rows, limit), replace=False))
