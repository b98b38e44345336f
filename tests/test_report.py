import base64
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp.report import render_report
from sparsegp.validation import holdout_score

NAMES = ["<script>a & b</script>", "温度\x01 $_$", "<u>noise"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)
        images = [link.partition("base64,")[2] for link in self.links if link.startswith("data:image/svg")]
        self.figures = ["".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in images]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-2, 2, (80, 3)), columns=NAMES)
    return X, np.sin(X.iloc[:, 0]) * X.iloc[:, 1] + 0.1 * rng.standard_normal(80)


@pytest.mark.filterwarnings("error")
def test_page_is_self_contained_and_shows_any_name_as_text(table):
    score = holdout_score(SparseProjectionRegressor(kernel="rbf", random_state=0), *table, random_state=0)
    settings = matplotlib.rcParams.copy()
    page = Page(render_report(score.estimator, *table, target="<i>y", holdout=score, notes=["<b>dropped"]))
    assert dict.items(matplotlib.rcParams.copy()) == dict.items(settings)
    assert not page.tags & {"script", "u", "i", "b"}
    assert all(link.startswith("data:") for link in page.links)
    rmse = np.sqrt(np.mean((score.observed - score.mean) ** 2))
    for text in [*NAMES, "<i>y", "<b>dropped", "2 of 3 inputs", f"{rmse:.3g}", *score.estimator.formulas()]:
        assert text in page.text
    assert len(page.figures) == 7
    assert NAMES[0] in page.figures[0] and "温度  $_$" in page.figures[0]


def test_empty_model_says_so_and_the_page_is_reproducible(table):
    X, y = table[0].iloc[:, 2:], table[1]
    gp = SparseProjectionRegressor(kernel="rbf", random_state=0).fit(X, y)
    html = render_report(gp, X, y, target="y")
    assert "No input was selected" in html and "Directions" not in html and "held-out" not in html
    assert html == render_report(gp, X, y, target="y")


def test_pyplot_is_never_loaded():
    script = """
import sys
import numpy as np
from sparsegp import SparseProjectionRegressor
from sparsegp.report import render_report
X = np.random.default_rng(0).uniform(size=(30, 2))
render_report(SparseProjectionRegressor(kernel="rbf").fit(X, X[:, 0]), X, X[:, 0], target="y")
print("matplotlib.pyplot" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
