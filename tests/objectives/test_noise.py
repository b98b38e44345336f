"""Weights and shared errors in the likelihood, the warp of y, and leave-one-out errors, against NumPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import SHARED_ERRORS, Noise
from sparsegp._model.profiles import PROFILES
from sparsegp._model.warp import Warp
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.samples.table import TableSample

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


def setting(shared, blocks):
    noise = Noise(tuple(SHARED_ERRORS) if shared else (), weighted=True)
    hyper = torch.tensor([0.2, -1.0, 0.1, *np.linspace(0.5, -2, len(noise.start))], dtype=torch.float64)
    model = Candidate(
        (0, 1), hyper.new_tensor([0.7, 1.2]).diag(), hyper, PROFILES["matern32"], True, noise=noise
    )
    tensors = torch.tensor(X), torch.tensor(Y)
    return model, TableSample(*tensors, blocks, model.profile, noise=noise, keys=torch.tensor(KEYS))


@pytest.mark.parametrize("shared", [False, True])
def test_the_likelihood_and_its_gradient_equal_numpy(shared):
    model, sample = setting(shared, list(torch.arange(30).view(2, 15)))

    def loss(theta):
        K = covariance(theta, shared) * np.kron(np.eye(2), np.ones((15, 15)))
        return -stats.multivariate_normal(cov=K).logpdf(Y - theta[4]) - 15 * np.log(2 * np.pi)

    objective, theta = sample.objective(model, precise=True), model.theta
    found = objective.evaluate(theta)
    assert found.value == pytest.approx(loss(theta.numpy()))
    np.testing.assert_allclose(found.gradient, approx_fprime(theta.numpy(), loss), atol=1e-4)
    np.testing.assert_allclose(
        objective.values(torch.stack([theta, theta + 0.1]))[1], loss(theta.numpy() + 0.1)
    )


def test_errors_with_rows_set_aside_equal_kriging_from_the_others():
    (model, sample), aside = setting(True, [torch.arange(30)]), np.isin(np.arange(30), [3, 11, 12])
    errors, variances = LeaveOneOut(sample, model).errors(torch.tensor(Y)[:, None], torch.tensor(aside))
    K = covariance(model.theta.numpy(), True) + 1e7  # A constant of any size.
    for row in range(30):
        others = ~aside & (np.arange(30) != row)
        weights = np.linalg.solve(K[others][:, others], K[others, row])
        assert errors[row, 0] == pytest.approx(Y[row] - weights @ Y[others], abs=1e-5)
        assert variances[row] == pytest.approx(K[row, row] - weights @ K[others, row], abs=1e-5)


@pytest.mark.parametrize("bend", [-4.0, 0.5, 6.0])
def test_a_warp_has_an_inverse_a_slope_and_the_moments_of_a_sample(bend):
    warp, y = Warp(bend, -1, 5, 0.4, 0.2), torch.linspace(-20, 30, 101, dtype=torch.float64) + 0.01
    np.testing.assert_allclose(warp.inverse(warp(y)), y, atol=1e-9)
    np.testing.assert_allclose(warp.slope(y), (warp(y + 1e-6) - warp(y)) / 1e-6, rtol=1e-3)
    draws = warp.inverse(0.3 + 0.8 * torch.tensor(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)))
    found = warp.moments(y.new_tensor([0.3]), y.new_tensor([0.8]))
    np.testing.assert_allclose(torch.cat(found), [draws.mean(), draws.std()], rtol=5e-3)
