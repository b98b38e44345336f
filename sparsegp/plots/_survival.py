"""Predicted survival curves beside the observed ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

from sparsegp._checks.arguments import check_integer
from sparsegp._data.events import read_events
from sparsegp._solution.predictions import shares_above
from sparsegp._solution.queries import Queries
from sparsegp.plots._canvas import PALETTE, PLAIN, label, panels
from sparsegp.plots._rows import PlotRows

if TYPE_CHECKING:
    from sparsegp.survival import SparseProjectionSurvival

_POINTS = 100


def plot_survival(
    estimator: SparseProjectionSurvival,
    X: ArrayLike,
    y: Any,
    *,
    n_groups: int = 3,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean predicted survival curve of each group of risk, and its Kaplan–Meier curve.

    Parameters
    ----------
    estimator : SparseProjectionSurvival
        A fitted estimator.
    X, y
        Rows as ``fit`` takes them. The curves agree too well on those that it was fitted on.
    n_groups : int
        The rows are ranked by their risk, and cut into this many groups of about equal size.
    target : str, optional
        The name of the time.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    check_integer("n_groups", n_groups, minimum=1)
    rows, y = PlotRows(estimator, X, None), read_events(y)
    if len(y) != len(rows.X):
        raise ValueError(f"X has {len(rows.X)} rows but y has {len(y)}")
    inputs, y = rows.X[known := ~np.isnan(y["time"])], y[known]
    risks, times = -rows.mean_at(inputs), np.linspace(0, y["time"].max(), _POINTS + 1)[1:]
    curves = shares_above(Queries(estimator._fitted, inputs), estimator.predictor, np.log(times))
    groups = np.digitize(risks, np.quantile(risks, np.arange(1, n_groups) / n_groups))
    (axis,) = panels(ax, (5.6, 4))
    for i, group in enumerate(np.unique(groups)):
        own, colour = y[groups == group], PALETTE[i % len(PALETTE)]
        observed = stats.ecdf(stats.CensoredData.right_censored(own["time"], ~own["event"])).sf
        axis.step(
            np.r_[0, observed.quantiles], np.r_[1, observed.probabilities], where="post", color=colour, lw=0.8
        )
        mean = np.r_[1, curves[groups == group].mean(axis=0)]
        axis.plot(np.r_[0, times], mean, "--", color=colour, label=f"{i + 1} ({len(own):,} rows)")
    axis.legend(title="Group, by rising risk", fontsize="small", frameon=False)
    axis.set(ylim=(-0.03, 1.03), ylabel="Share without the event", title="Predicted (dashed) and observed")
    axis.set_xlabel(label(target or "Time"), **PLAIN)
    return axis
