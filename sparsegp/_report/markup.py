"""The page's HTML and style. Every function here escapes the plain text that it is given."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape

import matplotlib
from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white; overflow-wrap: anywhere;
       max-width: 60rem; margin: 1.5rem auto; padding: 0 1rem }
h1 { line-height: 1.2; font-size: clamp(1.4rem, 5vw, 2rem) }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd } h3 { font-size: 1rem; margin: .8rem 0 0 }
ul { padding-left: 1.2rem; margin: .4rem 0 } li { margin: .25rem 0 }
table { border-collapse: collapse; margin: 1rem 0; font-size: .95rem }
th, td:nth-child(2) { white-space: nowrap }
th, td { text-align: left; vertical-align: top; padding: .25rem .8rem .25rem 0;
         border-bottom: 1px solid #eee }
figure { margin: 1rem 0; break-inside: avoid } img { max-width: 100% }
figcaption, .aside { color: #555; font-size: .9rem } code { font-size: .9rem }
details { margin: .6rem 0 } summary { cursor: pointer; color: #005a8e }
.caution, .rows { border-left: 4px solid #E69F00; background: #fdf6e3; padding: .1rem .8rem; margin: .8rem 0 }
.rows { border-color: #999; background: #f4f4f4 }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)); gap: .8rem }
.panels img { width: 100% } .scroll { overflow-x: auto } .scroll img { min-width: 42rem }
.grid td { white-space: nowrap }
@media (max-width: 34rem) {
  table { width: 100% }
  tr { display: grid; grid-template-columns: 1fr auto; border-bottom: 1px solid #eee; padding: .25rem 0 }
  th, td { border: 0; padding: 0 } td:nth-child(2) { padding-left: .8rem } th:nth-child(3) { display: none }
  td:nth-child(3) { grid-column: 1 / -1; color: #555; font-size: .85rem }
  .grid tr { display: table-row } .grid tr > :nth-child(n) { display: table-cell; padding: .25rem .8rem 0 0;
                                                           color: inherit; font-size: inherit }
}
"""
# Inches. The text of a wider figure would be too small on a phone, so it scrolls sideways there.
_NARROW = 6


def page(title: str, body: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
    )
    start = ["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', tag("h1", title)]
    return "\n".join([*start, *body, "</body></html>\n"])


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def bullets(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', text) for text in texts)}</ul>"


def folded(summary: str, html: Iterable[str]) -> str:
    return f"<details>{tag('summary', summary)}{''.join(html)}</details>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Of a name, a number and a comment, which a phone shows on a line of its own."""
    body = "".join(_line("td", row) for row in rows)
    return f"<table><thead>{_line('th', header)}</thead><tbody>{body}</tbody></table>"


def grid(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of any number of columns, which scrolls sideways on a phone."""
    return f'<div class="scroll grid">{table(header, rows)}</div>'


def _line(name: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(tag(name, cell) for cell in cells)}</tr>"


def figure(
    draw: Callable[..., object], size: tuple[float, float], caption: str, shape: tuple[int, int] = (1, 1)
) -> str:
    picture = image(draw, size, caption.split(". ")[0], shape)
    if size[0] > _NARROW:
        picture = f'<div class="scroll">{picture}</div>'
    return f"<figure>{picture}{tag('figcaption', caption)}</figure>"


def image(
    draw: Callable[..., object], size: tuple[float, float], meaning: str, shape: tuple[int, int] = (1, 1)
) -> str:
    svg = io.BytesIO()
    # The browser sets the text, so names show in scripts that Matplotlib's own font lacks.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparsegp"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        canvas = Figure(figsize=size, layout="constrained")
        draw(ax=canvas.subplots(*shape))
        canvas.savefig(svg, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return f'<img src="{source}" alt="{escape(meaning)}">'
