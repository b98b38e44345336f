"""What thousands of rows pay for: a full S, a second scale, shared terms and the predictor's own error."""

import json
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp._fit import stages
from sparsegp._model.profiles import PROFILES
from sparsegp._model.two_scales import TwoScales
from sparsegp._search import table
from sparsegp._search.space import Space
from tests.internals import make_candidate, make_gaussian, make_sample
from tests.support import finite_differences

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def draw_detail(n, seed=0):
    """A broad shape with fine detail on top, in a sheared space of three inputs. The last two are idle."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, size=(n, 5))
    z = X[:, :3] @ [[1, 0.8, 0], [-1, 0.8, 0.3], [0.2, 0, 0.5]]
    waves = rng.normal(size=(3, 40))
    f = sum(size * np.cos(c * z @ waves + np.arange(40)).sum(axis=1) for size, c in ((0.25, 1), (0.04, 8)))
    return X, f + 0.05 * rng.normal(size=n)


@pytest.fixture(scope="module")
def fits():
    """Fits of 1,500 rows, each with 2,000 further rows."""
    tables = [draw_detail(3500, seed) for seed in range(4)]
    return [(SparseProjectionRegressor().fit(X[:1500], y[:1500]), X[1500:], y[1500:]) for X, y in tables]


@pytest.fixture(scope="module")
def detailed(fits):
    return next(fit for fit in fits if "at two scales" in fit[0].summary())


def test_detail_often_gets_a_second_scale(fits):
    assert sum("at two scales" in gp.summary() for gp, _, _ in fits) >= 3


@pytest.mark.parametrize("seed", range(4))
def test_detail_gets_a_full_projection_on_the_selected_inputs(fits, seed):
    gp, X, y = fits[seed]
    assert gp.get_support(indices=True).tolist() == [0, 1, 2] and not gp.projection_[:, 3:].any()
    assert np.linalg.matrix_rank(gp._solution.model.S) == 3
    assert (gp.importance()["probability"] > 0.99).tolist() == [True] * 3 + [False] * 2
    mean, std = gp.predict(X, return_std=True)
    assert np.mean(((mean - y) / std) ** 2) == pytest.approx(1, abs=0.25)


def test_the_stated_error_is_the_held_out_one(fits):
    stated = [gp.y_scale_ * gp._solution.likelihood.calibration.error for gp, _, _ in fits]
    np.testing.assert_allclose(stated, [np.std(gp.predict(X) - y) for gp, X, y in fits], rtol=0.1)


def test_two_scales_reach_gpytorch_the_gradient_and_the_path(detailed):
    gp, X, _ = detailed
    with torch.no_grad(), gpytorch.settings.max_cholesky_size(2000):
        mean = gp.model_(torch.tensor((X[:20] - gp.x_mean_) / gp.x_scale_)).mean.numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * mean, gp.predict(X[:20]), atol=1e-4)
    slopes = finite_differences(lambda row: gp.predict(row[None])[0], X[0])
    np.testing.assert_allclose(gp.predict_gradient(X[:1])[0], slopes, atol=1e-4)
    np.testing.assert_allclose(gp.path_.best.S, gp.model_.covar_module.base_kernel.S.detach())


def test_a_refined_model_survives_saving(detailed, tmp_path):
    gp, X, _ = detailed
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_array_equal(loaded.predict(X[:9], return_std=True), gp.predict(X[:9], return_std=True))
    assert loaded.summary() == gp.summary()


def test_a_version_4_file_still_opens():
    gp = SparseProjectionRegressor.load(FIXTURES / "version4_refined.sgp")
    expected = json.loads((FIXTURES / "version4.json").read_text())
    np.testing.assert_allclose(
        gp.predict(expected["queries"], return_std=True), expected["moments"], rtol=1e-6
    )
    assert "at two scales" in gp.summary() and gp._solution.alternatives.selector is not None


@pytest.mark.parametrize("name", PROFILES)
def test_the_likelihood_at_two_scales_equals_scikit_learns(name):
    X, y = draw_detail(30)
    model = make_candidate(
        (0, 1), [[0.9, -0.4], [0.3, 0.6]], TwoScales(PROFILES[name]), False, log_signal=0.1
    )
    kernel = Matern(nu=PROFILES[name].nu)

    def loss(theta):
        z, (log_signal, log_noise, mean, odds, log_factor) = X[:, :2] @ theta[:4].reshape(2, 2), theta[4:]
        mixed = (kernel(z) + np.exp(odds) * kernel(z * np.exp(log_factor))) / (1 + np.exp(odds))
        K = np.exp(log_signal) * mixed + np.exp(log_noise) * np.eye(30)
        return ((y - mean) @ np.linalg.solve(K, y - mean) + np.linalg.slogdet(K)[1]) / 2

    objective, theta = (
        make_sample(X, make_gaussian(y)).objective(model, precise=True),
        model.theta,
    )
    found = objective.evaluate(theta)
    assert [found.value, objective.losses(theta[None])[0]] == pytest.approx([loss(theta)] * 2)
    np.testing.assert_allclose(found.gradient, finite_differences(loss, theta), atol=1e-5)


def test_a_thousand_and_first_row_changes_little_beside_many_covariates():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1001, 16))).add_prefix("x")
    y = X.iloc[:, 3:] @ rng.normal(size=13) + 0.17 * X["x0"] + rng.normal(size=1001)
    exact, blocks = (
        SparseProjectionRegressor(adjust=list(X)[3:]).fit(X[:n], y[:n]).importance().iloc[:3]
        for n in (1000, 1001)
    )
    assert blocks["selected"].tolist() == exact["selected"].tolist() == [True, False, False]
    assert blocks["importance"]["x0"] == pytest.approx(exact["importance"]["x0"], rel=0.1)
    np.testing.assert_allclose(blocks["probability"], exact["probability"], atol=0.05)


def test_the_slopes_of_classes_in_blocks_are_shared_by_all_rows():
    rng = np.random.default_rng(0)
    X, slopes = rng.normal(size=(1500, 12)), np.r_[np.linspace(0.25, 0.5, 8), np.zeros(4)]
    gp = SparseProjectionClassifier().fit(X, X @ slopes + rng.normal(size=1500) > 0)
    found = gp.coefficients()
    assert found.index.tolist() == [f"x{j}" for j in range(8)]
    assert (abs(found["estimate"] - slopes[:8]) < 3.5 * found["std"]).all() and found["std"].max() < 0.06


def test_many_inputs_that_are_each_negligible_still_count_together():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 13))
    y = 2 * X[:, 0] + 0.08 * X[:, 1:].sum(axis=1) + rng.normal(size=6000)
    assert SparseProjectionRegressor().fit(X, y).get_support().sum() >= 10


def test_inputs_are_confirmed_on_all_rows_once_the_form_is_settled(monkeypatch):
    monkeypatch.setattr(stages, "_FORM_ROWS", 300)
    monkeypatch.setattr(table, "SEARCH_ROWS", 300)
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(3000, 4))
    y = np.sin(2 * X[:, 0]) + 0.08 * X[:, 1] + 0.6 * rng.normal(size=3000)
    assert SparseProjectionRegressor().fit(X, y).get_support(indices=True).tolist() == [0, 1]


def test_a_sample_of_all_rows_has_each_once_and_scattered_blocks_span_the_projection(monkeypatch):
    monkeypatch.setattr(table, "CONFIRMATION_ROWS", 1000)
    X = torch.tensor(np.random.default_rng(0).uniform(size=(3210, 2)))
    rows = table.Table(X, make_gaussian(X[:, 1]), Space([0, 1]), n_blocks=24)
    model = make_candidate((0,), [[1.0]], PROFILES["rbf"], True)
    for scatter, n_wide in ((False, 0), (True, 6)):
        sample = rows.sample(len(X), model, scatter=scatter)
        assert sorted(sample.rows.tolist()) == list(range(len(X)))
        assert sum(np.ptp(X[block, 0].numpy()) > 0.5 for block in sample.blocks) == n_wide
