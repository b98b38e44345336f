"""The site that `make docs` builds. Its source is the whole repository, so links mean the same in both."""

import re
from pathlib import Path

from sphinx.application import Sphinx

from sparsegp import __version__

project = html_title = "sparsegp"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "notebooks/*.ipynb",
    "benchmarks/data.md",
    "benchmarks/results/*.md",
]
myst_heading_anchors = 4
nb_execution_mode = "off"  # The tests run the notebooks, and the site shows their saved outputs.
# A widget does nothing without a kernel, and would load scripts from other sites.
nb_ipywidgets_js = {}
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]

default_role = "py:obj"
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    # scikit-learn adds the first three, with links into its own site. The others are a named tuple's fields,
    # which its class describes.
    "exclude-members": "set_fit_request, set_predict_request, set_score_request, mse, nlpd, coverage",
}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # The docstrings give the types in the user's terms.
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # The usual form drops a trailing underscore.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = html_show_copyright = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """The menu follows the README's table of pages, by its bold rows. A page that it lacks is an error."""
    if name != root_doc:
        return
    parts = re.findall(r"^\| \*\*(\w+)\*\* \|.*\n((?:\| \[.*\n)+)", source[0], re.MULTILINE)
    sections = {
        **{
            caption: re.findall(r"^\| \[[^]]+\]\((docs/[^)#]+)\.md\) \|", rows, re.MULTILINE)
            for caption, rows in parts
        },
        "Notebooks": ["notebooks/*"],
        "Results": ["benchmarks/data", "benchmarks/results/*"],
    }
    for caption, pages in sections.items():
        source[0] += "\n".join(
            ["\n```{toctree}", f":caption: {caption}", ":glob:", ":hidden:", *pages, "```\n"]
        )


def keep_sentence(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Napoleon would take all before a colon in a property's first line for its type."""
    if kind == "property" and lines:
        lines[0] = lines[0].replace(": ", " – ")


def escape_notation(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """The docstrings write (*batch, n), (rank_, p) and |S| plainly for help(). To Sphinx those are markup."""
    code_or_markup = r"(^\s*>>>.*|`+[^`]+`+)|(\*(?=batch)|(?<=\w)_(?=[,)])|\|)"
    lines[:] = [re.sub(code_or_markup, lambda match: match[1] or f"\\{match[2]}", line) for line in lines]


def add_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, f"{root_doc}.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_sentence, priority=400)  # Before Napoleon.
    app.connect("autodoc-process-docstring", escape_notation, priority=600)  # After Napoleon.
    app.connect("build-finished", add_index)
