"""The final model, which averages the winner with a broad GP, and the soft selection that rests on it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

from sparsegp import SparseProjectionRegressor
from sparsegp._model.average import Average, Broad
from sparsegp._model.profiles import PROFILES
from sparsegp.cli import main
from sparsegp.report import render_report
from tests.internals import make_candidate, make_gaussian, make_sample
from tests.support import assert_valid_path, correlation, finite_differences, holds_on, make_data

FIXTURES = Path(__file__).parent / "fixtures"
SOFT_NOTE = "predictions also use the other inputs a little"


def make_members():
    """A sample, a dense winner and a broad GP, and the NumPy covariance of each."""
    X, y = make_data(30, 3)
    sample = make_sample(X, make_gaussian(y))
    values = {"log_signal": 0.3, "log_noise": -3.0, "mean": 0.2}
    winner = make_candidate([0, 2], [[0.9, -0.5]], PROFILES["rbf"], False, **values)
    values = {"log_signal": -0.4, "log_noise": -1.0, "mean": -0.1}
    axes = make_candidate([0, 1, 2], np.diag([0.7, 0.1, -0.3]), PROFILES["matern32"], True, **values)
    broad = Broad(axes.columns, axes.S, axes.parameters, axes.profile, axis_aligned=True)
    Z1, Z2 = X @ np.array([[0.9], [0], [-0.5]]), X * [0.7, 0.1, 0.3]
    K1 = np.exp(0.3) * correlation("rbf", Z1, Z1) + np.exp(-3) * np.eye(30)
    K2 = np.exp(-0.4) * correlation("matern32", Z2, Z2) + np.exp(-1) * np.eye(30)
    return sample, y, (winner, K1), (broad, K2)


def test_the_average_has_the_evidence_and_the_errors_of_the_mean_covariance():
    sample, y, (winner, K1), (broad, K2) = make_members()
    fitted = sample.factorise_average(Average(winner, broad, 0.25))
    K, residuals = 0.75 * K1 + 0.25 * K2, y - (0.75 * 0.2 - 0.25 * 0.1)
    assert fitted.loss == pytest.approx(
        -multivariate_normal(cov=K).logpdf(residuals) - 15 * np.log(2 * np.pi)
    )
    K, expected = K + 1e7, []  # Each row is predicted with the mean fitted anew.
    for i, rest in enumerate(~np.eye(30, dtype=bool)):
        expected.append(y[i] - K[i, rest] @ np.linalg.solve(K[np.ix_(rest, rest)], y[rest]))
    found = fitted.leave_one_out(torch.tensor(y), torch.zeros(30, dtype=torch.bool)).errors
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_scales_of_the_broad_gp_have_a_log_normal_prior():
    sample, y, _, (broad, K) = make_members()
    likelihood = -multivariate_normal(cov=K).logpdf(y + 0.1) - 15 * np.log(2 * np.pi)
    prior = ((np.log([0.7, 0.1, 0.3]) + np.log(3) / 2 + 1) ** 2).sum() / 2
    assert sample.factorise(broad).loss == pytest.approx(likelihood + prior)
    objective, theta = sample.objective(broad, precise=True), broad.theta
    expected = finite_differences(lambda point: objective.evaluate(point).value, theta)
    np.testing.assert_allclose(objective.evaluate(theta).gradient, expected, atol=1e-5)


def draw_weak_effects(seed, n_rows=120, n_inputs=12):
    """A strong interaction in two inputs, and in each of the others an effect too weak to be selected."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n_rows + 300, n_inputs))
    weak = (X[:, 2:] ** 2 + X[:, 2:] / 3).sum(axis=1) / 8
    f = 2 * np.abs(X[:, 0] * X[:, 1]) + np.sin(3 * X[:, 0]) + weak
    return X[:n_rows], (f + 0.2 * rng.standard_normal(len(f)))[:n_rows], X[n_rows:], f[n_rows:]


@pytest.fixture(scope="module")
def soft():
    X, y, queries, _ = draw_weak_effects(0, 80, 6)
    return SparseProjectionRegressor(selection="soft").fit(X, y), X, y, queries[:20]


def predict_by_gpytorch(gp, queries):
    with torch.no_grad():
        mean = gp.model_(torch.tensor((queries - gp.x_mean_) / gp.x_scale_)).mean.numpy()
    return gp.y_mean_ + gp.y_scale_ * mean


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_rough_response_is_averaged_in_one_gp_of_the_selected_inputs(seed):
    X, y, queries, _ = draw_weak_effects(seed, 80, 4)
    gp = SparseProjectionRegressor().fit(X, y)
    assert gp.model_.broad is not None and 0 < gp.model_.broad.weight.item() < 0.5
    np.testing.assert_allclose(predict_by_gpytorch(gp, queries), gp.predict(queries), atol=1e-4)
    np.testing.assert_array_equal(gp.predict(np.where(gp.get_support(), queries, 1e3)), gp.predict(queries))
    assert SOFT_NOTE not in gp.summary()


@pytest.mark.parametrize("selection", ["strict", "soft"])
def test_a_noiseless_fit_is_not_spoilt(selection):
    X, y = make_data(160, noise=0)
    gp = SparseProjectionRegressor(selection=selection).fit(X[:80], y[:80])
    assert gp.model_.broad is None
    assert np.median(np.abs(gp.predict(X[80:] / 2) - np.sin((X[80:, 0] - 0.7 * X[80:, 2]) / 2))) < 1e-3


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_true_direction_is_not_spoilt(seed):
    rng = np.random.default_rng(seed)
    f = np.sin(2 * (X := rng.uniform(-1, 1, (400, 5))).sum(axis=1))
    gp = SparseProjectionRegressor().fit(X[:120], f[:120] + 0.1 * rng.standard_normal(120))
    assert gp.rank_ == 1 and np.median(np.abs(gp.predict(X[120:]) - f[120:])) < 0.035


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_soft_fit_selects_as_a_strict_one_does_and_gains_from_weak_inputs(seed):
    X, y, queries, f = draw_weak_effects(seed)
    fits = [SparseProjectionRegressor(selection=name).fit(X, y) for name in ("strict", "soft")]
    np.testing.assert_array_equal(fits[0].projection_, fits[1].projection_)
    strict_error, soft_error = (np.std(gp.predict(queries) - f) for gp in fits)
    assert soft_error < 0.99 * strict_error


def test_a_soft_fit_uses_every_input_and_says_so(soft):
    gp, X, y, queries = soft
    assert not gp.get_support().all()
    assert SOFT_NOTE in gp.summary() and SOFT_NOTE in render_report(gp, X, y, target="y")
    np.testing.assert_allclose(predict_by_gpytorch(gp, queries), gp.predict(queries), atol=1e-4)
    expected = finite_differences(lambda row: gp.predict(row[None])[0], queries[0], 1e-5)
    assert expected.all()
    np.testing.assert_allclose(gp.predict_gradient(queries[:1])[0], expected, rtol=1e-3, atol=1e-6)
    std, covariance = gp.predict(queries, return_std=True)[1], gp.predict(queries, return_cov=True)[1]
    np.testing.assert_allclose(covariance.diagonal(), std**2)
    totals = gp.sobol_indices([(-1, 1)] * 6)["total"].to_numpy()
    assert 0 < totals[~gp.get_support()].max() < totals[gp.get_support()].min()


def test_the_broad_gp_comes_in_with_the_last_step_of_the_path(soft):
    gp, _, _, queries = soft
    assert_valid_path(gp.path_, xi=0)
    gp.path_.load(0)
    assert gp.model_.broad.weight == 0
    gp.path_.load(len(gp.path_) - 1)
    np.testing.assert_allclose(predict_by_gpytorch(gp, queries), gp.predict(queries), atol=1e-4)


def test_a_soft_fit_reaches_the_file_and_every_predictor(soft, tmp_path):
    gp, _, _, queries = soft
    gp.save(tmp_path / "model.sgp")
    loaded, expected = SparseProjectionRegressor.load(tmp_path / "model.sgp"), gp.predict(queries, True)
    assert loaded.summary() == gp.summary()
    np.testing.assert_array_equal(loaded.predict(queries, return_std=True), expected)
    for predictor in ("neighbours", "patchwork"):
        found = loaded.set_params(predictor=predictor).predict(queries, return_std=True)
        np.testing.assert_allclose(found, expected, atol=0.05)


def test_a_soft_fit_leaves_an_excluded_input_out_and_fills_a_gap_in_a_rejected_one(soft):
    _, X, y, queries = soft
    gp = SparseProjectionRegressor(selection="soft", exclude=[5]).fit(X, y)
    np.testing.assert_array_equal(gp.predict(queries + 9 * (np.arange(6) == 5)), gp.predict(queries))
    with_gaps = np.where(gp.get_support(), queries, np.nan)
    np.testing.assert_allclose(gp.predict(with_gaps), gp.predict(queries), atol=0.15)


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_soft_fit_of_a_wide_table_of_noise_selects_nothing_and_stays_near_the_mean(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.uniform(size=(100, 60)), rng.standard_normal(50)
    gp = SparseProjectionRegressor(selection="soft").fit(X[:50], y)
    assert not gp.get_support().any() and "no effect was found" in gp.summary()
    assert np.std(gp.predict(X[50:])) < 0.3
    np.testing.assert_allclose(predict_by_gpytorch(gp, X[50:]), gp.predict(X[50:]), atol=1e-4)


@pytest.mark.parametrize("options", [{"kernel": "rbf"}, {"rank": 1}, {"criterion": "bic"}])
def test_the_papers_model_cannot_be_soft(options):
    with pytest.raises(ValueError, match="selection='soft' averages the model with a broad GP"):
        SparseProjectionRegressor(selection="soft", **options).fit(*make_data(20))


def test_a_table_too_large_for_an_exact_prediction_keeps_its_average(monkeypatch):
    X, y, *_ = draw_weak_effects(0, 300, 4)
    exact = SparseProjectionRegressor().fit(X, y)
    expected = exact.predict(X, return_std=True)
    monkeypatch.setattr("sparsegp._posterior._EXACT_ROWS", {"cpu": 299})
    local = SparseProjectionRegressor().fit(X, y)
    assert local.model_.broad is not None
    assert 0 < np.abs(np.subtract(local.predict(X, return_std=True), expected)).max() < 0.1 * y.std()


def test_the_command_fits_and_predicts_softly(soft, tmp_path, monkeypatch, capsys):
    gp, X, y, queries = soft
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X, columns=list("abcdef")).assign(y=y).to_csv("t.csv", index=False)
    (new := pd.DataFrame(queries, columns=list("abcdef"))).to_csv("new.csv", index=False)
    assert main(["fit", "t.csv", "--target", "y", "--holdout", "0", "--selection", "soft", "--out", "m"]) == 0
    assert SOFT_NOTE in " ".join(" ".join(capsys.readouterr()).split())
    assert main(["predict", "m", "new.csv", "--out", "found.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("found.csv")["mean"], gp.predict(queries), atol=1e-4)
    new.loc[:, gp.get_support()].to_csv("few.csv", index=False)
    assert main(["predict", "m", "few.csv"]) == 1
    assert repr(new.columns[~gp.get_support()][0]) in capsys.readouterr().err


@pytest.mark.parametrize(("name", "words"), [("soft", SOFT_NOTE), ("jump", "by a jump")])
def test_version_3_files_still_open(name, words):
    gp = SparseProjectionRegressor.load(FIXTURES / f"version3_{name}.sgp")
    expected = json.loads((FIXTURES / "version3.json").read_text())
    queries = pd.DataFrame(expected["queries"])
    np.testing.assert_allclose(gp.predict(queries, return_std=True), expected[name]["moments"], rtol=1e-6)
    np.testing.assert_allclose(gp.predict_interval(queries), expected[name]["interval"], rtol=1e-6)
    assert gp.outliers_.tolist() == [4]
    assert words in gp.summary() and "Without the gross errors it is" in gp.summary()
