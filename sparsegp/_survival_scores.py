"""Scoring the risks of times to an event on held-out rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsegp._data.events import concordance


@dataclass(frozen=True, eq=False)
class SurvivalScore:
    """How a survival model fitted on some rows ranked the others.

    Attributes
    ----------
    concordance : float
        Harrell's C, which is 0.5 by chance. It is NaN if no event comes before another row's time.
    estimator
        The clone that was fitted on the other rows.
    test_rows : ndarray of shape (n_test,)
        Positions of the rows that were scored, ascending.
    observed : structured array of shape (n_test,)
        Their ``event`` and ``time``.
    risk : ndarray of shape (n_test,)
        What ``predict`` gave for them.
    cautions : tuple of str
        What these rows show to be wrong with the model, in words.
    """

    concordance: float
    estimator: Any = field(repr=False)
    test_rows: NDArray[np.intp] = field(repr=False)
    observed: np.ndarray = field(repr=False)
    risk: NDArray[np.float64] = field(repr=False)
    cautions: tuple[str, ...] = ()


def score_risks(fitted: Any, risk: np.ndarray, y: np.ndarray, test_rows: NDArray[np.intp]) -> SurvivalScore:
    """``risk`` is that of the ``test_rows`` of ``y``."""
    found = concordance(y["event"][test_rows], y["time"][test_rows], risk)
    caution = "The inputs do not predict the time: on held-out rows they rank it no better than chance."
    return SurvivalScore(found, fitted, test_rows, y[test_rows], risk, (caution,) * (found <= 0.5))
