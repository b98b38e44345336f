"""The probability of each input, and the credible sets."""

import json
import pickle
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.datasets import load_diabetes

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp._inference.inclusion import weigh_inputs
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Trend
from tests.support import holds_on

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHAPES = {"line": lambda x: x, "wave": lambda x: 1.4 * np.sin(2 * x), "step": lambda x: 3.0 * (x > 0.3)}


def draw(shape="wave", seed=0, gap=None, n=100, p=6):
    """Columns 0 and 1 matter. With a ``gap``, the last is column 0 plus noise of that size."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    if gap is not None:
        X[:, -1] = X[:, 0] + gap * X[:, -1]
    return X, SHAPES[shape](X[:, 0]) + X[:, 1] + 0.5 * rng.standard_normal(n)


def chances(gp):
    return gp.importance()["probability"].to_numpy()


@holds_on(3, of=4)  # It needs a trend to win. Measured: 29 of 30.
def test_the_probabilities_of_lines_are_those_of_all_their_sets_summed_in_numpy(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((80, 6))
    X[:, 5] = X[:, 0] + 0.15 * X[:, 5]
    y = X[:, :3] @ [1.0, 0.8, 0.25] + 0.7 * rng.standard_normal(80)
    gp = SparseProjectionRegressor().fit(X, y)
    inclusion = gp._inference.inclusion
    assert inclusion.around.centre.family == "trend"
    Z, y = (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std()
    sets, noise, logs = np.array(list(product([False, True], repeat=6))), gp._fitted.model.noise_variance, []
    for inside, offset in product(sets, range(-5, 6)):
        K = noise * np.eye(80) + np.exp(inclusion.lines.log_variance + offset) * Z[:, inside] @ Z[:, inside].T
        prior = sum(np.log(min(1, (k + 1) / (6 - k))) for k in range(inside.sum())) - offset**2 / 8
        prior += inside[0] * inside[5] * np.log(1 - np.corrcoef(Z.T)[0, 5] ** 2) / 2
        logs.append(prior - (80 * np.log(y @ np.linalg.solve(K, y)) + np.linalg.slogdet(K)[1]) / 2)
    expected = softmax(logs).reshape(len(sets), -1).sum(axis=1) @ sets
    (group,) = inclusion.chances.groups
    np.testing.assert_allclose(group.shares @ group.conditionals, expected[group.columns], atol=0.07)


@pytest.mark.parametrize("shape", SHAPES)
def test_of_exact_twins_neither_is_certain_and_a_set_holds_both(shape):
    X, y = draw(shape, gap=0)
    X[:, -1] *= -3
    gp = SparseProjectionRegressor().fit(X, y)
    assert chances(gp)[[0, 5]].min() > 0.4 and chances(gp)[[0, 5]].max() < 0.85
    assert sorted(map(sorted, gp.credible_sets())) == [["x0", "x5"], ["x1"]]
    assert "One of these matters, with 95% probability" in gp.summary()
    assert all(len(own) == 1 for own in gp.credible_sets(0.4))


@pytest.mark.parametrize("shape", ["line", "wave"])
@holds_on(3, of=4)  # Measured: 29 and 29 of 30.
def test_a_set_holds_the_true_one_of_near_twins(shape, seed):
    gp = SparseProjectionRegressor().fit(*draw(shape, seed, gap=0.03))
    assert {"x0", "x5"} in map(set, gp.credible_sets()) and chances(gp)[5] < 0.9


@pytest.mark.parametrize("both_have_lines", [True, False])
def test_a_twin_that_only_the_trend_has_may_take_the_others_curve(both_have_lines):
    X, y = draw("wave", gap=0)
    gp = SparseProjectionRegressor().fit(X, y)
    around, (kept,) = Neighbourhood(gp._fitted, [], None), {0, 5} & {*gp._fitted.selected}
    curved, twin = around.position[kept], around.position[5 - kept]
    model = reduce(Candidate.without_term, around._start.terms, around._start)
    lines = (around.position[1], twin, *[curved] * both_have_lines)
    around._start = model.with_term(Trend(columns=lines), [-1.0])
    around.nominees.remove(twin)
    assert around.line_inputs[-1] == twin
    probabilities = weigh_inputs(around).chances.probabilities
    assert probabilities[kept] < 0.85 and probabilities[5 - kept] > 0.4


def test_a_set_lists_its_likeliest_input_first():
    """Here the likeliest of the cholesterol measures has too few look-alikes to begin a set."""
    gp = SparseProjectionRegressor().fit(*load_diabetes(return_X_y=True, as_frame=True, scaled=False))
    sets = [gp.importance().loc[list(own), "probability"] for own in gp.credible_sets()]
    assert max(map(len, sets)) > 2 and all(own.is_monotonic_decreasing for own in sets)


def test_two_codings_of_one_category_share_a_set():
    rng = np.random.default_rng(0)
    codes = rng.integers(5, size=120)
    X = pd.DataFrame({"site": np.array(list("abcde"))[codes], "idle": rng.random(120)})
    X["town"] = X["site"].str.upper()
    y = np.array([0, 2, -1, 3, 0])[codes] + 0.5 * rng.standard_normal(120)
    assert list(map(sorted, SparseProjectionRegressor().fit(X, y).credible_sets())) == [["site", "town"]]


@holds_on(3, of=4)  # Measured: 29 of 30.
def test_noise_is_sure_of_nothing_either_way(seed):
    rng = np.random.default_rng(seed)
    gp = SparseProjectionRegressor().fit(rng.random((60, 8)), rng.standard_normal(60))
    assert chances(gp).min() > 0.05 and chances(gp).max() <= 0.5 and gp.credible_sets() == []


def test_every_selection_has_the_same_probabilities_and_agrees_with_them():
    n_doubtful = 0
    for seed in range(3):
        X, y = draw(seed=seed)
        y += 0.12 * X[:, 2] + 0.1 * X[:, 3]
        strict, lenient, soft = (
            SparseProjectionRegressor(selection=name).fit(X, y) for name in ("strict", "lenient", "soft")
        )
        np.testing.assert_array_equal(chances(strict) > 0.5, strict.get_support())
        np.testing.assert_allclose([chances(lenient), chances(soft)], [chances(strict)] * 2, atol=0.05)
        doubtful = lenient.importance()["doubtful"].to_numpy()
        assert (chances(strict)[doubtful] > chances(strict)[~lenient.get_support()].mean()).all()
        n_doubtful += doubtful.sum()
    assert n_doubtful


def test_the_users_own_choices_are_certain_and_are_no_findings():
    X, y = draw()
    X[:, 2] = 7
    gp = SparseProjectionRegressor(include=[3], exclude=[4], adjust=[1]).fit(X, y)
    assert chances(gp)[1:5].tolist() == [1, 0, 1, 0] and gp.credible_sets() == [("x0",)]


@pytest.mark.parametrize("n_classes", [2, 3])
@holds_on(3, of=5)
def test_a_classifier_has_them_too(n_classes, seed):
    X, y = draw("line", seed, gap=0.02, n=150)
    gp = SparseProjectionClassifier().fit(X, pd.qcut(y, n_classes, labels=False))
    assert sorted(map(sorted, gp.credible_sets())) == [["x0", "x5"], ["x1"]]
    assert chances(gp)[2:5].max() < 0.5


def test_a_wide_table_keeps_a_few_rejected_columns_and_still_finds_the_twin():
    gp = SparseProjectionRegressor().fit(*draw(gap=0.02, p=300))
    assert {"x0", "x299"} in map(set, gp.credible_sets()) and chances(gp)[2:-1].mean() < 0.01
    assert gp._fitted.alternatives.X.shape[1] < 20


@pytest.mark.parametrize("options", [{}, {"n_blocks": 2}, {"criterion": "bic", "max_rank": 2}])
def test_they_survive_a_file_and_a_pickle(options, tmp_path):
    X, y = draw(gap=0.05)
    X[::9, 2] = np.nan
    (gp := SparseProjectionRegressor(**options).fit(X, y)).save(tmp_path / "model.sgp")
    for twin in (SparseProjectionRegressor.load(tmp_path / "model.sgp"), pickle.loads(pickle.dumps(gp))):
        np.testing.assert_allclose(chances(twin), chances(gp), atol=1e-6)
        assert twin.credible_sets() == gp.credible_sets()
        assert twin.contrast(X[:3], X[3:6]) == pytest.approx(gp.contrast(X[:3], X[3:6]))


@pytest.mark.parametrize("name", ["version1_auto", "version2_curves", "version2_trend", "version2_measured"])
def test_a_released_file_gets_them_from_what_it_kept(name):
    gp = SparseProjectionRegressor.load(FIXTURES / f"{name}.sgp")
    table = gp.importance().query("not doubtful")
    assert ((table["probability"] > 0.5) == table["selected"]).all()
    assert table["probability"].between(0, 1).all() and gp.credible_sets()


def test_a_file_of_version_3_with_a_date_and_covariates_answers_as_it_did():
    expected = json.loads((FIXTURES / "version3_adjusted.json").read_text())
    gp = SparseProjectionRegressor.load(FIXTURES / "version3_adjusted.sgp")
    moments = gp.predict(pd.DataFrame(expected["queries"]), return_std=True)
    np.testing.assert_allclose(moments, expected["moments"], rtol=1e-6)
    np.testing.assert_allclose(chances(gp), expected["probability"], atol=0.02)
    found, (estimates, stds, *_) = gp.coefficients(), np.transpose(expected["coefficients"])
    np.testing.assert_allclose(found["estimate"], estimates, atol=1e-6)
    assert (found["std"] / stds).between(1, 1.25).all()  # They now allow for bends in the other inputs.


@pytest.mark.parametrize("level", [0, 1, 95, "high", None])
def test_a_level_must_be_a_probability(level):
    gp = SparseProjectionRegressor.load(FIXTURES / "version2_trend.sgp")
    for method in (gp.credible_sets, gp.coefficients):
        with pytest.raises(ValueError, match="level must be between 0 and 1"):
            method(level)
