"""The shortcuts for repeated inputs, for models without a kernel and for the scale, against NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from sparsegp._likelihoods import Gaussian
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Curves, Trend
from sparsegp._objectives.base import evaluate_on_host
from tests.internals import make_candidate, make_sample

N = 40
RNG = np.random.default_rng(0)
CELLS = np.concatenate([np.arange(14), RNG.integers(10, size=N - 14)])[RNG.permutation(N)]
DISTINCT, Y, WEIGHTS = RNG.standard_normal((N, 3)), RNG.standard_normal(N), RNG.uniform(0.2, 3, N)
NOISES = {"plain": Noise(), "weights": Noise(weighted=True), "replicates": Noise(("replicates",), True)}


class Setting:
    """A trend in the last two inputs, with or without a kernel on the first two."""

    def __init__(self, noise, has_kernel, repeats, n_blocks=1):
        self.noise, self.k = NOISES[noise], 2 * has_kernel
        self.cells = CELLS if repeats else np.arange(N)
        self.X, self.weights = DISTINCT[self.cells], WEIGHTS if self.noise.weighted else np.ones(N)
        self.blocks = np.arange(N) * n_blocks // N
        keys = torch.tensor(np.column_stack([self.cells, np.ones((N, 2)), self.weights]))
        likelihood = Gaussian(torch.tensor(Y), None if self.noise.is_plain else keys, self.noise)
        values = {"log_signal": 0.2, "log_noise": -1.0, "mean": 0.1}
        values["shared_errors"] = [0.4] * len(self.noise.shared)
        S = np.diag([0.7, 1.2][: self.k])
        kernel = make_candidate(range(self.k), S, PROFILES["matern32"], True, likelihood, **values)
        self.model = kernel.with_term(Trend((1, 2)), [-0.5])
        self.sample, self.theta = make_sample(self.X, likelihood, n_blocks), self.model.theta.numpy()

    def relative_noise(self, theta):
        odds = np.exp(theta[-2]) if self.noise.shared else 0.0
        return (np.diag(1 / self.weights) + odds * (self.cells[:, None] == self.cells)) / (1 + odds)

    def covariance(self, theta):
        k, X = self.k, self.X
        kernel = Matern(nu=1.5)(X[:, :k] * theta[:k]) if k else np.ones((N, N))
        K = np.exp(theta[k]) * kernel + np.exp(theta[k + 1]) * self.relative_noise(theta)
        return (K + np.exp(theta[-1]) * X[:, 1:] @ X[:, 1:].T) * (self.blocks[:, None] == self.blocks)

    def loss(self, theta):
        density = stats.multivariate_normal(cov=self.covariance(theta)).logpdf(Y - theta[self.k + 2])
        return -density - N / 2 * np.log(2 * np.pi)

    def information(self, theta):
        K, steps = self.covariance(theta), 1e-6 * np.eye(len(theta))
        alpha = np.linalg.solve(K, Y - theta[self.k + 2])
        moves = np.array([(self.covariance(theta + step) - K) @ alpha / 1e-6 for step in steps])
        information = moves @ np.linalg.solve(K, moves.T) / 2
        information[self.k + 2, self.k + 2] = np.linalg.inv(K).sum()
        return information


every_setting = pytest.mark.parametrize(
    "setting",
    [
        pytest.param(Setting(noise, has_kernel, repeats, n_blocks), id=f"{noise}-{name}")
        for noise in NOISES
        for name, (has_kernel, repeats, n_blocks) in {
            "cells": (True, True, 1),
            "trend-in-cells": (False, True, 1),
            "trend": (False, False, 1),
            "trend-in-blocks": (False, True, 2),
        }.items()
    ],
)


@every_setting
@pytest.mark.parametrize("precise", [True, False])
def test_the_loss_and_its_derivatives(setting, precise):
    objective, theta = setting.sample.objective(setting.model, precise=precise), setting.theta
    found = evaluate_on_host(objective, theta, np.arange(len(theta)))
    assert found.value == pytest.approx(setting.loss(theta), abs=1e-9 if precise else 1e-3)
    np.testing.assert_allclose(found.gradient, approx_fprime(theta, setting.loss), atol=1e-3)
    np.testing.assert_allclose(found.curvature, setting.information(theta), atol=1e-3, rtol=1e-4)
    thetas = np.stack([theta, theta + 0.3, theta - 0.2])
    np.testing.assert_allclose(objective.losses(thetas), [*map(setting.loss, thetas)], atol=1e-3)


@every_setting
def test_the_factors_are_those_of_all_the_rows(setting):
    fitted, K = setting.sample.factorise(setting.model), setting.covariance(setting.theta)
    (factor,), ((_, root),) = fitted.factors, fitted.observe()
    assert fitted.loss == pytest.approx(setting.loss(setting.theta))
    np.testing.assert_allclose(torch.block_diag(*factor.inverse) / factor.signal, np.linalg.inv(K), atol=1e-9)
    np.testing.assert_allclose(factor.a.flatten() / factor.signal, np.linalg.solve(K, Y - 0.1))
    (covariance,) = fitted._objective.covariances(fitted._theta)
    np.testing.assert_allclose(torch.block_diag(*covariance), K, atol=1e-12)
    R = setting.relative_noise(setting.theta) * (setting.blocks[:, None] == setting.blocks)
    found = np.eye(N) if root is None else torch.block_diag(*root)
    np.testing.assert_allclose(found, np.linalg.cholesky(R), atol=1e-12)


@pytest.mark.parametrize("noise", NOISES)
def test_screening_in_cells_gives_the_slope_of_a_new_axis(noise):
    setting = Setting(noise, True, True)
    (factor,), (X,) = (
        setting.sample.factorise(setting.model, precise=False).factors,
        setting.sample.inputs([2]),
    )
    points, K = setting.X * [0.7, 1.2, 1e-3], setting.covariance(setting.theta)
    K_wider = K + np.exp(0.2) * (Matern(nu=1.5)(points) - Matern(nu=1.5)(points[:, :2]))
    before, after = (-stats.multivariate_normal(cov=each).logpdf(Y - 0.1) for each in (K, K_wider))
    assert float(factor.metric_slopes(X)) == pytest.approx((after - before) / 1e-6, rel=1e-2)


@every_setting
@pytest.mark.parametrize("copies", [1, N])
def test_removing_a_term_needs_no_new_factorisation(setting, copies):
    (factor,), (X,) = setting.sample.factorise(setting.model).factors, setting.sample.inputs([1, 2])
    part = X.repeat(1, 1, copies) * (np.exp(setting.theta[-1]) / copies) ** 0.5
    rise = 2 * (setting.loss(np.append(setting.theta[:-1], -np.inf)) - setting.loss(setting.theta))
    assert float(factor.remove(part)) == pytest.approx(rise)


@pytest.mark.parametrize(("has_kernel", "repeats", "size"), [(True, True, 14), (False, False, 3)])
def test_only_a_small_matrix_is_factorised(has_kernel, repeats, size, monkeypatch):
    setting, sizes, factorise = Setting("replicates", has_kernel, repeats), set(), torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda M, **k: sizes.add(M.shape[-1]) or factorise(M, **k)
    )
    setting.sample.fit(setting.model, max_iterations=2)
    assert sizes == {size}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("log_noise", "floor"), [(-1.0, 0.0), (1.35, 0.0), (1.35, 3.2)])
def test_rescaling_gives_what_an_evaluation_there_would(noise, log_noise, floor):
    setting = Setting(noise, True, True)
    model = setting.model.with_warps().with_term(Curves(), [1.0, 1.0], 0.3).with_values(log_noise=log_noise)
    objective = setting.sample.objective(model, precise=True, min_noise=floor)
    theta, among = model.theta.numpy(), np.arange(len(model.theta))
    moved = objective.rescale(before := objective.evaluate_on_host(theta, among), among)
    assert moved.value < before.value - 0.05
    for found, expected in zip(moved, objective.evaluate_on_host(moved.theta, among), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    there = replace(model.at(torch.tensor(moved.theta)), loss=moved.value)
    (factor,) = setting.sample.factorise(there).factors
    if floor:
        assert there.noise_variance == pytest.approx(floor)
    else:  # At the best scale, the quadratic form is the number of rows.
        assert float(factor.sums[0]) / factor.signal == pytest.approx(N)
