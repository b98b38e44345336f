"""Predicted probabilities against how often they came true."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.stats import beta

from sparsegp._data.inputs import from_tensor
from sparsegp._data.labels import check_labels
from sparsegp.plots._canvas import BLUE, PLAIN, label, panels

# More bins show finer faults, and each is less sure.
_MAX_BINS, _ROWS_PER_BIN = 10, 15


def plot_calibration(
    observed: ArrayLike, probabilities: ArrayLike, classes: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """Draw how often a class occurred against its predicted probability, in bins with 95% intervals.

    With two classes it is the second that is drawn. With more, the probabilities of all are pooled.

    Parameters
    ----------
    observed : array-like of shape (n,)
        The classes of rows that were not fitted. A row that has none of ``classes`` is left out.
    probabilities : array-like of shape (n, classes)
        ``predict_proba`` for those rows.
    classes : array-like
        The classifier's ``classes_``.
    ax : Axes, optional
        Where to draw. By default a new figure is made.
    """
    names, labels, chances = (
        np.asarray(classes),
        check_labels(observed),
        np.asarray(from_tensor(probabilities), float),
    )
    if chances.shape != (len(labels), len(names)):
        raise ValueError(f"probabilities must have the shape {len(labels), len(names)}, got {chances.shape}")
    occurred = np.column_stack([np.isin(labels.astype(str), str(name)) | (labels == name) for name in names])
    if not (known := occurred.any(axis=1)).any():
        raise ValueError("no row of observed has one of the classes")
    is_binary = len(names) == 2
    occurred, chances = (values[known, int(is_binary) :].ravel() for values in (occurred, chances))
    count = int(np.clip(known.sum() // _ROWS_PER_BIN, 2, _MAX_BINS))
    _, bins, sizes = np.unique(
        np.minimum(chances * count // 1, count - 1), return_inverse=True, return_counts=True
    )
    predicted, hits = np.bincount(bins, chances) / sizes, np.bincount(bins, occurred)
    low, high = beta.ppf([[0.025], [0.975]], hits + 0.5, sizes - hits + 0.5)  # Jeffreys's interval.

    (axis,) = panels(ax, (5.2, 4.8))
    axis.plot([0, 1], [0, 1], color="black", linestyle="--", linewidth=0.8)
    axis.vlines(predicted, low * (hits > 0), np.where(hits < sizes, high, 1), color=BLUE, alpha=0.4)
    axis.plot(predicted, hits / sizes, "o", color=BLUE)
    axis.set_xlabel(f"Predicted probability of {label(names[1]) if is_binary else 'a class'}", **PLAIN)
    axis.set_ylabel("Share of rows in that class")
    axis.set_title(f"Calibration on {known.sum():,} rows")
    return axis
