"""How the model was found: the solution path, and the candidates that were compared."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sparsegp.plots._canvas import BLUE, DARK_GREY, GREY, PALETTE, PLAIN, Panels, label, panels, say

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator
    from sparsegp.path import Path

_FAMILIES = {
    "levels": "Levels alone",
    "empty": "No input",
    "axis": "Axis-aligned",
    "projection": "Projection",
    "trend": "Linear trend",
}
_MAX_NAMED = 12


def plot_path(
    path_or_estimator: Path | SparseProjectionEstimator,
    names: Sequence[str] | None = None,
    *,
    ax: Panels | None = None,
) -> np.ndarray:
    """Draw the entries of S, λ, BIC and L against the step, with the chosen step marked.

    The entries of one input share a colour and a dash. The twelve inputs that weigh most at the chosen
    step are named, and the others are grey.

    Parameters
    ----------
    path_or_estimator : Path or SparseProjectionRegressor or SparseProjectionClassifier
        What ``FSEG.run`` returned, or a fitted estimator.
    names : sequence of str, optional
        One name an input. By default the estimator's, or x0, x1, ...
    ax : four Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    array of four Axes
    """
    if isinstance(path_or_estimator, BaseEstimator):
        check_is_fitted(path_or_estimator)
        path = path_or_estimator.path_
        names = path_or_estimator.variable_names() if names is None else names
    else:
        path = path_or_estimator
    points = list(path)
    S = np.stack([point.S.detach().cpu().numpy() for point in points])
    n_inputs = S.shape[2]
    names = [f"x{column}" for column in range(n_inputs)] if names is None else list(names)
    if len(names) != n_inputs:
        raise ValueError(f"the path has {n_inputs} inputs but {len(names)} names were given")

    axes = panels(ax, (10.5, 6.2), (2, 2))
    entries, penalty, bic, loss = axes
    _draw_entries(entries, S, names, path.best_index)
    _draw_penalty(penalty, np.array([point.lam for point in points]))
    bic.plot([point.bic for point in points], ".-", color=BLUE, markersize=4)
    loss.plot([point.loss for point in points], ".-", color=BLUE, markersize=4)
    _ring(bic, path.best_index, points[path.best_index].bic)
    titles = [
        "Entries of S",
        "Penalty weight λ",
        f"BIC (step {path.best_index} is chosen)",
        "Negative log-likelihood L",
    ]
    for axis, title in zip(axes, titles, strict=True):
        axis.axvline(path.best_index, color=DARK_GREY, linestyle=":", linewidth=1)
        axis.set(title=title, xlabel="Step", xlim=(-0.5, 1.02 * len(points) - 0.5))
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return axes


def _draw_penalty(ax: Axes, lam: np.ndarray) -> None:
    positive = lam[np.isfinite(lam) & (lam > 0)]
    if not len(positive):
        say(ax, "λ is 0 or infinite at every step")
        return
    # Logarithmic, but with a place for the λ = 0 that ends a path.
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
    ax.plot(np.where(np.isfinite(lam), lam, np.nan), ".-", color=BLUE, markersize=4, clip_on=False)
    ax.set_ylim(0, 1.5 * positive.max())


def _draw_entries(ax: Axes, S: np.ndarray, names: Sequence[str], chosen: int) -> None:
    ever = np.abs(S).max(axis=(0, 1), initial=0)
    if not ever.any():
        say(ax, "S is zero at every step")
        return
    weight = np.linalg.norm(S[chosen], axis=0)
    order = np.lexsort((-ever, -weight))[: np.count_nonzero(ever)]
    n_named = min(int(np.count_nonzero(weight)), _MAX_NAMED)
    handles, texts = [], []
    for place, column in enumerate(order):
        curves = S[:, S[:, :, column].any(axis=0), column]
        if place < n_named:
            dash = "-" if place < len(PALETTE) else "--"
            lines = ax.plot(curves, color=PALETTE[place % len(PALETTE)], linestyle=dash, linewidth=1.4)
        else:
            lines = ax.plot(curves, color=GREY, linewidth=0.8, zorder=1)
        if place <= n_named:
            handles.append(lines[0])
            texts.append(label(names[column], 20) if place < n_named else f"{len(order) - n_named} more")
    # Matplotlib drops a legend entry that starts with an underscore, so the names go in afterwards.
    legend = ax.legend(
        handles,
        ["name"] * len(texts),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        frameon=False,
    )
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set(text=text, **PLAIN)


def plot_ranks(estimator: SparseProjectionEstimator, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion of each compared model against its rank, with the chosen one ringed.

    Parameters
    ----------
    estimator : SparseProjectionRegressor or SparseProjectionClassifier
        A fitted estimator.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    check_is_fitted(estimator)
    candidates = estimator.candidates_
    (axis,) = panels(ax, (7.5, 4.2))
    groups = candidates.groupby(["family", "kernel", "terms"], sort=False, dropna=False)
    for ((family, kernel, terms), group), colour, marker in zip(groups, cycle(PALETTE), cycle("os^DvPX*")):
        details = [] if family in ("empty", "trend", "levels") else [kernel, terms]
        meaning = ", ".join(filter(None, [_FAMILIES[family], *details]))
        axis.plot(group["rank"], group["criterion"], marker, color=colour, label=meaning)
        axis.plot(group.groupby("rank")["criterion"].min(), color=colour, linewidth=1)
    chosen = candidates[candidates["chosen"]].iloc[0]
    _ring(axis, chosen["rank"], chosen["criterion"], "Chosen")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axis.margins(0.08)
    axis.set(xlabel="Rank", ylabel="Criterion (lower is better)", title="Models compared")
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return axis


def _ring(ax: Axes, x: float, y: float, meaning: str | None = None) -> None:
    ax.plot(x, y, "o", color="black", markersize=12, markerfacecolor="none", label=meaning)
