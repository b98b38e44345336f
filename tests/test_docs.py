"""The Python blocks of the README and the manual run, a page at a time."""

import re
from pathlib import Path
from pkgutil import iter_modules, resolve_name

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "__docs__"})


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_reference_has_every_public_module():
    page = (ROOT / "docs" / "api.md").read_text()
    targets = re.findall(r"^\.\. auto(module|class):: (\S+)", page, flags=re.MULTILINE)
    covered = {name if kind == "module" else resolve_name(name).__module__ for kind, name in targets}
    public = {
        f"sparsegp.{module.name}"
        for module in iter_modules([str(ROOT / "sparsegp")])
        if module.name[0] != "_"
    }
    assert covered == public - {"sparsegp.cli"}
