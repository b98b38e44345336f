"""The shortcuts for repeated inputs, models without a kernel, blocks and the scale, against NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from sparsegp._model.noise import Noise
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Curves, Trend
from sparsegp._objectives import terms
from sparsegp._search.samples.table import _SURER_IN_BLOCKS
from tests.internals import make_candidate, make_gaussian, make_sample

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
        self.blocks = np.repeat(np.arange(n_blocks), list(map(len, np.array_split(Y, n_blocks))))
        keys = torch.tensor(np.column_stack([self.cells, np.ones((N, 2)), self.weights]))
        likelihood = make_gaussian(Y, None if self.noise.is_plain else keys, self.noise)
        # Without columns the kernel is the doubt in the mean, which is fixed.
        log_signal = 0.2 if has_kernel else -np.log(N * (_SURER_IN_BLOCKS if n_blocks > 1 else 1))
        values = {"log_signal": log_signal, "log_noise": -1.0, "mean": 0.1}
        values["shared_errors"] = [0.4] * len(self.noise.shared)
        S = np.diag([0.7, 1.2][: self.k])
        kernel = make_candidate(range(self.k), S, PROFILES["matern32"], True, likelihood, **values)
        self.model = kernel.with_term(Trend((1, 2)), [-0.5])
        self.sample, self.theta = make_sample(self.X, likelihood, n_blocks), self.model.theta
        self.rows, self.within = self.sample.rows.numpy(), self.blocks[:, None] == self.blocks

    def as_sampled(self, matrix):
        return matrix[np.ix_(self.rows, self.rows)]

    def relative_noise(self, theta):
        odds = np.exp(theta[-2]) if self.noise.shared else 0.0
        return (np.diag(1 / self.weights) + odds * (self.cells[:, None] == self.cells)) / (1 + odds)

    def covariance(self, theta):
        k, X = self.k, self.X
        kernel = Matern(nu=1.5)(X[:, :k] * theta[:k]) if k else np.ones((N, N))
        K = np.exp(theta[k]) * kernel + np.exp(theta[k + 1]) * self.relative_noise(theta)
        return K * self.within + np.exp(theta[-1]) * X[:, 1:] @ X[:, 1:].T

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
            "kernel-in-blocks": (True, True, 2),
            "kernel-in-chunks": (True, False, 3),
        }.items()
    ],
)


@every_setting
@pytest.mark.parametrize("precise", [True, False])
def test_the_loss_and_its_derivatives(setting, precise):
    objective, theta = setting.sample.objective(setting.model, precise=precise), setting.theta
    found = objective.evaluate(theta, np.arange(len(theta)))
    assert found.value == pytest.approx(setting.loss(theta), abs=1e-9 if precise else 1e-3)
    np.testing.assert_allclose(found.gradient, approx_fprime(theta, setting.loss), atol=1e-3)
    np.testing.assert_allclose(found.curvature, setting.information(theta), atol=1e-3, rtol=1e-4)
    thetas = np.stack([theta, theta + 0.3, theta - 0.2])
    np.testing.assert_allclose(objective.losses(thetas), [*map(setting.loss, thetas)], atol=1e-3)


@every_setting
def test_the_factors_are_those_of_all_the_rows(setting):
    fitted, K = setting.sample.factorise(setting.model), setting.covariance(setting.theta)
    factors, inverse = list(fitted.factors), np.linalg.inv(K)
    assert fitted.loss == pytest.approx(setting.loss(setting.theta))
    diagonal = torch.block_diag(*(block / own.signal for own in factors for block in own.inverse))
    np.testing.assert_allclose(diagonal, setting.as_sampled(inverse * setting.within), atol=1e-9)
    alpha = torch.cat([own.a.flatten() / own.signal for own in factors])
    np.testing.assert_allclose(alpha, (inverse @ (Y - 0.1))[setting.rows])
    found = torch.block_diag(*(block for own, _ in fitted._objective.priors(fitted.theta) for block in own))
    if shared := fitted._objective.shared_terms(fitted.theta):
        bases = torch.cat([block for own in shared.bases for block in own], dim=1)
        found += bases.mT * shared.variances @ bases
    np.testing.assert_allclose(found, setting.as_sampled(K), atol=1e-12)
    R = setting.as_sampled(setting.relative_noise(setting.theta) * setting.within)
    roots = [root for _, root in fitted.observe()]
    found = np.eye(N) if roots[0] is None else torch.block_diag(*(block for own in roots for block in own))
    np.testing.assert_allclose(found, np.linalg.cholesky(R), atol=1e-12)


@every_setting
def test_score_tests_and_the_noise_are_those_of_all_the_rows(setting):
    fitted, inverse = (
        setting.sample.factorise(setting.model),
        np.linalg.inv(setting.covariance(setting.theta)),
    )
    X, inputs, alpha = setting.X, setting.sample.inputs([0, 1, 2]), inverse @ (Y - 0.1)
    solved = torch.cat([own.flatten(0, 1) for *_, own in fitted.solve(inputs)])
    np.testing.assert_allclose(solved, (inverse @ X)[setting.rows], atol=1e-9)
    expected = [alpha @ X, np.diag(X.T @ inverse @ X), [alpha @ (Y - 0.1)] * 3]
    np.testing.assert_allclose(torch.cat(fitted.test(inputs.__getitem__)), expected)
    root = np.linalg.cholesky(setting.relative_noise(setting.theta) * setting.within)
    noise = np.square(alpha @ root).sum() / np.square(root.T @ inverse @ root).sum()
    assert float(fitted.estimate_noise()) == pytest.approx(noise, rel=1e-4)


@every_setting
def test_leaving_a_row_out_equals_predicting_it_from_the_kept_rows(setting):
    K = setting.as_sampled(setting.covariance(setting.theta)) + 1e7  # A mean of any size.
    y, aside = Y[setting.rows], np.arange(N) % 7 == 0
    found = setting.sample.factorise(setting.model).leave_one_out(torch.tensor(y), torch.tensor(aside))
    for row in range(N):
        others = ~aside & (np.arange(N) != row)
        weights = np.linalg.solve(K[np.ix_(others, others)], K[others, row])
        expected = y[row] - weights @ y[others], K[row, row] - weights @ K[others, row]
        np.testing.assert_allclose((found.errors[row], found.variances[row]), expected, atol=1e-5)


def test_a_term_that_is_too_large_to_share_has_coefficients_in_each_block(monkeypatch):
    monkeypatch.setattr(terms, "_MAX_SHARED", 1)
    setting = Setting("plain", True, False, 2)
    K = setting.covariance(setting.theta) * setting.within
    expected = -stats.multivariate_normal(cov=K).logpdf(Y - 0.1) - N / 2 * np.log(2 * np.pi)
    assert setting.sample.factorise(setting.model).loss == pytest.approx(expected)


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
    scale = (np.exp(setting.theta[-1]) / copies) ** 0.5
    part = [X.repeat(1, 1, copies) * scale for X in setting.sample.inputs([1, 2])]
    rise = 2 * (setting.loss(np.append(setting.theta[:-1], -np.inf)) - setting.loss(setting.theta))
    assert float(setting.sample.factorise(setting.model).remove(part)) == pytest.approx(rise)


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
    theta, among = model.theta, np.arange(len(model.theta))
    moved = objective.rescale(before := objective.evaluate(theta, among), among)
    assert moved.value < before.value - 0.05
    for found, expected in zip(moved, objective.evaluate(moved.theta, among), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    there = replace(model.at(moved.theta), loss=moved.value)
    (factor,) = setting.sample.factorise(there).factors
    if floor:
        assert there.noise_variance == pytest.approx(floor)
    else:  # At the best scale, the quadratic form is the number of rows.
        assert float(factor.sums[0]) / factor.signal == pytest.approx(N)
