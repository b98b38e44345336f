"""The code of the README and the manual runs, a page at a time, and prints what the page shows."""

import re
from pkgutil import iter_modules, resolve_name

import pytest

from docs.renew import PAGES, ROOT, run_page

NUMBER = r"(?<![\w.])-?\d+(?:\.(\d+))?"


def words_of(text):
    """Idle inputs are about equally unlikely, so rounding decides which of them are named."""
    text = re.sub(r"(?<=The likeliest of the rest:).*", "", text)
    return re.sub(NUMBER, "#", text).split()


def agrees(shown, printed):
    """The words are the same, and each number is within 2%, or three units of its last decimal place."""
    pairs = zip(re.finditer(NUMBER, shown), re.finditer(NUMBER, printed), strict=False)
    return words_of(shown) == words_of(printed) and all(
        float(new[0]) == pytest.approx(float(old[0]), rel=0.02, abs=3.5 / 10 ** len(old[1]) if old[1] else 0)
        for old, new in pairs
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "\n```python\n" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, outputs = page.read_text(), list(run_page(page))
    assert outputs or page.name not in ("README.md", "walkthrough.md")
    for printed, place in outputs:
        assert agrees(text[place], printed), f"docs/renew.py renews the page. The code prints:\n{printed}"


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("s5   0.65  of 10, error 54.4", True),
        ("s4 0.64 of 10, error 54.5", False),
        ("s5 0.74 of 10, error 54.5", False),
        ("s5 0.64 of 11, error 54.5", False),
        ("s5 0.64 of 10, error -54.5", False),
        ("s5 0.64 of 10", False),
    ],
)
def test_only_last_digits_may_differ(printed, expected):
    assert agrees("s5 0.64 of 10, error 54.5", printed) is expected


def test_every_plot_and_picture_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"plots\.(plot_\w+)\(", text)) == set(resolve_name("sparsegp.plots").__all__)
    assert [path.name for path in ROOT.glob("docs/images/*") if f"images/{path.name})" not in text] == []


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_reference_has_every_public_module():
    page = (ROOT / "docs" / "api.md").read_text()
    targets = re.findall(r"^\.\. auto(module|class):: ([\w.]+)", page, flags=re.MULTILINE)
    covered = {name if kind == "module" else resolve_name(name).__module__ for kind, name in targets}
    public = {
        f"sparsegp.{module.name}"
        for module in iter_modules([str(ROOT / "sparsegp")])
        if module.name[0] != "_"
    }
    assert covered == (public - {"sparsegp.cli"}) | {"sparsegp._estimator"}  # The inherited methods.
