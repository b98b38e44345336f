"""Covariances, samples and gradients, for each part that a model may have and each predictor."""

import copy
import itertools
import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RQKernel

from sparsegp import SparseProjectionRegressor
from sparsegp._checks.warnings import FarWarning
from sparsegp._likelihoods.predictive import Calibration
from sparsegp._likelihoods.warp import Warp
from sparsegp._model.average import Average
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import PROFILES, KernelProfile
from sparsegp._model.terms import Curves, Jump, LogTrend, Trend
from sparsegp._posterior import neighbours
from sparsegp._solution import predictions
from tests.internals import make_candidate

FIXTURES = Path(__file__).parent / "fixtures"
PREDICTORS = ["exact", "neighbours", "patchwork"]
RNG = np.random.default_rng(0)
X = np.c_[RNG.uniform(-1, 1, (210, 2)) * [10, 0.1], RNG.lognormal(0, 0.7, 210), RNG.normal(size=210)]
Y = 50 * (np.sin(X[:, 0] / 5) + 5 * X[:, 1] + np.log(X[:, 2]) / 2 + 0.1 * RNG.normal(size=210))
QUERIES = 0.97 * X[:8] + 0.03 * X[8:16]
GAPPY = np.where([[1, 0, 0, 0], [0, 1, 0, 1], [1, 1, 1, 0], *[[0] * 4] * 5], np.nan, QUERIES)
KINDS = [
    "custom",
    "warps and curves",
    "trend alone",
    "log trend",
    "warp of y",
    "jump and broad GP",
]
BROAD = {"log_signal": -0.5, "log_noise": -2.5, "mean": -0.2}


@cache
def plain():
    return SparseProjectionRegressor(kernel="rbf", rank=1, include=[0, 1, 2], exclude=[3]).fit(X, Y)


def with_warp(fitted, warp, calibration):
    family = replace(fitted.family, warp=warp)
    return replace(fitted, family=family, sites=family.observe(()), calibration=calibration)


@cache
def model_with(kind):
    """The parts are set by hand, since no search can be made to choose each of them."""
    solution = plain()._solution
    profile = KernelProfile(RQKernel()) if kind == "custom" else PROFILES.get(kind, PROFILES["matern52"])
    S = [[0.9, -0.3, 0.2], [0.2, 1.1, 0.5]]
    model = make_candidate((0, 1, 2), S, profile, False, log_signal=0.2, log_noise=-3.5, mean=0.1)
    model = {
        "warps and curves": model.with_warps().with_term(Curves(), [1.2, 0.5], 0.3),
        "trend alone": model.drop([0, 1, 2]).with_term(Trend((0, 1, 2)), [-1.0]),
        "log trend": model.with_term(LogTrend((0, 1, 2)), [-1.0]),
    }.get(kind, model)
    average = Average(model)
    if kind == "jump and broad GP":
        broad = make_candidate((2, 0, 1), np.diag([0.4, 0.3, 0.6]), PROFILES["matern32"], True, **BROAD)
        broad = broad.with_warps().with_term(Curves(), [1.0, 1.0], 0.2)
        average = Average(model.with_term(Jump((0, 1), (-1.9, 1.9, 2.1, -2.0)), [0.0]), broad, 0.3)
    is_warped = kind == "warp of y"
    changed = replace(
        solution,
        average=average,
        marginals=Marginals.of(solution.X, [0, 1, 2]),
        slopes=model.S.new_ones(3),
        n_blocks=3,
        likelihood=with_warp(
            solution.likelihood,
            Warp(2.0, *solution.target.extremes, 0.6, 0.2) if is_warped else None,
            Calibration(1.2, 1.3, mean_variance=0.01) if is_warped else Calibration(1.2),
        ),
    )
    return copy.copy(plain())._adopt(changed, None)


@cache
def measured():
    """It has levels, gaps, groups, a gross error and a warp of y."""
    queries = pd.DataFrame(json.loads((FIXTURES / "version2_measured.json").read_text())["queries"])
    return SparseProjectionRegressor.load(FIXTURES / "version2_measured.sgp"), queries


def using(gp, predictor):
    return copy.copy(gp).set_params(predictor=predictor)


def differences(gp, queries, step=1e-5):
    shifts = np.diag(step * gp.x_scale_)
    up, down = (gp.predict(np.vstack(queries + sign * shifts[:, None])) for sign in (1, -1))
    return (up - down).reshape(len(shifts), -1).T / (2 * shifts.diagonal())


def assert_one_distribution(gp, queries):
    (mean, std), (same_mean, cov) = gp.predict(queries, return_std=True), gp.predict(queries, return_cov=True)
    np.testing.assert_allclose([same_mean, cov.diagonal()], [mean, std**2], rtol=1e-9)
    np.testing.assert_array_equal(cov, cov.T)
    assert np.linalg.eigvalsh(cov / std / std[:, None]).min() > -1e-12
    draws = (gp.sample_y(queries, 20_000) - mean[:, None]) / std[:, None]
    np.testing.assert_allclose(draws.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(draws), cov / std / std[:, None], atol=0.07)


@pytest.mark.parametrize(
    ("kind", "predictor"),
    [(kind, "exact") for kind in PROFILES] + list(itertools.product(KINDS, PREDICTORS)),
)
def test_std_covariance_samples_and_gradient_agree(kind, predictor):
    gp = using(model_with(kind), predictor)
    with torch.device("meta"):  # Which exposes any tensor that is not made on the data's device.
        assert_one_distribution(gp, np.r_[QUERIES, QUERIES[:2], X[:2]])
        found = gp.predict_gradient(QUERIES)
    np.testing.assert_allclose(found * gp.x_scale_, differences(gp, QUERIES) * gp.x_scale_, atol=1e-3)
    assert not found[:, 3].any()


@pytest.mark.parametrize(
    "kind", ["exponential", "custom", "warps and curves", "trend alone", "log trend", "jump and broad GP"]
)
def test_the_covariance_equals_gpytorchs(kind):
    gp = model_with(kind)
    with torch.no_grad():
        own = gp.model_.likelihood(gp.model_(torch.tensor((QUERIES - gp.x_mean_) / gp.x_scale_)))
    matrix = own.covariance_matrix.numpy()
    if kind == "jump and broad GP":  # These rows lie in its gaps, where GPyTorch's has only the mean step.
        z = ((QUERIES - gp.x_mean_) / gp.x_scale_)[:, gp._solution.columns]
        chances = ((z[:, 0] + 1.9) / 3.8).clip(0, 1) * ((2.1 - z[:, 1]) / 4.1).clip(0, 1)
        matrix = matrix + 0.7 * np.sqrt(np.outer(*[chances * (1 - chances)] * 2))
    expected = 1.2 * gp.y_scale_**2 * matrix
    np.testing.assert_allclose(gp.predict(QUERIES, return_cov=True)[1], expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("predictor", "rows"), [("neighbours", 3000), ("neighbours", 100), ("patchwork", 0)])
def test_local_predictors_have_nearly_the_exact_correlations(predictor, rows, monkeypatch):
    monkeypatch.setattr(neighbours, "_JOINT_ROWS", rows)
    queries = np.array([[11, -0.11, 4, 0], [10.5, -0.11, 4.2, 0], [-11, 0.11, 0.5, 0], [-11, 0.1, 0.6, 0]])
    found, exact = (
        cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        for name in (predictor, "exact")
        for cov in [using(model_with("log trend"), name).predict(queries, return_cov=True)[1]]
    )
    assert min(exact[0, 1], exact[2, 3]) > 0.2
    np.testing.assert_allclose(found, exact, atol=0.08)


@pytest.mark.parametrize("kind", ["warps and curves", "warp of y"])
def test_a_gap_has_no_gradient_and_the_other_inputs_keep_theirs(kind, monkeypatch):
    monkeypatch.setattr(predictions, "_CELLS_AT_ONCE", 300)
    gp = model_with(kind)
    assert_one_distribution(gp, GAPPY)
    found, undefined = gp.predict_gradient(GAPPY), np.isnan(GAPPY) & gp.get_support()
    np.testing.assert_array_equal(np.isnan(found), undefined)
    np.testing.assert_allclose(found[~undefined], differences(gp, GAPPY, 1e-6)[~undefined], rtol=1e-4)


def test_the_covariance_with_a_gap_is_the_mean_over_its_donors():
    gp, rows = model_with("rbf"), [0, 3, 4]
    selected, filled = gp._solution.selected, np.tile(QUERIES[0], (24, 1))
    mean, scale = gp.x_mean_[selected], gp.x_scale_[selected]
    draws = gp._solution.hot_deck.impute(torch.tensor((GAPPY[:1, selected] - mean) / scale))
    filled[:, selected] = mean + scale * draws[0].numpy()
    expected = gp.predict(np.r_[QUERIES[rows[1:]], filled], return_cov=True)[1][:2, 2:].mean(axis=1)
    np.testing.assert_allclose(gp.predict(GAPPY[[3, 0, 4]], return_cov=True)[1][1, [0, 2]], expected)


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_a_model_with_levels_gaps_groups_and_a_warp(predictor):
    gp, queries = using(measured()[0], predictor), measured()[1]
    assert_one_distribution(gp, queries)
    found = pd.DataFrame(gp.predict_gradient(queries), columns=queries.columns)
    for name in gp.get_feature_names_out():
        if name in gp.levels_:
            assert found[name].isna().all()
            continue
        up, down = (gp.predict(queries.assign(**{name: queries[name] + step})) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(found[name], ((up - down) / 2e-6 + 0 * queries[name]), rtol=1e-4)


@pytest.mark.parametrize("warp", [None, Warp(2.0, -3.0, 3.0)])
def test_the_empty_model_shares_only_the_doubt_in_its_mean(warp):
    gp = SparseProjectionRegressor(exclude=[0, 1, 2, 3]).fit(X[:20], Y[:20])
    calibration = replace(gp._solution.likelihood.calibration, constant_std=warp and 1.0)
    gp._adopt(replace(gp._solution, likelihood=with_warp(gp._solution.likelihood, warp, calibration)), None)
    assert_one_distribution(gp, GAPPY)
    cov = gp.predict(GAPPY, return_cov=True)[1]
    np.testing.assert_allclose(cov / cov[0, 0], (1 + 20 * np.eye(8)) / 21)
    np.testing.assert_array_equal(gp.predict_gradient(GAPPY), np.zeros((8, 4)))


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_the_gradient_at_a_cusp_lies_midway_between_its_sides(predictor):
    gp = using(model_with("exponential"), predictor)
    with torch.no_grad():
        found = gp.predict_gradient(X[:8])
    np.testing.assert_allclose(found * gp.x_scale_, differences(gp, X[:8], 1e-3) * gp.x_scale_, atol=0.05)


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_a_far_row_is_flat_and_spoils_no_other(predictor):
    gp, queries = using(model_with("matern32"), predictor), np.r_[[[1e12, 0, 1, 0]], QUERIES]
    with pytest.warns(FarWarning, match="1 of 9 rows") as caught:
        cov, gradient = gp.predict(queries, return_cov=True)[1], gp.predict_gradient(queries)
    assert [warning.filename for warning in caught] == [__file__] * 2
    np.testing.assert_allclose(cov[1:, 1:], gp.predict(QUERIES, return_cov=True)[1], atol=1e-3)
    assert not gradient[0].any()


def test_gradients_survive_inference_mode(tmp_path):
    gp = model_with("warps and curves")
    gp.save(tmp_path / "model.sgp")
    used = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    with torch.inference_mode():
        used.predict(GAPPY)
        for twin in (used, SparseProjectionRegressor.load(tmp_path / "model.sgp")):
            np.testing.assert_allclose(twin.predict_gradient(GAPPY), gp.predict_gradient(GAPPY))


def test_samples_have_the_shape_and_seeding_of_scikit_learns():
    gp = plain()
    assert gp.sample_y(QUERIES).shape == (8, 1) and gp.sample_y(QUERIES[:1], 3).shape == (1, 3)
    np.testing.assert_array_equal(gp.sample_y(QUERIES), gp.sample_y(QUERIES, 1, 0))
    np.testing.assert_array_equal(*(gp.sample_y(QUERIES, 1, np.random.RandomState(3)) for _ in range(2)))
    assert (gp.sample_y(QUERIES, random_state=1) != gp.sample_y(QUERIES)).all()


def test_the_draws_of_two_outputs_are_independent():
    X = (rng := np.random.default_rng(0)).normal(size=(40, 2))
    fits = [SparseProjectionRegressor().fit(X, x + 0.3 * rng.normal(size=40)) for x in X.T]
    assert abs(np.corrcoef([gp.sample_y(X[:1], 2000)[0] for gp in fits])[0, 1]) < 0.1


def test_bad_requests_are_refused():
    gp, many = plain(), np.broadcast_to(QUERIES[0], (10**6, 4))
    with pytest.raises(RuntimeError, match="At most one of return_std or return_cov"):
        gp.predict(QUERIES, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="n_samples must be an integer of at least 1"):
        gp.sample_y(QUERIES, 0)
    for call in (gp.sample_y, lambda rows: gp.predict(rows, return_cov=True)):
        with pytest.raises(MemoryError, match=r"^a covariance or a joint sample of .* fewer rows of X"):
            call(many)


def test_a_warped_simulator_is_believed_past_its_largest_y():
    def flow(X):
        return np.exp(1.5 * X[:, 0] + X[:, 1]) + 0.5

    X = np.random.default_rng(1).uniform(-1, 1, size=(40, 2))
    gp, beyond = SparseProjectionRegressor().fit(X, flow(X)), np.array([[0.82, 0.82]])
    assert gp._solution.likelihood.family.warp is not None and flow(beyond) > 1.2 * flow(X).max()
    assert gp.predict(beyond) == pytest.approx(flow(beyond), rel=0.01)
