"""How well the held-out rows were predicted: in a sentence, and as a section of the report."""

import math
from collections.abc import Iterator
from functools import partial

from sparsegp import plots
from sparsegp._checks.words import counted, number
from sparsegp._report import markup
from sparsegp._report.markup import figure
from sparsegp.validation import AnyScore, ClassScore, HoldoutScore, SurvivalScore


def state_accuracy(score: AnyScore) -> str:
    rows = counted(len(score.observed), "held-out row")
    if isinstance(score, SurvivalScore):
        found = "unknown" if math.isnan(score.concordance) else f"{score.concordance:.3f}"
        return f"<p><strong>Concordance (Harrell's C) on {rows}: {found}</strong>, against 0.5 by chance.</p>"
    if isinstance(score, ClassScore):
        auc = "" if math.isnan(score.auc) else f" The AUC is {score.auc:.3f}, against 0.5."
        return (
            f"<p><strong>Log loss on {rows}: {score.log_loss:.3g}</strong>, against "
            f"{score.baseline_log_loss:.3g} for predicting each class's share.{auc}</p>"
        )
    return (
        f"<p><strong>Error on {rows}: {number(score.mse**0.5)}</strong> (RMSE), against "
        f"{number(score.baseline_mse**0.5)} for predicting the mean. The 95% intervals cover "
        f"{score.coverage:.0%} of those rows.</p>"
    )


def show_accuracy(score: AnyScore, target: str) -> Iterator[str]:
    yield "<h2>Accuracy on held-out rows</h2>"
    rows = counted(len(score.observed), "row")
    yield f"<p>A separate fit, selection included, predicted {rows} that it had not seen.</p>"
    if isinstance(score, SurvivalScore):
        yield state_accuracy(score)
    else:
        yield from _show_classes(score) if isinstance(score, ClassScore) else _show_numbers(score, target)


def _show_numbers(score: HoldoutScore, target: str) -> Iterator[str]:
    baseline = f"Predicting the mean gives {number(score.baseline_mse**0.5)}"
    yield markup.table(
        ["Score", "Value", "How to read it"],
        [
            ("Root mean squared error", number(score.mse**0.5), baseline),
            ("Rows inside their 95% interval", f"{score.coverage:.0%}", "Should be near 95%"),
            ("Negative log predictive density", number(score.nlpd), "Lower is better"),
        ],
    )
    yield figure(
        partial(plots.plot_predictions, score.observed, score.mean, interval=score.interval, target=target),
        (5, 4.6),
        "Predicted against observed. Perfect predictions would lie on the dashed line.",
    )


def _show_classes(score: ClassScore) -> Iterator[str]:
    classes, auc = score.estimator.classes_, "unknown" if math.isnan(score.auc) else f"{score.auc:.3f}"
    yield markup.table(
        ["Score", "Value", "How to read it"],
        [
            (
                "Log loss",
                f"{score.log_loss:.3g}",
                f"Lower is better. A constant gives {score.baseline_log_loss:.3g}",
            ),
            ("AUC", auc, "1 ranks every row rightly. A constant gives 0.5"),
            ("Rows misclassified", f"{score.error:.1%}", f"A constant gives {score.baseline_error:.1%}"),
        ],
    )
    yield figure(
        partial(plots.plot_calibration, score.observed, score.probabilities, classes),
        (5, 4.6),
        "Calibration. Each dot is a bin of rows with its 95% interval. "
        "Honest probabilities lie on the dashed line.",
    )
    yield "<h3>Confusion table</h3>"
    names = [str(label) for label in classes]
    counts = (
        [name, *(f"{count:,}" for count in row)] for name, row in zip(names, score.confusion, strict=True)
    )
    yield markup.grid(["Observed \\ predicted", *names], counts)
