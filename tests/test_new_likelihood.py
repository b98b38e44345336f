"""A likelihood that the product lacks, added in this one file, from its evidence to a saved model."""

import math
from functools import cache
from itertools import product

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import PoissonRegressor

from sparsegp import SparseProjectionRegressor
from sparsegp._data.rows import RowFacts
from sparsegp._likelihoods import LIKELIHOODS
from sparsegp._likelihoods.laplace import LaplaceLikelihood
from sparsegp._model.parameters import Block, Normal
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Curves, Trend
from sparsegp.report import render_report
from tests.internals import make_candidate, make_sample
from tests.support import correlation, finite_differences


class NegativeBinomial(LaplaceLikelihood):
    """Counts of mean μ = exp(f) and variance μ + μ² / size, as docs/architecture.md adds them."""

    name = "negative binomial"
    own_blocks = (Block("log_size", [(-3.0, 8.0)], start=2.0, prior=Normal(2.0, 4.0)),)

    def log_density(self, y, f, parameters):
        log_size = parameters["log_size"]
        return torch.distributions.NegativeBinomial(
            log_size.exp(), logits=f - log_size, validate_args=False
        ).log_prob(y)

    def conditional_moments(self, f, parameters):
        return f.exp(), f.exp() + (2 * f - parameters["log_size"]).exp()

    def distribution(self, f, parameters):
        size = float(parameters["log_size"].exp())
        return stats.nbinom(size, size / (size + np.exp(f)))


class Bernoulli(LaplaceLikelihood):
    """It has no parameters of its own, and scikit-learn has the same model."""

    name = "bernoulli"

    def log_density(self, y, f, parameters):
        return y * f - torch.logaddexp(f, torch.zeros_like(f))

    def conditional_moments(self, f, parameters):
        return f.sigmoid(), f.sigmoid() * (-f).sigmoid()

    def distribution(self, f, parameters):
        return stats.bernoulli(special.expit(f))


class CountRegressor(SparseProjectionRegressor):
    _likelihood = NegativeBinomial.name


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, NegativeBinomial.name, NegativeBinomial)


def observed(kind, y, weights=None):
    options = {"has_gaps": False, "robust": False, "distributed": False}
    return kind.of(np.asarray(y, float), RowFacts(weights), torch.device("cpu"), **options)


def on_axes(likelihood, **values):
    return make_candidate((0, 1), np.diag([0.7, 0.4]), PROFILES["matern52"], True, likelihood, **values)


@pytest.mark.parametrize("y", [[30, 55, 18], [0, 9, 3], [400, 90, 150]])
def test_the_evidence_is_near_that_of_quadrature(y):
    X, mean, size = np.array([[0.0, 1.0], [1.5, 0.0], [-1.0, -2.0]]), math.log(np.mean(y)), 40.0
    likelihood = observed(NegativeBinomial, y)
    model = on_axes(likelihood, log_signal=math.log(0.5), mean=mean, log_size=math.log(size))
    steps, Z = np.linspace(-3.5, 3.5, 101), X * [0.7, 0.4]
    f = mean + np.stack(np.meshgrid(steps, steps, steps), axis=-1)
    joint = stats.multivariate_normal([mean] * 3, 0.5 * correlation("matern52", Z, Z)).logpdf(f)
    joint += stats.nbinom(size, size / (size + np.exp(f))).logpmf(y).sum(axis=-1)
    exact = special.logsumexp(joint) + 3 * math.log(steps[1] - steps[0])
    sample, prior = make_sample(X, likelihood), (math.log(size) - 2) ** 2 / 8
    # What is left is the error of Laplace's approximation itself.
    assert sample.factorise(model).loss == pytest.approx(prior - exact, abs=0.02)
    assert float(sample.losses([model])) == pytest.approx(sample.factorise(model).loss, abs=1e-9)


def test_the_evidence_and_its_gradient_equal_scikit_learns():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 2))
    y = X[:, 0] + 0.5 * rng.standard_normal(40) > 0
    peer = GaussianProcessClassifier(3.0 * Matern([1 / 0.7, 1 / 0.4], nu=2.5), optimizer=None).fit(X, y)
    value, (by_signal, *by_log_lengths) = peer.log_marginal_likelihood(peer.kernel_.theta, eval_gradient=True)
    likelihood = observed(Bernoulli, y)
    model = on_axes(likelihood, log_signal=math.log(3.0))
    found = make_sample(X, likelihood).evaluate(model)
    assert found.value == pytest.approx(-value)
    np.testing.assert_allclose(
        found.gradient[:3], [*np.divide(by_log_lengths, [0.7, 0.4]), -by_signal], rtol=1e-4
    )


FORMS = {
    "axes": lambda model: model,
    "dense": lambda model: model.to_dense(model.S + 0.2),
    "warps and curves": lambda model: model.with_warps().with_term(Curves(), [1.2, 0.5], 0.3),
    "trend alone": lambda model: model.drop([0, 1]).with_term(Trend((0, 1)), [-1.0]),
}


@pytest.mark.parametrize(("form", "n_blocks"), list(product(FORMS, [1, 3])))
def test_the_gradient_equals_finite_differences(form, n_blocks):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((25, 2))
    likelihood = observed(NegativeBinomial, rng.poisson(np.exp(1 + X[:, 0])), rng.uniform(0.3, 2, 25))
    model = FORMS[form](on_axes(likelihood, log_signal=0.2, mean=0.6, log_size=1.3))
    sample = make_sample(X, likelihood, n_blocks)
    objective, found = sample.objective(model), sample.evaluate(model)
    expected = finite_differences(lambda theta: objective.losses(theta[None])[0], model.theta.numpy(), 1e-5)
    np.testing.assert_allclose(found.gradient, expected, atol=1e-6)
    assert np.linalg.eigvalsh(found.curvature).min() > -1e-9


def test_a_mode_that_cannot_be_found_is_an_infinite_loss():
    likelihood = observed(NegativeBinomial, [3, 0, 8])
    model, sample = on_axes(likelihood, log_signal=0.0), make_sample(np.eye(3), likelihood)
    wild = model.with_values(log_signal=900.0)
    assert sample.evaluate(wild).value == math.inf
    assert sample.losses([wild, model]).tolist() == [math.inf, pytest.approx(sample.evaluate(model).value)]


def counts(seed, n=100):
    """Training rows, and then 1,000 test rows with their true means. Columns 0 and 2 matter."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, (n + 1000, 5))
    mean = np.exp(0.8 + np.sin(2 * X[:, 0]) + 0.8 * X[:, 2])
    y = rng.negative_binomial(8, 8 / (8 + mean))
    return X[:n], y[:n], X[n:], y[n:], mean[n:]


@cache
def fitted(seed):
    return CountRegressor().fit(*counts(seed)[:2])


def test_the_search_finds_the_inputs_and_the_intervals_cover():
    supports, errors, covered = [], [], []
    for seed in range(5):
        gp, (known, seen, X, y, mean) = fitted(seed), counts(seed)
        lower, upper = gp.predict_interval(X, 0.9)
        assert (lower >= 0).all() and (upper == upper.round()).all()
        told = PoissonRegressor(alpha=0).fit(known[:, [0, 2]], seen).predict(X[:, [0, 2]])
        supports.append(gp.get_support())
        errors.append(np.std(gp.predict(X) - mean) / np.std(told - mean))
        covered.append(np.mean((lower <= y) & (y <= upper)))
    rates = np.mean(supports, axis=0)
    # On so few rows and inputs, the rule keeps about one idle input in six.
    assert rates[[0, 2]].tolist() == [1, 1] and rates[[1, 3, 4]].mean() <= 1 / 3
    assert np.median(errors) < 0.8  # Against a Poisson regression that is told the inputs.
    assert 0.9 <= np.mean(covered) <= 0.98  # Whole numbers cover more than they are asked to.


def test_counts_that_ignore_the_inputs_seldom_select_any():
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        X, y = rng.standard_normal((50, 3)), rng.poisson(0.7, 50)
        found.append((gp := CountRegressor().fit(X, y)).rank_)
        if not gp.rank_:
            np.testing.assert_allclose(gp.predict(X), y.mean(), rtol=0.1)
    assert np.count_nonzero(found) <= 1


def test_all_predictions_are_of_one_distribution():
    gp, X = fitted(0), counts(0)[2][:6]
    X[1] = X[0]
    (mean, std), cov, draws = (
        gp.predict(X, return_std=True),
        gp.predict(X, return_cov=True)[1],
        gp.sample_y(X, 40_000),
    )
    np.testing.assert_allclose(np.diag(cov), std**2)
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.03)
    np.testing.assert_allclose((np.cov(draws) - cov) / np.outer(std, std), 0, atol=0.06)
    np.testing.assert_allclose(gp.predict_interval(X, 0.8), np.quantile(draws, [0.1, 0.9], axis=1), atol=1)
    slopes = finite_differences(lambda x: gp.predict(x[None])[0], X[0])
    np.testing.assert_allclose(gp.predict_gradient(X)[0], slopes, atol=1e-5)


def test_predictions_condition_on_the_mode():
    solution = fitted(0)._solution
    f = solution.latent_moments(solution.X, "exact", with_variance=False)[0].numpy()
    y, size = counts(0)[1], float(solution.model.parameters["log_size"].exp())
    embedding = solution.embedding
    K = embedding.process.among(embedding.points(solution.X)).numpy()
    slope = size * (y - np.exp(f)) / (size + np.exp(f))
    np.testing.assert_allclose(f, float(solution.model.parameters["mean"]) + K @ slope, atol=1e-4)


def test_it_is_saved_and_reported(tmp_path):
    gp, (X, y, queries, *_) = fitted(0), counts(0)
    gp.save(tmp_path / "model.sgp")
    loaded = CountRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(loaded.predict(queries, return_std=True), gp.predict(queries, return_std=True))
    assert loaded.summary() == gp.summary()
    assert (loaded.importance()["importance"].dropna() > 5).all()
    assert "Acts" in render_report(loaded, X, y, target="y")


def test_it_works_in_blocks():
    X, y, queries, _, mean = counts(0, n=300)
    gp = CountRegressor(n_blocks=4, kernel="rbf", include=[0, 2], exclude=[1, 3, 4]).fit(X, y)
    for predictor in ("exact", "neighbours", "patchwork"):
        assert (
            np.std(gp.set_params(predictor=predictor).predict(queries[:200]) - mean[:200]) < 0.3 * mean.std()
        )


@pytest.mark.parametrize("name", ["groups", "order"])
def test_shared_errors_are_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name} cannot be used with the negative binomial likelihood"):
        CountRegressor().fit(*counts(0)[:2], **{name: np.arange(100) // 2})


def test_a_y_of_one_value_is_refused():
    with pytest.raises(ValueError, match="y is 0 in every row"):
        CountRegressor().fit(counts(0)[0], np.zeros(100))
