"""Sobol indices, their uncertainty, their warnings and their plot."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from sparsegp import SparseProjectionRegressor, plots
from sparsegp._checks.warnings import CorrelationWarning, FarWarning
from sparsegp._solution import sobol
from sparsegp._solution.entanglement import entangled
from tests.test_surrogate import model_with

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (60, 3)), columns=["a", "idle", "b"])
BOX = {"a": (-1, 1), "b": (-1, 1)}


@pytest.fixture(scope="module", autouse=True)
def small_designs():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "_MOST_ROWS": 1024,
            "_FEWEST_ROWS": 256,
            "_ANCHORS": 200,
        }.items():
            patch.setattr(sobol, name, value)
        yield


@pytest.fixture(scope="module")
def fitted():
    """Over `BOX`, the variances are 1/3 for a, 0 for b, and 1/9 for both together."""
    return SparseProjectionRegressor(kernel="rbf").fit(X, X.a * (1 + X.b) + 0.01 * RNG.normal(size=60))


@pytest.fixture(scope="module")
def indices(fitted):
    with torch.device("meta"):  # Which exposes any tensor that is not made on the data's device.
        return fitted.sobol_indices(BOX)


def test_indices_equal_the_closed_form(indices):
    assert list(indices.columns) == ["first_order", "total", "first_order_std", "total_std"]
    np.testing.assert_allclose(indices.loc[["a", "b"]].iloc[:, :2], [[0.75, 1], [0, 0.25]], atol=0.02)
    assert not indices.loc["idle"].any()


def test_every_form_of_bounds_gives_the_same_numbers(fitted, indices):
    pairs = np.tile([-1.0, 1.0], (3, 1))
    frame = pd.DataFrame(pairs, index=["b", "a", "idle"])
    for bounds in (torch.tensor(pairs, requires_grad=True), frame, {0: [-1, 1], 2: [-1, 1]}):
        pd.testing.assert_frame_equal(fitted.sobol_indices(bounds), indices, check_exact=True)


def test_taking_the_inputs_one_at_a_time_changes_nothing(fitted, indices, monkeypatch):
    monkeypatch.setattr(sobol, "_CELLS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(fitted.sobol_indices(BOX), indices)


def test_bounds_may_fix_inputs(fitted):
    np.testing.assert_allclose(fitted.sobol_indices({"a": (0.5, 0.5)})["total"], [0, 0, 1], atol=0.01)
    assert not fitted.sobol_indices({"a": (0.5, 0.5), "b": (0, 0)}).to_numpy().any()


@pytest.mark.parametrize("predictor", ["exact", "patchwork"])
def test_under_a_warp_they_are_those_of_predict_over_the_training_values(predictor):
    gp = copy.copy(model_with("warp of y")).set_params(predictor=predictor)
    values = np.c_[gp._solution.X.numpy(), np.zeros(210)][:, np.argsort([*gp._solution.selected, 3])]
    laws = [stats.rv_histogram(np.histogram(own, 500)) for own in (gp.x_mean_ + gp.x_scale_ * values).T]
    expected = stats.sobol_indices(func=lambda x: gp.predict(x.T), n=1024, dists=laws, random_state=1)
    found = gp.sobol_indices()
    np.testing.assert_allclose(found.iloc[:, :2].T, [expected.first_order, expected.total_order], atol=0.03)


def test_the_uncertainty_is_that_of_bayesian_linear_regression(monkeypatch):
    monkeypatch.setattr(sobol, "_MOST_ROWS", 8192)  # So that the Monte Carlo error is next to none.
    gp, box = model_with("trend alone"), np.array([[-10, 10], [-0.1, 0.1], [0.5, 2.5], [0, 1]])
    solution, selected = gp._solution, gp._solution.selected
    x, residual, noise = solution.X.numpy(), solution.target.y.numpy() - 0.1, np.exp(-3.5)
    covariance = np.linalg.inv(x.T @ x / noise + np.e * np.eye(3))
    slopes = RNG.multivariate_normal(covariance @ x.T @ residual / noise, 1.2 * covariance, 4000)
    variances = (slopes * (np.ptp(box, axis=1) / gp.x_scale_)[selected]) ** 2
    shares, found = variances / variances.sum(axis=1, keepdims=True), gp.sobol_indices(box).iloc[selected]
    np.testing.assert_allclose(found["total"], shares.mean(axis=0), atol=0.005)
    np.testing.assert_allclose(found["total_std"], shares.std(axis=0), rtol=0.3)


def test_levels_and_gaps_count_at_their_training_frequencies():
    rng = np.random.default_rng(1)
    site, dose, told = rng.choice(3, 90, p=[0.6, 0.2, 0.2]), rng.uniform(-1, 1, 90), rng.random(90) < 0.3
    effects = np.array([np.array([0.0, 1.5, -1.0])[site], dose, 1.5 * told])
    table = pd.DataFrame({"site": pd.Categorical(site), "dose": dose, "reading": rng.normal(size=90)})
    table.loc[told, "reading"], table.loc[:8, "dose"] = np.nan, np.nan
    gp = SparseProjectionRegressor().fit(table, effects.sum(axis=0) + 0.05 * rng.normal(size=90))
    expected = effects.var(axis=1) / effects.var(axis=1).sum()
    np.testing.assert_allclose(gp.sobol_indices()["first_order"], expected, atol=0.04)
    with pytest.raises(ValueError, match="bounds holds the category 'site'"):
        gp.sobol_indices({"site": (0, 1)})


def test_one_input_has_all_of_the_variance_and_no_input_none():
    gp = SparseProjectionRegressor(kernel="rbf", predictor="neighbours", exclude=["idle", "b"])
    found = gp.fit(X[:20], np.sin(2 * X.a[:20])).sobol_indices()
    np.testing.assert_allclose(found.iloc[:, :2].T, [[1, 0, 0]] * 2, atol=0.03)
    found = gp.fit(X, np.ones(60)).sobol_indices()
    assert found.shape == (3, 4) and not found.to_numpy().any()
    assert "constant" in plots.plot_sobol_indices(found, ax=Figure().subplots()).texts[0].get_text()


def test_correlated_inputs_draw_a_warning_unless_bounds_replace_them():
    table = X.assign(b=0.7 * X.a + 0.3 * X.b)
    gp = SparseProjectionRegressor(kernel="rbf", rank=1).fit(table, table.a + table.b)
    with pytest.warns(CorrelationWarning, match="correlated with others: '[ab]', '[ab]'") as caught:
        gp.sobol_indices()
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        gp.sobol_indices(BOX)
    with pytest.warns(FarWarning, match="within bounds is far outside"):
        gp.sobol_indices(BOX | {"a": (0, 5)})


def test_dependence_is_found_in_mixtures_bends_and_levels_but_not_by_chance():
    rng = np.random.default_rng(0)
    x, numbers = rng.normal(size=(200, 3)), [False] * 9
    assert entangled(np.c_[rng.dirichlet(np.ones(8), 200), x[:, 0]], numbers) == list(range(8))
    assert entangled(np.c_[x, x[:, 0] ** 2], numbers[:4]) == [0, 3]
    assert entangled(np.c_[x, np.digitize(x[:, 1], [-1, 0, 1]) * 3 % 5], [*numbers[:3], True]) == [1, 3]
    alarms = [bool(entangled(rng.normal(size=(n, 9)), numbers)) for n in (5, 12, 40, 80) for _ in range(15)]
    assert np.mean(alarms) < 0.02


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"c": (0, 1)}, "bounds holds 'c'"),
        ({"a": (1, 0)}, "bounds of 'a' must be two finite numbers"),
        ({"a": (0, np.inf)}, "bounds of 'a'"),
        ({"b": "wide"}, "bounds of 'b'"),
        ([[0, 0, 0], [1, 1, 1]], "pair for each of the 3 inputs"),
        (1.0, "pair for each"),
    ],
)
def test_bad_bounds_are_named(fitted, bounds, message):
    with pytest.raises(ValueError, match=message):
        fitted.sobol_indices(bounds)


def test_the_plot_draws_both_indices_of_each_active_input(indices):
    ax = plots.plot_sobol_indices(indices[::-1], ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    expected = indices.loc[["a", "b"], ["first_order", "total"]].to_numpy().T.ravel()
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], expected)
    low, high = ax.collections[1].get_segments()[1][:, 0]
    assert high - low == pytest.approx(2 * 1.96 * indices.loc["b", "total_std"], rel=1e-3)
    with pytest.raises(ValueError, match="the frame that sobol_indices"):
        plots.plot_sobol_indices(indices["total"])
