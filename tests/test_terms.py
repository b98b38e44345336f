"""Warps and terms, through the likelihood, the predictors, the GPyTorch model and the file."""

import json
import pickle
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy.stats import rankdata

from sparsegp import SparseProjectionRegressor, plots
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import TERMS, Curves, Term, Trend
from sparsegp._search.proposals import WHOLE
from sparsegp.report import render_report
from tests.internals import make_candidate, make_gaussian, make_sample
from tests.support import assert_valid_path, correlation, finite_differences

FIXTURES = Path(__file__).parent / "fixtures"


def candidates():
    values = {"log_signal": 0.2, "log_noise": -1.5, "mean": 0.1}
    axes = make_candidate((2, 0), np.diag([0.7, 0.4]), PROFILES["matern52"], True, **values)
    dense = axes.to_dense(torch.tensor([[0.5, -0.3], [0.2, 0.6]], dtype=torch.float64))
    return {
        "warps and curves": axes.with_warps().with_term(Curves(), [1.2, 0.5], 0.3),
        "dense, with all": dense.with_warps()
        .with_term(Trend((1, 2)), [-1.0])
        .with_term(Curves(), [0.8, 1.0], 0.4),
        "trend alone": axes.drop([0, 1]).with_term(Trend((0, 1, 2)), [-1.0]),
    }


def numpy_covariance(model, X, marginals, same_block=1.0):
    x = X[:, list(model.columns)]
    if model.warped:
        x = x + model.by_column["blend"].numpy() * (
            marginals[model.columns].quantile_transform(torch.tensor(x)).numpy() - x
        )
    Z = x @ model.S.numpy().T
    K = model.signal_variance * correlation("matern52", Z, Z) * same_block + model.noise_variance * np.eye(
        len(X)
    )
    for term, columns, weights, shared in model.fitted_terms:
        basis = term.basis(torch.tensor(X[:, list(columns)]), marginals[columns]).numpy()
        variances = np.outer(weights.numpy() ** 2, np.exp(np.array(term.spectrum) @ shared.numpy()))
        K += np.einsum("ijf,jf,ljf->il", basis, variances, basis)
    return K


@pytest.mark.parametrize("n_blocks", [1, 2])
@pytest.mark.parametrize("name", candidates())
def test_the_likelihood_and_its_derivatives_equal_numpy(name, n_blocks):
    rng = np.random.default_rng(0)
    X, y, model = rng.lognormal(size=(24, 3)), rng.standard_normal(24), candidates()[name]
    sample = make_sample(X, make_gaussian(y), n_blocks)
    marginals, same_block = (
        sample.marginals([0, 1, 2]),
        np.kron(np.eye(n_blocks), np.ones((24 // n_blocks,) * 2)),
    )

    def covariance(theta):
        return numpy_covariance(model.at(theta), X, marginals, same_block)

    def loss(theta):
        residual, K = y - model.at(theta).parameters["mean"].item(), covariance(theta)
        return (residual @ np.linalg.solve(K, residual) + np.linalg.slogdet(K)[1]) / 2

    theta, objective = model.theta, sample.objective(model, precise=True)
    found = objective.evaluate(model.theta, np.arange(len(theta)))
    assert found.value == pytest.approx(loss(theta))
    np.testing.assert_allclose(found.gradient, finite_differences(loss, theta), atol=1e-6)
    np.testing.assert_allclose(objective.losses(np.outer([1, 0.9], theta)), [loss(theta), loss(0.9 * theta)])
    inverse, mean = np.linalg.inv(covariance(theta)), model.entries.numel() + 2
    V = finite_differences(covariance, theta) @ inverse @ (y - 0.1)
    information = 0.5 * V @ inverse @ V.T
    information[mean, mean] = inverse.sum()
    np.testing.assert_allclose(found.curvature, information, atol=1e-5)


@pytest.mark.parametrize("draw", ["uniform", "standard_normal", "lognormal", "standard_cauchy"])
def test_a_warp_rises_and_follows_the_quantile(draw):
    x = torch.tensor(getattr(np.random.default_rng(0), draw)(size=(500, 1)))
    marginals = Marginals.of(x, [0])
    np.testing.assert_allclose(
        marginals.quantile_transform(x)[:, 0], (rankdata(x) / 500 - 0.5) * 12**0.5, atol=0.25
    )
    grid = torch.linspace(-1, 2, 300, dtype=torch.float64)[:, None] * (x.max() - x.min()) + x.min()
    assert (marginals.quantile_transform(grid).diff(dim=0) >= 0).all()
    torch.testing.assert_close(
        Marginals.of(-x, [0]).quantile_transform(-grid), -marginals.quantile_transform(grid)
    )


def test_a_warp_of_tied_values_is_steady_under_rounding():
    x = torch.tensor([[0.0]] * 90 + [[1.0]] * 8 + [[50.0]] * 2, dtype=torch.float64)
    marginals = Marginals.of(x, [0])
    torch.testing.assert_close(
        marginals.quantile_transform(x + 1e-7), marginals.quantile_transform(x), atol=1e-5, rtol=0
    )
    assert marginals.quantile_transform(x).unique().numel() == 3


RESPONSES = {
    "warps, curves": lambda x: np.sin(5 * x[0]) + np.abs(x[1]) + np.cos(4 * x[2]) + np.sin(3 * x[3]),
    "trend": lambda x: x[:19].sum(axis=0) / 4,
    "trend beside a kernel": lambda x: x[1:19].sum(axis=0) / 4 + 2 * np.sin(3 * x[0]),
}


def table(kind, n=160):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, (n + 100, 20))
    f = RESPONSES[kind](X.T)
    return X[:n], f[:n] + 0.1 * rng.standard_normal(n), X[n:], f[n:]


@pytest.fixture(scope="module", params=RESPONSES)
def fitted(request):
    X, y, queries, f = table(request.param)
    gp = SparseProjectionRegressor().fit(X, y)
    assert gp.candidates_.query("chosen")["terms"].item() == request.param.removesuffix(" beside a kernel")
    return gp, X, y, queries, f


def test_the_gpytorch_model_has_the_terms_and_the_same_posterior(fitted):
    gp, _, _, queries, _ = fitted
    mean, std = gp.predict(queries, return_std=True)
    with torch.no_grad():
        own = gp.model_.likelihood(gp.model_(torch.tensor((queries - gp.x_mean_) / gp.x_scale_)))
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * own.mean.numpy(), mean, atol=1e-5)
    calibration = gp._solution.likelihood.calibration
    widened = (calibration.inflation * own.variance.numpy() + calibration.rival_noise) ** 0.5
    np.testing.assert_allclose(std, gp.y_scale_ * widened, rtol=1e-5)
    assert len(gp.model_.terms) == 1


def test_the_path_ends_in_the_model_with_its_terms(fitted):
    gp, _, _, queries, _ = fitted
    twin = pickle.loads(pickle.dumps(gp))
    assert_valid_path(twin.path_, 1e-2)
    standardised = torch.tensor((queries - gp.x_mean_) / gp.x_scale_)
    twin.path_.load(0)
    assert twin.model_(standardised).mean.std() < 1e-3
    twin.path_.load(twin.path_.best_index)
    mean = twin.model_(standardised).mean.detach().numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * mean, gp.predict(queries), atol=1e-5)


def test_an_importance_is_the_likelihood_lost_without_the_input(fitted):
    gp, X, y, *_ = fitted

    def loss(gp):
        solution = gp._solution
        return float(solution._sample(len(y)).losses([solution.model])[0])

    importance = gp.importance()["importance"]
    assert (importance.dropna() > 20).all()
    assert importance["x1"] > 0.8 * (loss(SparseProjectionRegressor(exclude=[1]).fit(X, y)) - loss(gp))


def test_a_saved_model_comes_back_with_its_terms(fitted, tmp_path):
    gp, X, y, queries, _ = fitted
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(loaded.predict(queries, return_std=True), gp.predict(queries, return_std=True))
    np.testing.assert_array_equal(loaded.projection_, gp.projection_)
    assert loaded.summary() == gp.summary()
    assert "Acts" in render_report(loaded, X, y, target="y")


def test_the_response_plot_follows_the_prediction(fitted):
    gp, X, y, *_ = fitted
    curve = plots.plot_response(gp, X, y).lines[0].get_ydata()
    assert np.ptp(curve) > 0.5 * y.std()


@pytest.mark.parametrize(("kind", "n_blocks"), list(zip(RESPONSES, (2, 1, 1), strict=True)))
def test_every_predictor_works_with_the_terms(kind, n_blocks):
    X, y, queries, f = table(kind, 300 * n_blocks)
    with torch.device("meta"):  # Which exposes any tensor that is not made on the data's device.
        gp = SparseProjectionRegressor(n_blocks=n_blocks).fit(X, y)
        exact, spread = gp.predict(queries, return_std=True)
        assert gp.model_.terms and np.std(exact - f) < 0.07
        for predictor in ("neighbours", "patchwork"):
            mean, std = gp.set_params(predictor=predictor).predict(queries, return_std=True)
            assert np.std(mean - exact) < 0.03
            np.testing.assert_allclose(std, spread, rtol=0.15)


@pytest.mark.parametrize("kind", RESPONSES)
def test_a_checkpoint_resumes_to_the_same_terms(kind, tmp_path):
    X, y, queries, _ = table(kind)
    first, second = (SparseProjectionRegressor(checkpoint=tmp_path / "file").fit(X, y) for _ in range(2))
    np.testing.assert_array_equal(first.predict(queries), second.predict(queries))


@pytest.mark.parametrize("name", ["curves", "trend"])
def test_version_2_files_still_open(name):
    expected = json.loads((FIXTURES / "version2.json").read_text())[name]
    gp = SparseProjectionRegressor.load(FIXTURES / f"version2_{name}.sgp")
    assert name in gp.model_.terms
    np.testing.assert_allclose(gp.predict(table("trend")[2][:3], return_std=True), expected, rtol=1e-7)


class Ripple(Term):
    """A wave of a known period, as a term that the product lacks."""

    name = "ripple"
    spectrum: ClassVar = [[1.0]]
    bounds: ClassVar = [(-20.0, 2.0)]

    def basis(self, x, marginals):
        return (60 * x).sin()[..., None]


def test_a_new_term_needs_only_its_functions_and_a_proposal(monkeypatch, tmp_path, request):
    def add_ripple(search, model):
        if model is search.best and model.columns and Ripple((0,)) not in model.terms:
            yield model.with_term(Ripple((0,)), [-2.0])

    monkeypatch.setitem(TERMS, "ripple", Ripple)
    WHOLE.append(add_ripple)
    request.addfinalizer(WHOLE.pop)
    X = (rng := np.random.default_rng(0)).uniform(-1, 1, (120, 3))
    z = (X[:, 0] - X[:100, 0].mean()) / X[:100, 0].std()
    f = np.sin(3 * X[:, 0]) + 0.3 * np.sin(60 * z)
    gp = SparseProjectionRegressor().fit(X[:100], f[:100] + 0.05 * rng.normal(size=100))
    gp.save(tmp_path / "model.sgp")
    mean = SparseProjectionRegressor.load(tmp_path / "model.sgp").predict(X[100:])
    assert np.std(mean - f[100:]) < 0.05
    own = gp.model_(torch.tensor((X[100:] - gp.x_mean_) / gp.x_scale_)).mean.detach().numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * own, mean, atol=1e-5)
