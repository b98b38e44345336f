"""Every form of L against plain NumPy, GPyTorch and finite differences."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.priors import GammaPrior
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsegp._data.partition import partition
from sparsegp._gpytorch.exact import ExactObjective
from sparsegp._gpytorch.standard import StandardObjective, fastest_form
from sparsegp._model.profiles import PROFILES, KernelProfile
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.parameters import ModelParameters
from tests.internals import make_candidate, make_gaussian, make_sample
from tests.support import (
    BASES,
    correlation,
    finite_differences,
    likelihood,
    make_data,
    make_model,
    model_likelihood,
)


def objective_of(model, fast, n_blocks=1):
    exact = ExactObjective(ModelParameters(model), n_blocks)
    return fastest_form(exact) if fast else exact


def random_theta(objective, seed=0):
    return 0.5 * np.random.default_rng(seed).standard_normal(len(objective.layout.lower))


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("n_blocks", [1, 3])
@pytest.mark.parametrize("base", BASES)
def test_a_models_likelihood_and_gradient_equal_numpy(base, n_blocks, fast):
    X, y = make_data(41)
    X[1] = X[0]
    model = make_model(X, y, base=base)
    objective = objective_of(model, fast, n_blocks)
    assert isinstance(objective, StandardObjective) == (fast and base != "rq")
    chunks = objective_of(model, False, n_blocks).chunks or [torch.arange(41)[None]]
    blocks = [rows.numpy() for chunk in chunks for rows in chunk]
    assert sorted(np.concatenate(blocks)) == list(range(41))

    def reference(theta):
        return sum(model_likelihood(base, X[rows], y[rows], theta, 2) for rows in blocks)

    theta = random_theta(objective)
    found = objective.evaluate(theta)
    assert found.value == pytest.approx(reference(theta), abs=1e-6)
    np.testing.assert_allclose(found.gradient, finite_differences(reference, theta), atol=1e-5)
    thetas = np.stack([random_theta(objective, seed) for seed in range(3)])
    np.testing.assert_allclose(objective.losses(thetas), [reference(t) for t in thetas], atol=1e-6)


@pytest.mark.parametrize("fast", [False, True])
def test_priors_count_as_in_gpytorch(fast):
    noisy = gpytorch.likelihoods.GaussianLikelihood(noise_prior=GammaPrior(2.0, 3.0))
    model = make_model(*make_data(30), likelihood=noisy)
    parameters = ModelParameters(model)
    found = objective_of(model, fast).evaluate(parameters.read())
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    loss = -30 * mll(model(*model.train_inputs), model.train_targets) - 15 * np.log(2 * np.pi)
    assert found.value == pytest.approx(loss.item())
    torch.testing.assert_close(
        found.gradient, parameters.flatten(torch.autograd.grad(loss, parameters.tensors)).numpy()
    )


@pytest.mark.parametrize("fast", [False, True])
def test_the_likelihood_is_exact_and_repeatable_above_800_rows(fast):
    X, y = make_data(850)
    objective = objective_of(make_model(X, y), fast)
    theta = random_theta(objective)
    first, second = (objective.evaluate(theta) for _ in range(2))
    assert first.value == second.value == pytest.approx(model_likelihood("matern32", X, y, theta, 2))
    assert np.array_equal(first.gradient, second.gradient)


@pytest.mark.parametrize("fast", [False, True])
def test_a_point_that_overflows_is_infinite_and_spoils_no_other(fast):
    objective = objective_of(make_model(*make_data(30)), fast)
    good = random_theta(objective)
    for bad in (good * torch.nan, good * 1e200):
        assert objective.evaluate(bad).value == np.inf
        values = objective.losses(np.stack([bad, good]))
        assert values.tolist() == [np.inf, pytest.approx(objective.evaluate(good).value)]


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("base", ["exponential", "rbf"])
def test_axis_slopes_rank_the_inputs_at_a_zero_projection(base, fast):
    model = make_model(*make_data(), rank=1, base=base)
    slopes = objective_of(model, fast).axis_slopes(objective_of(model, False).origin)
    assert set(slopes.argsort()[:2].tolist()) == {0, 2}


def candidate_on(X, y, profile, seed=0):
    S = torch.tensor(np.random.default_rng(seed).standard_normal((2, X.shape[1]))) / 2
    model = make_candidate(range(X.shape[1]), S, profile, False, log_signal=0.2, log_noise=-1.5, mean=0.1)
    return make_sample(X, make_gaussian(y)), model


@pytest.mark.parametrize("name", BASES)
def test_the_fused_derivatives_equal_numpy(name):
    X, y = make_data(30, 3)
    sample, model = candidate_on(X, y, PROFILES.get(name) or KernelProfile(BASES[name]()))
    theta = model.theta

    def unpack(theta):
        return X @ theta[:6].reshape(3, 2), np.exp(theta[6]), np.exp(theta[7]), np.logaddexp(0, theta[9:])

    def loss(theta):
        Z, signal, noise, alpha = unpack(theta)
        return likelihood(name, Z, y, signal, noise, theta[8], *alpha)

    def covariance(theta):
        Z, signal, noise, alpha = unpack(theta)
        return signal * correlation(name, Z, Z, *alpha) + noise * np.eye(30)

    everything = np.arange(len(theta))
    found = sample.objective(model, precise=True).evaluate(model.theta, everything)
    assert found.value == pytest.approx(loss(theta))
    np.testing.assert_allclose(found.gradient, finite_differences(loss, theta), atol=1e-6)
    inverse = np.linalg.inv(covariance(theta))
    V = finite_differences(covariance, theta) @ inverse @ (y - theta[8])
    information = 0.5 * V @ inverse @ V.T
    information[8, 8] = inverse.sum()
    np.testing.assert_allclose(found.curvature, information, atol=1e-5)

    single = sample.objective(model).evaluate(model.theta, everything)
    assert single.value == pytest.approx(found.value, abs=1e-3)
    np.testing.assert_allclose(single.gradient, found.gradient, atol=1e-2)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(n=st.integers(12, 90), n_blocks=st.integers(1, 12), dims=st.integers(1, 4))
def test_a_partition_is_balanced_and_locates_its_own_points(n, n_blocks, dims):
    points = torch.tensor(np.random.default_rng(n).standard_normal((n, dims)))
    tree = partition(points, n_blocks)
    sizes = [len(rows) for rows in tree.blocks]
    assert len(sizes) == n_blocks and sum(sizes) == n and max(sizes) - min(sizes) <= 1
    for k, rows in enumerate(tree.blocks):
        assert (tree.locate(points[rows]) == k).all()


def test_a_models_curvature_is_in_its_raw_parameters():
    X, y = make_data(25, 3)
    objective = objective_of(make_model(X, y, rank=1), fast=True)
    theta, among = random_theta(objective), [0, 2, 3, 5]

    def covariance(theta):
        Z, (noise, _, signal) = X @ theta[:3, None] / np.log(2), np.logaddexp(0, theta[3:])
        return signal * correlation("matern32", Z, Z) + (noise + 1e-4) * np.eye(25)

    inverse = np.linalg.inv(covariance(theta))
    V = (finite_differences(covariance, theta) @ inverse @ (y - theta[4]))[among]
    found = objective.evaluate(theta, np.array(among)).curvature
    np.testing.assert_allclose(found, 0.5 * V @ inverse @ V.T, atol=1e-6)


@pytest.mark.parametrize(("batch", "n"), [(1, 150), (3, 40), (7, 65), (6, 129), (1, 257), (2, 400), (1, 403)])
def test_factors_and_inverses_equal_numpy_and_a_failure_spoils_no_other(batch, n):
    points = np.random.default_rng(0).standard_normal((batch + 1, n, 5))
    matrices = points @ points.transpose(0, 2, 1) + np.eye(n)
    matrices[0, -2, -2] = -1
    cholesky = Cholesky(torch.tensor(matrices))
    assert cholesky.failed.bool().tolist() == [True] + [False] * batch
    np.testing.assert_allclose(cholesky.U.mT.tril()[1:], np.linalg.cholesky(matrices[1:]), atol=1e-11)
    found = cholesky.inverse(torch.full((batch + 1, n, n), torch.nan, dtype=torch.float64))
    np.testing.assert_allclose(found[1:], np.linalg.inv(matrices[1:]), atol=1e-12)


@pytest.mark.parametrize("frozen", ["raw_noise", "raw_constant", "raw_outputscale"])
def test_a_frozen_parameter_keeps_its_value_in_the_fast_form(frozen):
    model = make_model(*make_data(30))
    parameter = next(value for name, value in model.named_parameters() if name.endswith(frozen))
    parameter.requires_grad_(False).fill_(0.7)
    fast, plain = objective_of(model, True), objective_of(model, False)
    assert isinstance(fast, StandardObjective)
    thetas = np.stack([random_theta(fast, seed) for seed in range(2)])
    torch.testing.assert_close(fast.losses(thetas), plain.losses(thetas))
    torch.testing.assert_close(fast.evaluate(thetas[0]).gradient, plain.evaluate(thetas[0]).gradient)
