import base64
import re
import sys
from html import unescape
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp._report import sections
from sparsegp.report import render_report
from sparsegp.validation import holdout_score

NAMES = ["<script>a & b</script>", "温度\x01 $_$", "<u>noise"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)
        self.visible = unescape(re.sub("<details>.*?</details>", "", html))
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
def test_page_is_self_contained_and_shows_any_name_as_text(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # Loading it would now raise.
    score = holdout_score(SparseProjectionRegressor(kernel="rbf", random_state=0), *table, random_state=0)
    settings = matplotlib.rcParams.copy()
    page = Page(
        render_report(
            score.estimator,
            *table,
            target="<i>y",
            holdout=score,
            notes=["<b>dropped"],
            cautions=["<b>beware"],
        )
    )
    assert dict.items(matplotlib.rcParams.copy()) == dict.items(settings)
    assert not page.tags & {"script", "u", "i", "b"}
    assert all(link.startswith("data:") for link in page.links)
    rmse = np.sqrt(np.mean((score.observed - score.mean) ** 2))
    for text in [*NAMES, "<i>y", "<b>dropped", "2 of 3 inputs", f"{rmse:.3g}", "<b>beware"]:
        assert text in page.text
    assert page.text.index(f"{rmse:.3g}") < page.text.index("<b>beware") < page.text.index("<b>dropped")
    assert "<b>dropped" not in page.visible and "<b>beware" in page.visible
    assert "z1 =" not in page.text + score.estimator.summary()  # Each direction is a lone input.
    assert len(page.figures) == 6
    assert f"cover {score.coverage:.0%} of 16 rows" in page.figures[3]
    assert NAMES[0] in page.figures[0] and "温度  $_$" in page.figures[0]


def test_empty_model_says_so_and_the_page_is_reproducible(table):
    X, y = table[0].iloc[:, 2:], table[1]
    gp = SparseProjectionRegressor(kernel="rbf", random_state=0).fit(X, y)
    html = render_report(gp, X, y, target="y")
    assert "No input was selected" in html and "Directions" not in html and "held-out" not in html
    assert html == render_report(gp, X, y, target="y")


def test_the_intervals_drawn_are_those_that_were_scored():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (80, 1))
    y = np.exp(1.5 * X[:, 0] + 0.4 * rng.standard_normal(80))
    y[3] = np.nan
    score = holdout_score(SparseProjectionRegressor(), X, y, random_state=0)
    low, high = score.interval
    np.testing.assert_allclose([low, high], score.estimator.predict_interval(X[score.test_rows]))
    assert (high - score.mean > score.mean - low).all()


def test_a_trend_has_a_short_formula_and_no_kernel():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 12))
    gp = SparseProjectionRegressor().fit(X, X.sum(axis=1) + rng.normal(0, 0.5, 60))
    headline, accuracy, *_ = gp.summary().splitlines()
    assert headline.startswith("12 of 12 inputs selected from 60 rows: trend, noise")
    assert 0.4 < float(re.search(r"\(RMSE\): ([\d.]+),", accuracy)[1]) < 0.8
    assert (gp.summary().count("*"), gp.formulas()[0].count("*")) == (8, 12)
    assert "+ 4 smaller terms" in gp._repr_html_()


def printed_trend(gp):
    """The summary's trend as a function of a frame, and the name of its scale."""
    terms, scale = re.search(r"trend = (.*?) \((.*?)\)", " ".join(gp.summary().split())).groups()
    return lambda X: X.eval(terms), scale


def test_a_trend_is_printed_in_the_units_of_y_and_projected_in_its_standard_deviations():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"year": rng.uniform(1990, 2020, 60), "cost": rng.uniform(0, 5, 60)})
    truth = 7000 - 3.14159 * X.year + 12 * X.cost
    y = truth + rng.normal(0, 1, 60)
    gp = SparseProjectionRegressor(random_state=0).fit(X, y)
    trend, scale = printed_trend(gp)
    assert scale == "in the target's units"
    np.testing.assert_allclose(trend(X), truth, atol=1)
    np.testing.assert_allclose(gp.projection_[0] * y.std(ddof=0), [-3.14159, 12], rtol=0.03)


@pytest.mark.parametrize("kind", ["counts", "classes", "skewed", "bounded"])
def test_any_other_trend_names_its_scale(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (150, 2)), columns=["a", "b"])
    f, noise = 2 * X.a - X.b, rng.standard_normal(150)
    y, name, tolerance = {
        "counts": (rng.poisson(np.exp(2 + f)), "log of the expected count", 0.15),
        "classes": (f + noise > 0, "probit", 0.7),
        "skewed": (np.exp(f + 0.2 * noise), "log-like", None),
        "bounded": ((f + 0.2 * noise).clip(lower=0), "bounds", None),
    }[kind]
    regressor = SparseProjectionRegressor(likelihood="gaussian" if kind == "skewed" else kind)
    gp = SparseProjectionClassifier() if kind == "classes" else regressor
    trend, scale = printed_trend(gp.set_params(random_state=0).fit(X, y))
    slopes = trend(pd.DataFrame(np.eye(2), columns=X.columns))
    assert name in scale
    if tolerance:
        np.testing.assert_allclose(slopes, [2, -1], atol=tolerance)
    else:
        assert slopes[0] / slopes[1] == pytest.approx(-2, rel=0.15)


def test_a_direction_is_drawn_only_where_the_response_follows_it():
    rng = np.random.default_rng(0)
    U, noise = pd.DataFrame(rng.uniform(-1, 1, (80, 2)), columns=["a", "b"]), rng.normal(0, 0.1, 80)

    def render(X, y, **options):
        gp = SparseProjectionRegressor(random_state=0, **options).fit(X, y)
        return Page("".join(sections.directions(gp, X, y, "y")))

    batch = np.arange(80) % 2
    page = render(U.assign(batch=batch), np.sin(U.a + U.b) + 3 * batch + noise, rank=1)
    assert "*batch" in page.text and len(page.figures) == 1 and "at batch = 0" in page.figures[0]
    page = render(np.exp(2 * U), U.a - U.b + noise)
    assert "No one curve along the trend" in page.text
    assert "response along the trend" not in page.text
