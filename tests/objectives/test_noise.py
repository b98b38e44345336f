"""Weights and shared errors in the likelihood, the warp of y, and leave-one-out errors, against NumPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from sparsegp._likelihoods.warp import Warp
from sparsegp._model.noise import SHARED_ERRORS, Noise
from sparsegp._model.profiles import PROFILES
from sparsegp._objectives import fitted
from tests.internals import make_candidate, make_gaussian, make_sample

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((30, 2)), RNG.standard_normal(30)
KEYS = np.column_stack([np.arange(30) // 2, np.arange(30) % 4, RNG.random(30), RNG.uniform(0.2, 3, 30)])


def covariance(theta, shared):
    replicate, group, time, weight = KEYS.T
    R = np.diag(1 / weight)
    if shared:
        first, second, third = (np.exp(theta[-3:]) * [1, 5**0.5, 1]).tolist()
        times, same_group = time[:, None], group[:, None] == group
        parts = [R, replicate[:, None] == replicate, same_group, Matern(first, nu=0.5)(times)]
        parts += [Matern(second, nu=2.5)(times), same_group * Matern(third, nu=0.5)(times)]
        odds = np.exp([0, *theta[5:10]])
        R = np.tensordot(odds / odds.sum(), np.array(parts, float), 1)
    return np.exp(theta[2]) * Matern(nu=1.5)(X * theta[:2]) + np.exp(theta[3]) * R


def prior_loss(theta):
    """Where there is a drift, the odds and the lengths of the shared errors have a prior of N(-2, 3²)."""
    return np.sum((theta[5:] + 2) ** 2) / 18


def setting(shared, n_blocks):
    noise = Noise(tuple(SHARED_ERRORS) if shared else (), weighted=True)
    likelihood = make_gaussian(Y, torch.tensor(KEYS), noise)
    values = {"log_signal": 0.2, "log_noise": -1.0, "mean": 0.1}
    values["shared_errors"] = np.linspace(0.5, -2, len(noise.block.bounds)).tolist()
    model = make_candidate((0, 1), np.diag([0.7, 1.2]), PROFILES["matern32"], True, likelihood, **values)
    return model, make_sample(X, likelihood, n_blocks)


@pytest.mark.parametrize("shared", [False, True])
def test_the_likelihood_and_its_gradient_equal_numpy(shared):
    model, sample = setting(shared, 2)

    def loss(theta):
        K = covariance(theta, shared) * np.kron(np.eye(2), np.ones((15, 15)))
        return (
            -stats.multivariate_normal(cov=K).logpdf(Y - theta[4])
            - 15 * np.log(2 * np.pi)
            + prior_loss(theta)
        )

    objective, theta = sample.objective(model, precise=True), model.theta
    found = objective.evaluate(theta)
    assert found.value == pytest.approx(loss(theta))
    np.testing.assert_allclose(found.gradient, approx_fprime(theta, loss), atol=1e-4)
    np.testing.assert_allclose(objective.losses(np.stack([theta, theta + 0.1]))[1], loss(theta + 0.1))


def test_errors_with_rows_set_aside_equal_kriging_from_the_others():
    (model, sample), aside = setting(True, 1), np.isin(np.arange(30), [3, 11, 12])
    left_out = sample.factorise(model).leave_one_out(
        torch.tensor(np.stack([Y, X[:, 0]])), torch.tensor(aside)
    )
    errors, variances = left_out.errors, left_out.variances
    K = covariance(model.theta, True) + 1e7  # A constant of any size.
    for row in range(30):
        others = ~aside & (np.arange(30) != row)
        weights = np.linalg.solve(K[others][:, others], K[others, row])
        assert errors[0, row] == pytest.approx(Y[row] - weights @ Y[others], abs=1e-5)
        assert errors[1, row] == pytest.approx(X[row, 0] - weights @ X[others, 0], abs=1e-5)
        assert variances[row] == pytest.approx(K[row, row] - weights @ K[others, row], abs=1e-5)


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("shared", [False, True])
def test_one_factorisation_gives_the_evidence_the_errors_and_the_scores(shared, is_kept, monkeypatch):
    (model, sample), calls = setting(shared, 4), []  # Blocks of 8 and of 7 rows, in two chunks.
    monkeypatch.setattr(fitted, "elements_per_chunk", lambda device: 900 * is_kept)
    factorise = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda *a, **k: calls.append(1) or factorise(*a, **k))
    blocks, rows = np.repeat(np.arange(4), [8, 8, 7, 7]), sample.rows.numpy()
    K, residual = covariance(model.theta, shared) * (blocks[:, None] == blocks), Y - 0.1

    found = sample.factorise(model)
    assert found.loss - prior_loss(model.theta) == pytest.approx(
        -stats.multivariate_normal(cov=K).logpdf(residual) - 15 * np.log(2 * np.pi)
    )
    left_out = sample.factorise(model).leave_one_out()
    for position, row in enumerate(rows):
        others = np.arange(30) != row
        weights = np.linalg.solve(K[others][:, others], K[others, row])
        error, variance = residual[row] - weights @ residual[others], K[row, row] - weights @ K[others, row]
        assert left_out.errors[position] == pytest.approx(error)
        assert left_out.standardised[position] == pytest.approx(error / variance**0.5)
    sums = torch.cat(found.test(sample.inputs([0, 1]).__getitem__)[:2])
    solved = np.linalg.solve(K, X)
    np.testing.assert_allclose(sums, [residual @ solved, (X * solved).sum(axis=0)])
    assert len(calls) == len(sample.chunks) * (1 if is_kept else 3)


def test_whitened_errors_are_those_of_rows_whose_noise_is_plain():
    model, sample = setting(True, 1)
    K = covariance(model.theta, True)
    noise = K - np.exp(0.2) * Matern(nu=1.5)(X * [0.7, 1.2])
    whitening = np.linalg.inv(np.linalg.cholesky(noise / np.exp(-1.0)))
    K, residual, errors = whitening @ K @ whitening.T, whitening @ (Y - 0.1), []
    for others in ~np.eye(30, dtype=bool):
        predicted = K[~others][:, others] @ np.linalg.solve(K[others][:, others], residual[others])
        errors.append(residual[~others] - predicted)
    assert sample.factorise(model).squared_error == pytest.approx(np.mean(np.square(errors)))


@pytest.mark.parametrize("bend", [-4.0, 0.5, 6.0])
def test_a_warp_has_an_inverse_a_slope_and_the_moments_of_a_sample(bend):
    warp, y = Warp(bend, -1, 5, 0.4, 0.2), torch.linspace(-20, 30, 101, dtype=torch.float64) + 0.01
    np.testing.assert_allclose(warp.inverse(warp(y)), y, atol=1e-9)
    np.testing.assert_allclose(warp.slope(y), (warp(y + 1e-6) - warp(y)) / 1e-6, rtol=1e-3)
    draws = warp.inverse(0.3 + 0.8 * torch.tensor(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)))
    found = warp.moments(y.new_tensor([0.3]), y.new_tensor([0.8]))
    np.testing.assert_allclose(torch.cat(found), [draws.mean(), draws.std()], rtol=5e-3)
