"""One self-contained HTML page with a fit's findings and plots."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sparsegp import plots
from sparsegp._solution.remarks import cautions, remarks
from sparsegp.plots._canvas import MAX_INPUTS, height_for

if TYPE_CHECKING:
    from sparsegp.estimator import SparseProjectionRegressor
    from sparsegp.validation import HoldoutScore

__all__ = ["render_report"]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white; overflow-wrap: anywhere;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h1 { line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; margin: 1rem 0 }
th { overflow-wrap: normal } td:nth-child(2) { white-space: nowrap }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #eee }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100% }
figcaption { color: #555; font-size: .9rem } code { font-size: .9rem }
.note { background: #fdf6e3; border-left: 4px solid #E69F00; padding: .4rem .8rem }
"""


def render_report(
    estimator: SparseProjectionRegressor,
    X: ArrayLike,
    y: ArrayLike,
    *,
    target: str,
    holdout: HoldoutScore | None = None,
    notes: Sequence[str] = (),
) -> str:
    """Return an HTML page that needs no script, network or other file. Write it as UTF-8.

    Parameters
    ----------
    estimator : SparseProjectionRegressor
        A fitted estimator.
    X, y : array-like of shapes (n, p) and (n,)
        The rows that it was fitted on.
    target : str
        The response's name.
    holdout : HoldoutScore, optional
        From :func:`sparsegp.validation.holdout_score`. It adds a section on accuracy.
    notes : sequence of str
        Plain text to show at the top, such as the rows and columns that were dropped.
    """
    table = estimator.importance()
    notes = [notes] if isinstance(notes, str) else list(notes)
    solution, index = estimator._fitted, getattr(X, "index", None)
    warned = [*(holdout.cautions if holdout else ()), *cautions(solution, has_holdout=holdout is not None)]
    is_labelled = isinstance(index, pd.Index) and index.name and len(index) >= solution.n_rows
    rows = (
        remarks(solution, index.tolist(), str(index.name))
        if is_labelled and index is not None
        else remarks(solution)
    )
    notes = [*warned, *rows, *notes]
    title = escape(f"Which inputs predict {target}?")
    body = [
        f"<h1>{title}</h1>",
        _finding(estimator, table, target),
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
        *_inputs_section(estimator, table),
        *(_directions_section(estimator, X, y, target) if estimator.rank_ else []),
        *(_accuracy_section(holdout, target) if holdout is not None else []),
        *_search_section(estimator),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{title}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
    )
    return "\n".join(
        ["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"]
    )


def _finding(estimator: SparseProjectionRegressor, table: pd.DataFrame, target: str) -> str:
    if not estimator.rank_:
        return (
            f"<p><strong>No input was selected</strong> out of {len(table)}. "
            f"On these {estimator.n_rows_:,} rows none explains enough of {escape(target)} "
            "to be told from chance, so the prediction is a constant. That does not show that there is no "
            "effect.</p>"
        )
    chosen = estimator.candidates_.query("chosen").iloc[0]
    parts = [f"the {estimator.kernel_} kernel"] * (chosen["family"] in ("axis", "projection"))
    parts += [term.replace("trend", "a linear trend") for term in chosen["terms"].split(", ") if term]
    directions = "one direction" if estimator.rank_ == 1 else f"{estimator.rank_} directions"
    return (
        f"<p><strong>Selected: {table['selected'].sum()} of {len(table)} inputs</strong>, acting through "
        f"{directions}. The model is a Gaussian process with {escape(', '.join(parts))}, "
        f"fitted on {estimator.n_rows_:,} rows. It leaves noise with a standard deviation of "
        f"{_number(estimator.noise_std_)}, against {_number(estimator.y_scale_)} "
        f"for {escape(target)} itself.</p>"
    )


def _inputs_section(estimator: SparseProjectionRegressor, table: pd.DataFrame) -> Iterable[str]:
    yield "<h2>Inputs</h2>"
    selected = table[table["selected"]].sort_values("importance", ascending=False)
    if len(selected):
        columns = {
            "Selected input": selected.index,
            "Importance": selected["importance"].map("{:,.1f}".format),
            "Acts": selected["acts"] + selected["doubtful"].map({True: " (doubtful)", False: ""}),
        }
        if selected["substitutes"].map(len).any():
            columns["Near-duplicates that would serve as well"] = selected["substitutes"].map(", ".join)
        yield _table(list(columns), zip(*columns.values(), strict=True))
    rejected = table[~table["selected"]].sort_values("shortfall", kind="stable").index
    if len(rejected):
        listing = escape(", ".join(rejected))
        yield f"<details><summary>Rejected inputs ({len(rejected)})</summary><p>{listing}</p></details>"
    yield _figure(
        partial(plots.plot_importance, estimator),
        (7.5, height_for(min(len(table), MAX_INPUTS))),
        "Importance is the log-likelihood that the fit loses without an input. "
        "A short grey bar is a near miss. "
        "Selection shows what predicts the response, which need not be what causes it.",
    )


def _directions_section(
    estimator: SparseProjectionRegressor, X: ArrayLike, y: ArrayLike, target: str
) -> Iterable[str]:
    yield "<h2>Directions</h2><p>The model sees the inputs only through these combinations.</p>"
    yield "<ul>" + "".join(f"<li><code>{escape(text)}</code></li>" for text in estimator.formulas()) + "</ul>"
    n_selected = min(int(estimator.get_support().sum()), MAX_INPUTS)
    yield _figure(
        partial(plots.plot_projection, estimator, max_inputs=n_selected),
        (min(5.5 + 0.5 * estimator.rank_, 9), height_for(n_selected)),
        "The weights per standard deviation of each input, so that they compare across units. "
        "A larger weight means that the response changes faster. Blank cells are exactly zero.",
    )
    held = ", with the others held at their means" if estimator.rank_ > 1 else ""
    yield _figure(
        partial(plots.plot_response, estimator, X, y, target=target),
        (7.5, 4.4),
        f"The fitted response along the first direction{held}.",
    )
    if estimator.rank_ > 1:
        yield _figure(
            partial(plots.plot_response, estimator, X, n_directions=2, target=target),
            (10.5, 4.2),
            "The response over the first two directions, and its uncertainty. Dots are rows of the data.",
            shape=(1, 2),
        )


def _accuracy_section(holdout: HoldoutScore, target: str) -> Iterable[str]:
    yield "<h2>Accuracy on held-out rows</h2>"
    n_rows = len(holdout.observed)
    yield f"<p>A separate fit, selection included, predicted {n_rows:,} rows that it had not seen.</p>"
    spread = f"the observed values have a standard deviation of {_number(holdout.observed.std())}"
    yield _table(
        ["Score", "Value", "How to read it"],
        [
            ("Root mean squared error", _number(math.sqrt(holdout.mse)), f"Lower is better; {spread}"),
            ("Negative log predictive density", _number(holdout.nlpd), "Lower is better"),
            ("Rows inside their 95% interval", f"{holdout.coverage:.0%}", "Should be near 95%"),
        ],
    )
    yield _figure(
        partial(plots.plot_predictions, holdout.observed, holdout.mean, holdout.std, target=target),
        (5.6, 5),
        "Predicted against observed, with 95% intervals. Perfect predictions would lie on the dashed line.",
    )


def _search_section(estimator: SparseProjectionRegressor) -> Iterable[str]:
    yield "<h2>How the model was chosen</h2>"
    yield _figure(
        partial(plots.plot_ranks, estimator),
        (7.5, 4.2),
        "The criterion weighs fit against size. The rank is the number of directions, "
        "and an axis-aligned model has one input in each.",
    )
    if estimator.rank_:
        scope = "" if estimator.criterion == "bic" else ", retraced over the chosen entries of S"
        yield _figure(
            partial(plots.plot_path, estimator),
            (10.5, 6.2),
            f"The solution path{scope}. Inputs enter as the penalty weight falls. "
            "The dotted line is the chosen step.",
            shape=(2, 2),
        )


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return pd.DataFrame(list(rows), columns=header).to_html(
        index=False, border=0, justify="left", escape=True
    )


def _figure(
    draw: Callable[..., object], size: tuple[float, float], caption: str, shape: tuple[int, int] = (1, 1)
) -> str:
    image = io.BytesIO()
    # The browser sets the text, so names show in scripts that Matplotlib's own font lacks.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparsegp"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=size, layout="constrained")
        draw(ax=figure.subplots(*shape))
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    text, first_sentence = escape(caption), escape(caption.split(". ")[0])
    return f'<figure><img src="{source}" alt="{first_sentence}"><figcaption>{text}</figcaption></figure>'
