"""The selection agrees with the probabilities, and keeps to a rate of false inputs where one is asked for."""

import pickle

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

from benchmarks.exposures import draw_block_of_copies
from benchmarks.responses import draw_response
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor, SparseProjectionSurvival, _fit
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Trend
from sparsegp._search.rule import Rule
from tests.internals import make_candidate
from tests.support import holds_on


def draw(seed=0):
    """Six inputs of twelve act, some of them weakly."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 12))
    return X, X[:, :6] @ [1, 0.6, 0.3, 0.25, 0.2, 0.15] + rng.normal(size=120)


def test_the_likeliest_member_of_a_set_is_selected():
    gp = SparseProjectionRegressor().fit(*load_diabetes(return_X_y=True, as_frame=True, scaled=False))
    table, (lead, *others) = gp.importance(), max(gp.credible_sets(), key=len)
    assert others and table.at[lead, "selected"]
    assert table["probability"][~table["selected"]].max() < table["probability"][table["selected"]].min()


@holds_on(3, of=4)
def test_a_kernel_has_the_likeliest_of_its_look_alikes(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 8))
    X[:, 2:] = X[:, :1] + 0.06 * X[:, 2:]
    gp = SparseProjectionRegressor().fit(X, np.sin(2 * X[:, 0]) * X[:, 1] + 0.3 * rng.normal(size=120))
    block = gp.importance().drop("x1")
    assert block["selected"].sum() == 1 and block["selected"].iloc[block["probability"].round(9).argmax()]


def test_of_two_codes_for_one_subject_the_search_keeps_one():
    for rng in map(np.random.default_rng, range(12, 16)):  # One kept both, though a refit showed no need.
        subjects = rng.integers(0, 30, 200)
        X = np.c_[rng.permutation(30)[subjects], rng.permutation(30)[subjects], rng.uniform(size=(200, 2))]
        y = rng.normal(size=30)[subjects] + 0.3 * rng.normal(size=30)[subjects] * X[:, 2]
        assert SparseProjectionRegressor().fit(X, y).get_support()[:2].sum() == 1


def test_a_passed_input_stays_only_if_the_model_needs_it(monkeypatch):
    X, y = draw()
    X[:, 11] = X[:, 0] + 0.1 * X[:, 11]
    for passed, expected in (({11}, [0, 1]), ({1}, [0, 1, 11])):
        monkeypatch.setattr(_fit, "correct_selection", lambda *_, passed=passed: ({0, 1, 11}, passed))
        assert SparseProjectionRegressor().fit(X, y).get_support(indices=True).tolist() == expected


def test_exact_copies_in_a_trend_have_one_probability(tmp_path):
    X, y = draw()
    SparseProjectionRegressor().fit(np.c_[X, X[:, :3], -X[:, 0]], y).save(tmp_path / "model.sgp")
    table = SparseProjectionRegressor.load(tmp_path / "model.sgp").importance()
    assert table["probability"].iloc[[0, 1, 2, 0]].tolist() == table["probability"].iloc[12:].tolist()
    assert 1 <= 3 * table.at["x0", "probability"] < 1.5 and table.at["x0", "selected"]


def test_the_models_are_weighed_under_the_searchs_floor_on_the_noise():
    data = draw_response("morris_runs", 0)  # Its ties look like a rounding, which the search refutes.
    solution = SparseProjectionRegressor().fit(data.X, data.y)._solution
    assert Neighbourhood(solution, [], None).centre.loss == pytest.approx(solution.model.loss, abs=0.5)


def test_on_other_blocks_an_input_is_weighed_against_a_centre_that_is_refitted_there():
    X = (rng := np.random.default_rng(0)).normal(size=(1500, 3))
    y = np.sin(3 * X[:, 0]) * X[:, 1] + 0.2 * rng.normal(size=1500)
    gp = SparseProjectionRegressor(include=[2]).fit(X, y)
    around = Neighbourhood(gp._solution, [], None)
    around.centre = around.centre.with_values(log_noise=0.0)  # As if those blocks suited it badly.
    assert abs(around._refit_without([[around.position[2]]])[0][0]) < 3


def test_a_twin_is_weighed_where_the_model_has_every_candidate():
    model = make_candidate((0, 3), np.eye(2), PROFILES["rbf"], True).with_term(Trend((1, 2)), [0.0])
    assert Rule(100, n_candidates=3).choice_price(model, (1, 2)) == 0


def test_a_line_joins_a_trend_once_all_the_rows_show_it():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_000, 14))
    y = X[:, :10].sum(axis=1) + 0.045 * X[:, 10] + rng.normal(size=12_000)
    table = SparseProjectionRegressor().fit(X, y).importance()
    assert table["selected"].tolist() == (table["probability"] > 0.5).tolist() == [True] * 11 + [False] * 3


def test_a_trend_in_all_the_inputs_does_not_keep_its_near_copies():
    data = draw_block_of_copies(np.random.default_rng(23), 60)  # Its search ends with such a trend.
    assert SparseProjectionRegressor().fit(data.X, data.y).get_support()[[0, *range(40, 100)]].sum() == 1


def test_near_copies_share_the_odds_of_a_curve_that_any_of_them_could_add():
    data = draw_block_of_copies(np.random.default_rng(21), 60)  # Each had those odds, and they summed to 4.
    chances = SparseProjectionRegressor().fit(data.X, data.y).importance()["probability"]
    assert 0.95 < chances.iloc[[0, *range(40, 100)]].sum() < 1.4


@holds_on(3, of=4)
def test_near_copies_share_one_probability_and_one_set(seed):
    data = draw_block_of_copies(np.random.default_rng(seed), 60)
    gp = SparseProjectionRegressor().fit(data.X, data.y)
    block = gp.importance().iloc[[0, *range(40, 100)]]
    assert 0.95 < block["probability"].sum() < 1.6 and block["selected"].sum() == 1
    assert ["x0" in names for names in gp.credible_sets() if names[0] in block.index] == [True]


@pytest.mark.parametrize(
    ("kind", "read", "fdr"),
    [
        (SparseProjectionRegressor, lambda y: y, 0.001),
        (SparseProjectionRegressor, lambda y: y, 0.3),
        (SparseProjectionClassifier, lambda y: y > 0, 0.3),
        (SparseProjectionSurvival, lambda y: np.rec.fromarrays([np.arange(120) % 5 > 0, np.exp(y)]), 0.001),
    ],
)
def test_a_rate_takes_as_many_of_the_likeliest_as_it_allows(kind, read, fdr, tmp_path):
    X, y = draw()
    gp = kind(fdr=fdr).fit(X, read(y))
    chances, selected = gp.importance()["probability"].to_numpy(), gp.get_support()
    np.testing.assert_allclose(chances, kind().fit(X, read(y)).importance()["probability"])
    count, doubts = selected.sum(), np.sort(1 - chances)
    assert count and chances[selected].min() >= chances[~selected].max()
    assert doubts[:count].mean() <= fdr < doubts[: count + 1].mean()
    share = "under 1%" if fdr < 0.01 else f"{doubts[:count].mean():.0%}"
    assert f"share of false inputs among those selected is {share}." in gp.summary()
    np.testing.assert_array_equal(gp.predict(X * selected), gp.predict(X))
    gp.save(tmp_path / "model.sgp")
    for other in (kind.load(tmp_path / "model.sgp"), pickle.loads(pickle.dumps(gp))):
        assert other.fdr == fdr and other.summary() == gp.summary()


def test_the_users_own_inputs_stay_and_do_not_count():
    X, y = draw()
    gp = SparseProjectionRegressor(fdr=0.01, include=[11], adjust=[10], exclude=[1]).fit(X, y)
    assert gp.get_support(indices=True).tolist() == [0, 10, 11]
    assert gp.importance()["probability"].iloc[[1, 10, 11]].tolist() == [0, 1, 1]


def test_twins_that_are_both_too_doubtful_are_named():
    X, y = draw()
    X[:, 11] = X[:, 0]
    gp = SparseProjectionRegressor(fdr=0.01).fit(X[:, [0, 7, 11]], y)
    assert not gp.get_support().any() and "matters, but none is sure enough" in gp.summary().replace(
        "\n", " "
    )
    np.testing.assert_allclose(gp.predict(X[:2, :3]), y.mean(), atol=1e-6)


def test_each_output_keeps_to_the_rate():
    X, y = draw()
    gp = SparseProjectionRegressor(fdr=0.3).fit(X, np.c_[y, X[:, 6:] @ [1, 1, 1, 1, 0, 0] + draw(1)[0][:, 0]])
    for table in (own.importance() for own in gp.estimators_):
        assert 0.15 < 1 - table["probability"][table["selected"]].mean() <= 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 10}, "fdr must be between 0 and 1"),
        ({"fdr": 0.1, "selection": "lenient"}, "cannot go with another selection"),
        ({"fdr": 0.1, "criterion": "bic"}, "cannot go with"),
    ],
)
def test_a_rate_that_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SparseProjectionRegressor(**options).fit(*draw())
