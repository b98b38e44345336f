"""Expectation propagation against quadrature, a plain NumPy version and finite differences."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from sparsegp._data.rows import RowFacts
from sparsegp._data.target import Target
from sparsegp._likelihoods import Binary, Bounded, Classes, Counts
from sparsegp._likelihoods.tilts import tilt_by_quadrature, tilt_step
from sparsegp._model.average import Average
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Curves, Trend
from sparsegp._objectives import propagation
from tests.internals import make_candidate, make_sample
from tests.support import correlation, finite_differences

RNG = np.random.default_rng(0)
X = RNG.standard_normal((30, 2))
LATENT = X[:, 0] + 0.5 * RNG.standard_normal(30)
WEIGHTS, GROUPS = RNG.uniform(0.3, 3, 30), np.arange(30) // 3


def observe(kind, y, **facts):
    return kind.of(Target.of(torch.tensor(np.asarray(y, float)), RowFacts(**facts)))[0]


def on_axes(likelihood, **values):
    return make_candidate((0, 1), np.diag([0.7, 0.4]), PROFILES["matern52"], True, likelihood, **values)


@pytest.fixture
def settled(monkeypatch):
    monkeypatch.setattr(propagation, "TOLERANCE", 1e-15)


LIKELIHOODS = {
    "binary": observe(Binary, LATENT > 0),
    "weighted": observe(Binary, LATENT > 0, weights=WEIGHTS),
    "grouped": observe(Binary, LATENT > 0, groups=GROUPS),
    "classes": observe(Classes, np.digitize(LATENT, [-0.5, 0.5]), groups=GROUPS),
    "counts": observe(Counts, RNG.poisson(np.exp(1 + LATENT)), weights=WEIGHTS),
    "bounded": observe(Bounded, LATENT.clip(-0.4, 1), groups=GROUPS),
}
FORMS = {
    "axes": lambda model: model,
    "dense": lambda model: model.to_dense(model.S + 0.2),
    "warps and curves": lambda model: model.with_warps().with_term(Curves(), [1.2, 0.5], 0.3),
    "trend alone": lambda model: model.drop([0, 1]).with_term(Trend((0, 1)), [-1.0]),
}


@pytest.mark.parametrize(("name", "form"), list(product(LIKELIHOODS, FORMS)))
@pytest.mark.parametrize("n_blocks", [2, 4], ids=["one chunk", "two chunks"])
def test_the_gradient_equals_finite_differences(name, form, n_blocks, settled):
    likelihood = LIKELIHOODS[name]
    model = FORMS[form](on_axes(likelihood, log_signal=0.2, mean=0.3, log_noise=-0.5 * (name != "weighted")))
    objective = make_sample(X, likelihood, n_blocks).objective(model, precise=True)
    theta = model.theta
    found = objective.evaluate(theta, np.arange(len(theta)))
    expected = finite_differences(lambda point: objective.losses(point[None])[0], theta, 1e-5)
    # A weight is a power of the probit, whose noise is held at 1.
    is_free = np.arange(len(theta)) != (model.entries.numel() + 1 if name == "weighted" else -1)
    np.testing.assert_allclose(found.gradient[is_free], expected[is_free], atol=1e-6)
    assert np.linalg.eigvalsh(found.curvature).min() > -1e-9


@pytest.mark.parametrize("name", ["binary", "weighted", "counts"])
def test_blocks_of_a_trend_alone_have_the_evidence_of_one_block(name, settled):
    model = FORMS["trend alone"](on_axes(likelihood := LIKELIHOODS[name], log_signal=-12.0, mean=0.3))
    whole, blocks = (make_sample(X, likelihood, n_blocks).evaluate(model) for n_blocks in (1, 4))
    assert blocks.value == pytest.approx(whole.value, abs=1e-3)
    np.testing.assert_allclose(blocks.gradient, whole.gradient, atol=1e-3)
    np.testing.assert_allclose(blocks.curvature, whole.curvature, atol=1e-2)


def test_the_evidence_of_classes_is_near_the_probability_of_an_orthant(settled):
    signs, Z = np.where(LATENT[:7] > 0, 1, -1), X[:7] * [0.7, 0.4]
    K = (3 * correlation("matern52", Z, Z) + np.eye(7)) * np.outer(signs, signs)
    normal = stats.multivariate_normal(np.zeros(7), K, seed=0)
    normal.abseps = 1e-6  # An old SciPy does not take it as an argument.
    exact = normal.cdf(0.4 * signs)
    likelihood = observe(Binary, signs)
    model = on_axes(likelihood, log_signal=math.log(3), mean=0.4)
    assert make_sample(X[:7], likelihood).factorise(model).loss == pytest.approx(-math.log(exact), abs=0.01)


@pytest.mark.parametrize("y", [[30, 55, 18], [0, 9, 3], [400, 90, 150]])
def test_the_evidence_of_counts_is_near_that_of_quadrature(y, settled):
    likelihood, Z, steps = observe(Counts, y), X[:3] * [0.7, 0.4], np.linspace(-5, 4, 111)
    model = on_axes(likelihood, log_signal=math.log(0.5), log_noise=math.log(0.3))
    u = np.stack(np.meshgrid(steps, steps, steps), axis=-1)
    joint = stats.multivariate_normal([0] * 3, 0.5 * correlation("matern52", Z, Z) + 0.3 * np.eye(3)).logpdf(
        u
    )
    joint += stats.poisson(np.exp(likelihood.link[0] + likelihood.link[1] * u)).logpmf(y).sum(axis=-1)
    exact = special.logsumexp(joint) + 3 * math.log(steps[1] - steps[0])
    assert make_sample(X[:3], likelihood).factorise(model).loss == pytest.approx(-exact, abs=0.005)


def test_parallel_sweeps_reach_the_sites_of_the_sequential_algorithm(settled):
    """Algorithm 3.5 of Rasmussen and Williams."""
    signs, Z = np.where(LATENT > 0, 1, -1), X * [0.7, 0.4]
    K = 9 * correlation("matern52", Z, Z)
    precisions, pulls, scores = np.zeros((3, len(X)))
    for i in [*range(len(X))] * 15:
        covariance = np.linalg.solve(np.eye(len(X)) + K * precisions, K)
        variance = 1 / (1 / covariance[i, i] - precisions[i])
        mean = variance * (covariance[i] @ pulls / covariance[i, i] - pulls[i])
        z = signs[i] * mean / math.sqrt(1 + variance)
        scores[i], hazard = stats.norm.logcdf(z), stats.norm.pdf(z) / stats.norm.cdf(z)
        tilted = variance - variance**2 * hazard * (z + hazard) / (1 + variance)
        precisions[i] = 1 / tilted - 1 / variance
        pulls[i] = (mean + signs[i] * variance * hazard / math.sqrt(1 + variance)) / tilted - mean / variance
    likelihood = observe(Binary, signs)
    (factor,) = make_sample(X, likelihood).factorise(on_axes(likelihood, log_signal=math.log(9))).factors
    np.testing.assert_allclose(factor.sites.log_scores.flatten(), scores, atol=1e-4)


@pytest.mark.parametrize(("mean", "variance"), [(0.3, 0.5), (-6.0, 0.2), (4.0, 30.0), (-2.0, 1e-3)])
def test_the_tilts_equal_adaptive_quadrature(mean, variance):
    def moment(power):
        density = stats.norm(mean, std := math.sqrt(variance)).pdf
        ends = mean - 14 * std, mean + 14 * std
        return integrate.quad(
            lambda f: (f - mean) ** power * density(f) * special.ndtr(f), *ends, epsabs=1e-20
        )[0]

    shift, square = moment(1) / moment(0), moment(2) / moment(0)
    expected = [math.log(moment(0)), shift / variance, (1 - (square - shift**2) / variance) / variance]
    arguments = torch.tensor([[mean], [variance]], dtype=torch.float64)
    by_formula = tilt_step(torch.ones(1), arguments[0], arguments[1] + 1)
    np.testing.assert_allclose(torch.cat(by_formula), expected, atol=1e-6)
    np.testing.assert_allclose(
        torch.cat(tilt_by_quadrature(torch.special.log_ndtr, *arguments)), expected, atol=2e-3
    )


@pytest.mark.parametrize("name", ["binary", "classes", "counts"])
@pytest.mark.parametrize("form", ["axes", "warps and curves"])
def test_an_average_of_one_model_with_itself_is_that_model(name, form, settled):
    likelihood = LIKELIHOODS[name]
    sample, model = make_sample(X, likelihood, 4), FORMS[form](on_axes(likelihood, log_signal=0.5, mean=0.2))
    averaged = sample.factorise_average(Average(model, replace(model), 0.3))
    assert averaged.loss == pytest.approx(sample.factorise(model).loss)
    assert averaged.loss == pytest.approx(sample.objective(model, precise=True).losses(model.theta[None])[0])


def test_a_point_that_cannot_be_computed_has_an_infinite_loss():
    model = on_axes(likelihood := LIKELIHOODS["counts"], log_signal=0.0)
    sample, wild = make_sample(X, likelihood), model.with_values(log_signal=900.0)
    assert sample.evaluate(wild).value == math.inf
    assert sample.losses([wild, model]).tolist() == [
        math.inf,
        pytest.approx(sample.evaluate(model).value, abs=0.05),
    ]
