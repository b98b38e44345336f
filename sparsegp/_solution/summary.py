"""A fit in words, as plain text and as HTML."""

import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparsegp._solution.remarks import cautions, remarks
from sparsegp._solution.solution import Solution

_NEAR_MISSES = 3
_HEADINGS = ("variable", "importance", "acts")


class Findings(NamedTuple):
    headline: str
    cautions: list[str]
    rows: list[tuple[str, str, str]]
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
    headline, warnings, rows, _, notes = found
    warnings = [textwrap.fill(f"Caution: {text}", 100, break_on_hyphens=False) for text in warnings]
    width = max([len("variable"), *(len(name) for name, *_ in rows)])
    table = [f"{name:<{width}}  {value:>10}  {role}" for name, value, role in [_HEADINGS, *rows] if rows]
    formulas = [
        textwrap.fill(line, 100, subsequent_indent="     ", break_on_hyphens=False) for line in found.formulas
    ]
    return Text(
        "\n\n".join("\n".join(part) for part in ([headline], warnings, table, formulas, notes) if part)
    )


def as_html(found: Findings) -> str:
    headline, warnings, rows, _, notes = found

    def line(tag: str, name: str, value: str, role: str) -> str:
        left = f'<{tag} style="text-align:left">'
        return f"<tr>{left}{escape(name)}</{tag}><{tag}>{value}</{tag}>{left}{role}</{tag}></tr>"

    parts = [f"<p><b>{escape(headline)}</b></p>"]
    parts += [f"<p><b>Caution:</b> {escape(text)}</p>" for text in warnings]
    if rows:
        cells, formulas = "".join(line("td", *row) for row in rows), escape("\n".join(found.formulas))
        parts += [
            f"<table><thead>{line('th', *_HEADINGS)}</thead><tbody>{cells}</tbody></table>",
            f'<pre style="white-space:pre-wrap">{formulas}</pre>',
        ]
    parts += [f"<p>{escape(note)}</p>" for note in notes]
    # The classes keep MathJax from reading dollar signs in column names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def findings(solution: Solution, table: pd.DataFrame, formulas: list[str]) -> Findings:
    """``table`` is the estimator's table of importances."""
    chosen = table[table["selected"]].sort_values("importance", ascending=False, kind="stable")
    headline = f"{len(chosen)} of {len(table)} variables selected from {solution.n_rows:,} rows"
    notes = remarks(solution)
    if chosen.empty:
        headline += f": no effect was found, so the prediction is the mean, {solution.constant:.4g}"
        notes.append("That does not show that there is none. A weak or very sharp effect needs more rows.")
        return Findings(headline, cautions(solution), [], formulas, notes)
    model = solution.model
    parts = [f"{model.profile.name} kernel"] * bool(model.columns) + model.additions
    headline += f": rank {len(formulas)}, {', '.join(parts)}, noise sd {solution.noise_std:.3g}"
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
    rows = [
        (str(row.Index), f"{row.importance:.1f}", f"{row.acts}{' (doubtful)' if row.doubtful else ''}")
        for row in chosen.itertuples()
    ]
    return Findings(headline, cautions(solution), rows, formulas, notes)
