"""A y with a column for each of several outputs."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import r2_score

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor, _fit, plots
from sparsegp.cli import main
from sparsegp.report import render_report
from sparsegp.stability import stability_selection
from sparsegp.validation import holdout_score
from tests.support import holds_on

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")
FIXTURES = Path(__file__).parent / "fixtures"


def draw(seed, n=120):
    """Two quantities whose errors correlate at 0.8, and a count. Every fifth row lacks the second."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-2, 2, size=(n, 5)), columns=list("abcde"))
    noise = 0.3 * rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], n)
    Y = pd.DataFrame({"lift": np.sin(X.a) + noise[:, 0], "drag": 100 * (X.a + X.b**2 + noise[:, 1])})
    Y["faults"] = rng.poisson(np.exp(0.8 * X.c))
    Y.loc[::5, "drag"] = np.nan
    return X, Y


def draw_weak(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 30))
    return X, 0.3 * (X[:, :1] + X[:, 1:2]) + rng.normal(size=(80, 10))


def support(gp):
    return np.array([own.get_support() for own in gp.estimators_])


X, Y = draw(0)


@pytest.fixture(scope="module")
def gp():
    return SparseProjectionRegressor().fit(X, Y)


def test_each_output_has_its_own_inputs_likelihood_and_rows(gp):
    selected = gp.importance_by_output("selected")
    assert {name: "".join(own.index[own]) for name, own in selected.items()} == {
        "lift": "a",
        "drag": "ab",
        "faults": "c",
    }
    assert [(own.likelihood_, own.n_rows_) for own in gp.estimators_] == [
        ("gaussian", 120),
        ("gaussian", 96),
        ("counts", 120),
    ]
    assert gp.transform(X).shape == (120, 3) and gp.credible_sets() == [("a",), ("b",), ("c",)]
    table, chances = gp.importance(), gp.importance_by_output()
    assert table["acts"].tolist() == ["on lift, drag", "on drag", "on faults", "", ""]
    assert (chances.to_numpy()[selected] > 0.95).all() and (chances.to_numpy()[~selected] < 0.5).all()
    assert "3 of 5 inputs selected for 3 outputs from 120 rows" in gp.summary()


def test_answers_have_a_column_for_each_output(gp):
    T, truth = draw(1, 600)
    (mean, std), (lower, upper) = gp.predict(T, return_std=True), gp.predict_interval(T)
    assert mean.shape == std.shape == (600, 3) and gp.predict(T[:4], return_cov=True)[1].shape == (4, 4, 3)
    covered = ((lower <= truth) & (truth <= upper)).sum() / truth.count()
    assert (covered > 0.9).all() and (covered[:2] < 0.99).all()
    known = [r2_score(y.dropna(), own[y.notna()]) for (_, y), own in zip(truth.items(), mean.T, strict=True)]
    assert gp.score(T, truth[truth.columns[::-1]]) == pytest.approx(np.mean(known)) and min(known) > 0.4
    np.testing.assert_allclose(gp.predict_gradient(T)[:, 0, 1].mean(), 100, rtol=0.15)
    np.testing.assert_allclose(gp.contrast(T.assign(b=1.5), T.assign(b=0.0)).mean, [0, 225, 0], atol=25)
    assert gp.sobol_indices().loc[("faults", "c"), "total"] == pytest.approx(1, abs=0.05)
    for asks_for_one in (lambda: gp.project(T), lambda: gp.model_, lambda: plots.plot_effects(gp, T)):
        with pytest.raises(ValueError, match="the fit has 3: take one from estimators_"):
            asks_for_one()


def test_samples_have_the_errors_correlation(gp):
    draws, (mean, std) = gp.sample_y(X[:2], 4000), gp.predict(X[:2], return_std=True)
    assert (abs(draws.mean(axis=2) - mean) < 0.1 * std).all()
    np.testing.assert_allclose(draws.std(axis=2), std, rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(draws[1])[0], [1, 0.8, 0], atol=0.2)


@holds_on(4, of=6)  # 85% of other seeds.
def test_inputs_that_are_weak_in_each_of_ten_outputs_are_found(seed):
    gp = SparseProjectionRegressor().fit(*draw_weak(seed))
    assert gp.get_support(indices=True).tolist() == [0, 1] and support(gp)[:, :2].mean() > 0.6
    chances = gp.estimators_[0].importance().query("selected")["probability"]
    assert (chances > 0.5).all()


@holds_on(3, of=4)
def test_an_input_of_one_output_is_not_claimed_for_the_others(seed):
    X, Y = draw_weak(seed)
    Y[:, 0] += X[:, 2]
    assert np.flatnonzero(support(SparseProjectionRegressor().fit(X, Y))[:, 2]).tolist() == [0]


@holds_on(3, of=4)
def test_copies_of_one_noise_are_no_more_evidence_than_it_is(seed):
    X, Y = draw_weak(seed)
    noise = np.random.default_rng(seed + 100).normal(size=(80, 1))
    assert not SparseProjectionRegressor().fit(X[:, 2:], noise + 0.1 * Y).get_support().any()


@holds_on(3, of=4)
def test_gaps_that_follow_an_input_do_not_select_it(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 4))
    Y = 2 * X[:, :1] + 0.5 * rng.normal(size=(150, 5))
    Y[X[:, 1] > 0, :3] = np.nan
    assert SparseProjectionRegressor().fit(X, Y).get_support(indices=True).tolist() == [0]


def test_an_output_that_is_unlike_the_others_gets_its_own_search():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(400, 5))
    F = np.sin(X[:, :1]) * np.ones(6)
    F[:, 5] = X[:, 0] > 0.3
    gp = SparseProjectionRegressor().fit(X[:150], F[:150] + 0.05 * rng.normal(size=(150, 6)))
    assert np.median(abs(gp.predict(X[150:]) - F[150:]), axis=0).max() < 0.02


def test_most_points_of_a_long_curve_need_no_search_of_their_own(monkeypatch):
    searches = []
    monkeypatch.setattr("sparsegp._fit.complete", searches.append)
    monkeypatch.setattr("sparsegp._likelihoods.gaussian.responses._MAX_COMPONENTS", 3)
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(150, 3))
    F = np.sin(X[:, :1] + np.linspace(0, 3, 16))
    gp = SparseProjectionRegressor().fit(X, F + 0.2 * rng.normal(size=F.shape))
    assert len(searches) < 8 and np.std(gp.predict(X) - F) < 0.06


def test_many_classes_begin_from_one_search():
    rng = np.random.default_rng(0)
    y, X = np.arange(390) % 13, rng.normal(size=(390, 5))
    X[:, :2] += 6 * np.c_[y // 4, y % 4]
    gp = SparseProjectionClassifier().fit(X[:130], y[:130])
    assert gp.get_support(indices=True).tolist() == [0, 1] and gp.score(X[130:], y[130:]) > 0.9


def test_it_is_saved_whole_without_the_unused_columns(gp, tmp_path):
    gp.save(tmp_path / "m", {"by": "me"})
    loaded = SparseProjectionRegressor.load(tmp_path / "m")
    for twin in (loaded, pickle.loads(pickle.dumps(gp))):
        np.testing.assert_allclose(twin.sample_y(X[:5], 2), gp.sample_y(X[:5], 2))
        assert twin.summary() == gp.summary()
    assert loaded.metadata_ == {"by": "me"}
    assert [own._fitted.X.shape[1] + own._fitted.alternatives.X.shape[1] for own in loaded.estimators_] == [
        1,
        2,
        1,
    ]


def test_a_saved_file_opens():
    expected = json.loads((FIXTURES / "version4_outputs.json").read_text())
    gp = SparseProjectionRegressor.load(FIXTURES / "version4_outputs.sgp")
    np.testing.assert_allclose(
        gp.predict(expected["queries"], return_std=True), expected["moments"], rtol=1e-6
    )
    np.testing.assert_allclose(gp.importance_by_output(), expected["probabilities"], atol=1e-9)


def test_a_refit_forgets_the_other_kind_of_y(gp):
    twin = pickle.loads(pickle.dumps(gp)).fit(X, Y["lift"])
    assert twin.predict(X).shape == (120,) and not hasattr(twin, "estimators_")
    twin.set_params(likelihood=["gaussian", "counts"], rank=1).fit(X, Y[["lift", "faults"]])
    assert not hasattr(twin, "projection_") and twin.estimators_[1].likelihood_ == "counts"


def test_ctrl_c_keeps_the_finished_outputs(monkeypatch, tmp_path):
    select, calls = _fit.select, iter(range(9))

    def interrupt_the_second(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return select(*arguments)

    monkeypatch.setattr(_fit, "select", interrupt_the_second)
    with pytest.warns(UserWarning, match="interrupted"):
        gp = SparseProjectionRegressor(checkpoint=tmp_path / "c").fit(X, Y)
    assert gp.interrupted_ and [own.interrupted_ for own in gp.estimators_] == [False, True, True]
    assert "For drag, faults: The fit was interrupted" in gp.summary() and next(calls) == 2
    assert gp.fit(X, Y).get_support().sum() == 3 and not gp.interrupted_


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        (Y.assign(lift=np.nan), {}, "in the output 'lift': y contains NaN in all but 0 rows"),
        (Y.assign(drag="high"), {}, "in the output 'drag': y must be numeric"),
        (Y.set_axis(["p", "q", "p"], axis=1), {}, "two columns named 'p'"),
        (Y, {"likelihood": ["auto"]}, "likelihood has 1 names, and y has 3 outputs"),
        (Y, {"likelihood": "counts"}, "in the output 'lift': likelihood='counts' does not suit"),
        (Y, {"distributed": True}, "cannot be used with several outputs"),
    ],
)
def test_bad_outputs_are_named(outputs, options, message):
    with pytest.raises(ValueError, match=message):
        SparseProjectionRegressor(**options).fit(X, outputs)


def test_a_constant_output_and_a_repeated_one():
    both = SparseProjectionRegressor().fit(X, np.c_[Y["lift"], np.full(120, 7.0), Y["lift"]])
    assert support(both).sum(axis=1).tolist() == [1, 0, 1]
    np.testing.assert_allclose(both.sample_y(X[:3], 2)[:, 1], 7, atol=1e-6)


def test_it_is_validated_drawn_and_reported(gp):
    score = holdout_score(SparseProjectionRegressor(), X, Y, random_state=0)
    drag = score.scores["drag"]
    assert set(drag.test_rows) == {row for row in score.test_rows if row % 5}
    assert drag.mse == pytest.approx(
        np.mean((score.estimator.predict(X)[:, 1] - Y["drag"])[drag.test_rows] ** 2)
    )
    shares = stability_selection(
        SparseProjectionRegressor(), X, Y[["lift", "drag"]], n_resamples=1, random_state=0
    )
    assert shares["a"] == shares["b"] == 1
    axis = plots.plot_outputs(gp, ax=Figure().subplots())
    names = [own.get_text() for own in axis.get_yticklabels()]
    np.testing.assert_array_equal(axis.images[0].get_array(), gp.importance_by_output().loc[names])
    assert names[0] == "a" and len(plots.plot_importance(gp, ax=Figure().subplots()).patches) == 5
    page = render_report(gp, X, Y, target="the wing", holdout=score)
    assert page.count("<h2>Inputs</h2>") == 3 and "<summary>faults</summary>" in page


def test_the_command_takes_several_targets(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X.join(Y.rename(columns={"drag": "=drag"})).assign(kind=["p", "q"] * 60).to_csv("t.csv", index=False)
    fit_on = ["fit", "t.csv", "--drop", "faults", "--target", "lift", "--target", "=drag"]
    assert main([*fit_on, "--json", "--out", "m"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["selected"] == ["a", "b"] and found["error_correlation"][0][1] > 0.6
    assert [(own["selected"], own["n_rows"]) for own in found["outputs"]] == [(["a"], 120), (["a", "b"], 96)]
    for _ in range(2):  # The second replaces the first.
        assert main(["predict", "m", "t.csv", "--out", "p.csv"]) == 0
    predicted = pd.read_csv("p.csv")
    assert list(predicted)[3:5] == ["lift_upper", "'=drag_mean"]
    assert predicted["'=drag_mean"].corr(Y["drag"]) > 0.95
    assert main([*fit_on, "--holdout", "0"]) == 0
    assert "  a: lift, =drag\n  b: =drag\n" in capsys.readouterr().out
    assert main([*fit_on, "--target", "kind"]) == 1
    assert "several targets must all be numbers, and 'kind' is text" in capsys.readouterr().err
