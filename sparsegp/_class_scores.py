"""Scoring the probabilities of classes on held-out rows."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import roc_auc_score

from sparsegp._checks.words import counted, listed

# A log loss above this share of a constant's is no prediction.
_NO_BETTER = 0.99


@dataclass(frozen=True, eq=False)
class ClassScore:
    """How a classifier fitted on some rows predicted the others.

    Attributes
    ----------
    log_loss, auc, error : float
        The mean negative log probability of the true class, the area under the ROC curve, and the share of
        rows that are misclassified. For more than two classes, the area is the mean over each against the
        rest. It is NaN if the rows have one class alone.
    baseline_log_loss, baseline_error : float
        Those of predicting each class's share of the training rows, whose AUC is 0.5.
    estimator
        The clone that was fitted on the other rows.
    test_rows : ndarray of shape (n_test,)
        Positions of the rows that were scored, ascending.
    observed : ndarray of shape (n_test,)
        Their classes.
    probabilities : ndarray of shape (n_test, classes)
        In the order of ``estimator.classes_``.
    confusion : ndarray of shape (classes, classes)
        The number of rows of each class (rows) that were predicted as each class (columns).
    cautions : tuple of str
        What these rows show to be wrong with the model, in words.
    """

    log_loss: float
    auc: float
    error: float
    baseline_log_loss: float
    baseline_error: float
    estimator: Any = field(repr=False)
    test_rows: NDArray[np.intp] = field(repr=False)
    observed: np.ndarray = field(repr=False)
    probabilities: NDArray[np.float64] = field(repr=False)
    confusion: NDArray[np.intp] = field(repr=False)
    cautions: tuple[str, ...] = ()


def score_classes(
    fitted: Any,
    probabilities: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    train_rows: NDArray[np.intp],
    test_rows: NDArray[np.intp],
) -> ClassScore:
    """``probabilities`` are those of the ``test_rows`` of ``labels``. Each row counts by its weight."""
    is_class = labels[test_rows, None] == fitted.classes_
    if not (known := is_class.any(axis=1)).any():
        raise ValueError("no held-out row is of a class that the other rows have, so none can be scored")
    cautions = []
    if not known.all():
        unseen = listed(dict.fromkeys(labels[test_rows[~known]].tolist()))
        cautions.append(
            f"The fit never saw {unseen}, so {counted((~known).sum(), 'held-out row')} went unscored."
        )
    rows, probabilities, is_class = test_rows[known], probabilities[known], is_class[known]
    shares = weights[train_rows] @ (labels[train_rows, None] == fitted.classes_) / weights[train_rows].sum()
    own = weights[rows] / weights[rows].sum()

    def measure(chances: np.ndarray) -> tuple[float, float]:
        is_wrong = chances.argmax(axis=1) != is_class.argmax(axis=1)
        return float(own @ -np.log(chances[is_class].clip(1e-300))), float(own @ is_wrong)

    (log_loss, error), baselines = measure(probabilities), measure(np.broadcast_to(shares, is_class.shape))
    areas = [
        roc_auc_score(truth, chances, sample_weight=own)
        for truth, chances in zip(is_class.T, probabilities.T, strict=True)
        if 0 < truth.sum() < len(truth)
    ]
    if log_loss > _NO_BETTER * baselines[0]:
        cautions.append(
            "The inputs do not predict the class: on held-out rows they do no better than its share."
        )
    predicted = np.eye(len(shares), dtype=np.intp)[probabilities.argmax(axis=1)]
    auc = float(np.mean(areas)) if areas else math.nan
    return ClassScore(
        log_loss,
        auc,
        error,
        *baselines,
        fitted,
        rows,
        labels[rows],
        probabilities,
        is_class.T @ predicted,
        tuple(cautions),
    )
