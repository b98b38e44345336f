"""One self-contained HTML page with a fit's findings and plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from sparsegp._report import markup
from sparsegp._report.body import show_output, show_outputs
from sparsegp.validation import OutputScores

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator
    from sparsegp.validation import ClassScore, HoldoutScore, SurvivalScore

__all__ = ["render_report"]


def render_report(
    estimator: SparseProjectionEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    target: str,
    holdout: HoldoutScore | ClassScore | SurvivalScore | OutputScores | None = None,
    notes: Sequence[str] = (),
    cautions: Sequence[str] = (),
) -> str:
    """Return an HTML page that needs no script, network or other file. Write it as UTF-8.

    Parameters
    ----------
    estimator : SparseProjectionRegressor, SparseProjectionClassifier or SparseProjectionSurvival
        A fitted estimator.
    X, y : array-like of shapes (n, p) and (n,)
        The rows that it was fitted on. A gross error is named by its label if the index of X has a name, and
        otherwise by its position.
    target : str
        The response's name, or one for all of several outputs.
    holdout : HoldoutScore, ClassScore, SurvivalScore or OutputScores, optional
        From :func:`sparsegp.validation.holdout_score`. It adds a section on accuracy.
    notes : sequence of str
        Plain text on routine matters, such as the columns that were dropped. They are folded away.
    cautions : sequence of str
        Plain text that bears on trust in the answer. It stands beside the fit's own cautions.
    """
    notes, cautions = ([texts] if isinstance(texts, str) else list(texts) for texts in (notes, cautions))
    if not hasattr(estimator, "estimators_"):
        assert not isinstance(holdout, OutputScores)
        body = [*show_output(estimator, X, y, target, holdout, cautions, notes)]
    else:
        body = [*show_outputs(estimator, X, y, holdout, cautions, notes)]
    return markup.page(f"Which inputs predict {target}?", body)
