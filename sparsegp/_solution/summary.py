"""A fit in words, as plain text and as HTML."""

import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparsegp._solution.solution import Solution

_NEAR_MISSES = 3


class Findings(NamedTuple):
    headline: str
    rows: list[tuple[str, str]]
    formulas: list[str]
    notes: list[str]


class Text(str):
    """A string that a prompt or a notebook shows without quotes and escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def formula(number: int, row: np.ndarray, spreads: np.ndarray, names: list[str]) -> str:
    """One row of the projection, with the terms that move it most first."""
    order = [j for j in np.argsort(-np.abs(row * spreads), kind="stable") if row[j] != 0]
    terms = " ".join(f"{'-' if row[j] < 0 else '+'} {abs(row[j]):.3g}*{names[j]}" for j in order)
    return f"z{number} = " + ("-" + terms[2:] if terms.startswith("-") else terms[2:] or "0")


def as_text(found: Findings) -> Text:
    headline, rows, _, notes = found
    width = max([len("variable"), *(len(name) for name, _ in rows)])
    table = (
        [f"{name:<{width}}  {value:>10}" for name, value in [("variable", "importance"), *rows]]
        if rows
        else []
    )
    formulas = [
        textwrap.fill(line, 100, subsequent_indent="     ", break_on_hyphens=False) for line in found.formulas
    ]
    return Text("\n\n".join("\n".join(part) for part in ([headline], table, formulas, notes) if part))


def as_html(found: Findings) -> str:
    headline, rows, _, notes = found
    cells = "".join(
        f'<tr><td style="text-align:left">{escape(name)}</td><td>{value}</td></tr>' for name, value in rows
    )
    head = '<thead><tr><th style="text-align:left">variable</th><th>importance</th></tr></thead>'
    parts = [f"<p><b>{escape(headline)}</b></p>"]
    if rows:
        formulas = escape("\n".join(found.formulas))
        parts += [
            f"<table>{head}<tbody>{cells}</tbody></table>",
            f'<pre style="white-space:pre-wrap">{formulas}</pre>',
        ]
    parts += [f"<p>{escape(note)}</p>" for note in notes]
    # The classes keep MathJax from reading dollar signs in column names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def findings(solution: Solution, table: pd.DataFrame, formulas: list[str]) -> Findings:
    """``table`` is the estimator's table of importances."""
    chosen = table[table["selected"]].sort_values("importance", ascending=False, kind="stable")
    headline = f"{len(chosen)} of {len(table)} variables selected from {solution.n_rows:,} rows"
    notes = ["The fit was interrupted: this is the best model so far."] if solution.interrupted else []
    if chosen.empty:
        return Findings(
            f"{headline}: the prediction is the mean, {solution.scaling.y_mean:.4g}", [], formulas, notes
        )
    headline += (
        f": rank {len(formulas)}, {solution.model.profile.name} kernel, noise sd {solution.noise_std:.3g}"
    )
    notes.append("Importance is the log likelihood that the fit loses without the variable.")
    near = table["shortfall"][np.isfinite(table["shortfall"])].nsmallest(_NEAR_MISSES)
    if len(near):
        notes.append(
            "Nearest to selection: "
            + ", ".join(f"{name} ({gap:.1f} short)" for name, gap in near.items())
            + "."
        )
    notes += [
        f"{' or '.join(others)} would serve as well as {name}."
        for name, others in chosen["substitutes"].items()
        if others
    ]
    rows = [(str(name), f"{value:.1f}") for name, value in chosen["importance"].items()]
    return Findings(headline, rows, formulas, notes)
