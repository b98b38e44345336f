from itertools import combinations

import gpytorch
import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.preprocessing import scale
from torch.distributions import MultivariateNormal, Normal, kl_divergence

from benchmarks.baselines import select_with_baselines
from benchmarks.baselines.ard import ArdGP, fit_ard, likelihood_loss, value_and_gradient
from benchmarks.baselines.forward import divergence_loss, forward_order
from benchmarks.baselines.relevance import kl_sensitivity, posterior_mean_variance

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def gp():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 3)) @ [[1, 0.6, 0], [0, 0.8, 0.3], [0, 0, 1]] + 0.5
    y = np.sin(2 * X[:, 0]) + 0.3 * X[:, 1] + 0.2 * rng.normal(size=30)
    return ArdGP(X, y, np.log([0.9, 0.4, 0.2, 1.3, 0.05]))


def reference(X, y, theta, optimizer=None):
    kernel = ConstantKernel(np.exp(theta[-2])) * Matern(np.exp(-theta[:-2]), nu=1.5)
    return GaussianProcessRegressor(kernel + WhiteKernel(np.exp(theta[-1])), optimizer=optimizer).fit(X, y)


def test_likelihood_matches_gpytorch(gp):
    kernel = gpytorch.kernels.MaternKernel(nu=1.5, ard_num_dims=3).double()
    kernel.lengthscale = torch.tensor(np.exp(-gp.theta[:3]))
    covariance = 1.3 * kernel(torch.tensor(gp.X)).to_dense() + 0.05 * torch.eye(30).double()
    expected = -MultivariateNormal(torch.zeros(30).double(), covariance).log_prob(torch.tensor(gp.y)).item()
    value, _ = value_and_gradient(gp.theta, gp.X, likelihood_loss(gp.y))
    assert value + 15 * np.log(2 * np.pi) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["likelihood", "divergence"])
def test_gradients_match_finite_differences(gp, kind):
    loss = likelihood_loss(gp.y) if kind == "likelihood" else divergence_loss(gp)
    theta = gp.theta + 0.3
    numerical = approx_fprime(theta, lambda t: value_and_gradient(t, gp.X, loss)[0], 1e-6)
    np.testing.assert_allclose(value_and_gradient(theta, gp.X, loss)[1], numerical, atol=1e-3)


def test_the_fit_is_as_likely_as_scikit_learns(gp):
    best = reference(gp.X, gp.y, gp.theta, "fmin_l_bfgs_b").log_marginal_likelihood()
    assert fit_ard(gp.X, gp.y)[1] + 15 * np.log(2 * np.pi) == pytest.approx(-best, abs=0.1)


def test_kl_sensitivity_is_the_limit_of_a_small_shift(gp):
    model, delta = reference(gp.X, gp.y, gp.theta), 1e-4

    def predictive(X):
        return Normal(*map(torch.tensor, model.predict(X, return_std=True)))

    divergences = [kl_divergence(predictive(gp.X), predictive(gp.X + delta * e)) for e in np.eye(3)]
    expected = [divergence.clamp(min=0).sqrt().mean() / delta for divergence in divergences]
    np.testing.assert_allclose(kl_sensitivity(gp), expected, rtol=2e-3)


def test_vam_matches_monte_carlo(gp):
    model, rng = reference(gp.X, gp.y, gp.theta), np.random.default_rng(1)
    expected = []
    for j in range(3):
        others = np.c_[np.ones(30), np.delete(gp.X, j, axis=1)]
        fitted = others @ np.linalg.lstsq(others, gp.X[:, j])[0]
        draws = np.tile(gp.X, (1000, 1, 1))
        draws[..., j] = rng.normal(fitted, np.std(gp.X[:, j] - fitted, ddof=1), size=(1000, 30))
        expected.append(model.predict(draws.reshape(-1, 3)).reshape(1000, 30).var(axis=0).mean())
    np.testing.assert_allclose(posterior_mean_variance(gp), expected, rtol=0.05)


def test_divergence_is_the_kl_between_latent_posteriors(gp):
    def posterior(K):
        gain = np.linalg.solve(K + 0.05 * np.eye(30), K).T
        return MultivariateNormal(torch.tensor(gain @ gp.y), torch.tensor(K - gain @ K))

    full = 1.3 * Matern(np.exp(-gp.theta[:3]), nu=1.5)(gp.X)
    submodel = Matern(nu=1.5)(gp.X[:, :1]) + 0.1 * np.eye(30)
    loss = divergence_loss(gp)
    expected = kl_divergence(posterior(full), posterior(submodel)).item()
    assert loss(submodel)[0] - loss(full)[0] == pytest.approx(expected)


def test_every_baseline_finds_the_subset_of_least_bic():
    rng = np.random.default_rng(0)
    X = scale(rng.normal(size=(60, 4)))
    y = scale(np.sin(2 * X[:, 2]) + 0.4 * X[:, 0] + 0.1 * rng.normal(size=60))

    def bic(subset):
        model = reference(X[:, subset], y, np.r_[np.zeros(len(subset) + 1), -2], "fmin_l_bfgs_b")
        return -2 * model.log_marginal_likelihood() + len(subset) * np.log(60)

    best = min((subset for size in (1, 2, 3) for subset in combinations(range(4), size)), key=bic)
    selections = select_with_baselines(100 * X + 5, y)
    assert {name: tuple(np.flatnonzero(mask)) for name, mask in selections.items()} == dict.fromkeys(
        ["KL-F", "KL-S", "VAM", "ARD"], best
    )
    assert list(forward_order(fit_ard(X, y)[0]))[:2] == [2, 0]


def test_noise_selects_nothing():
    rng = np.random.default_rng(0)
    selections = select_with_baselines(rng.uniform(size=(80, 3)), rng.normal(size=80))
    assert not np.any(list(selections.values()))
