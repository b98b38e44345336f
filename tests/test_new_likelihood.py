"""A likelihood that the product lacks, added in this one file, from its evidence to a saved model."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import special, stats

from sparsegp import SparseProjectionRegressor
from sparsegp._data.target import Target
from sparsegp._likelihoods import LIKELIHOODS
from sparsegp._likelihoods.latent import LatentLikelihood
from sparsegp._likelihoods.predictive import link_moments, quadrature
from sparsegp._likelihoods.tilts import tilt_by_quadrature
from sparsegp._model.profiles import PROFILES
from sparsegp.report import render_report
from tests.internals import make_candidate, make_sample
from tests.support import correlation


class Waits(LatentLikelihood):
    """Exponential waiting times of mean exp(u), as docs/architecture.md adds them."""

    name = "waits"
    noise_bounds = (1e-3, 10.0)

    @classmethod
    def of(cls, target):
        mean = float(target.y[target.kept].mean())
        return [cls(replace(target, values=target.values / mean, scale=mean))]

    def tilt(self, rows, output):
        y = self.target.values[rows]
        return lambda mean, variance, noise: tilt_by_quadrature(
            lambda u: -u - y * (-u).exp(), mean, variance + noise
        )

    def moments(self, mean, std):
        centre, spread = link_moments(torch.exp, mean, std)
        return centre, centre**2 + 2 * spread**2

    def quantile(self, share, mean, std):
        (u, weights), log_y = quadrature(mean, std), mean.clone()
        for power in range(30):
            log_y += 8 * 0.5**power * (share - 1 + (-(log_y[:, None] - u).exp()).exp() @ weights).sign()
        return log_y.exp()

    def draw(self, u, random):
        return u.exp() * u.new_tensor(random.exponential(size=u.shape))


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, Waits.name, Waits)


def test_the_evidence_is_near_that_of_quadrature():
    X, y = np.array([[0.0, 1.0], [1.5, 0.0], [-1.0, -2.0]]), np.array([0.1, 2.2, 0.7])
    likelihood, Z, steps = (
        Waits.of(Target.of(torch.tensor(y)))[0],
        X * [0.7, 0.4],
        np.linspace(-5, 5, 61),
    )
    model = make_candidate(
        (0, 1),
        np.diag([0.7, 0.4]),
        PROFILES["matern52"],
        True,
        likelihood,
        log_signal=0.0,
        log_noise=math.log(0.2),
    )
    u = np.stack(np.meshgrid(steps, steps, steps), axis=-1)
    joint = stats.multivariate_normal([0] * 3, correlation("matern52", Z, Z) + 0.2 * np.eye(3)).logpdf(u)
    exact = special.logsumexp(joint + stats.expon(scale=np.exp(u)).logpdf(y).sum(axis=-1)) + 3 * math.log(
        steps[1] - steps[0]
    )
    assert make_sample(X, likelihood).factorise(model).loss == pytest.approx(-exact, abs=0.02)


def draw_waits(seed):
    """200 training rows, and then 1,000 test rows. Column 2 matters."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, (1200, 4))
    y = rng.exponential(30 * np.exp(X[:, 2]))
    return X[:200], y[:200], X[200:], y[200:]


@cache
def fit_waits(seed):
    return SparseProjectionRegressor(likelihood="waits").fit(*draw_waits(seed)[:2])


def test_the_search_finds_the_input_and_the_intervals_cover():
    supports, covered = [], []
    for seed in range(4):
        gp, (*_, X, y) = fit_waits(seed), draw_waits(seed)
        lower, upper = gp.predict_interval(X, 0.9)
        supports.append(gp.get_support())
        covered.append(np.mean((lower <= y) & (y <= upper)))
    rates = np.mean(supports, axis=0)
    assert rates[2] == 1 and rates[[0, 1, 3]].mean() <= 1 / 6
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


def test_it_is_saved_and_reported(tmp_path):
    gp, (X, y, queries, _) = fit_waits(0), draw_waits(0)
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(loaded.predict(queries, return_std=True), gp.predict(queries, return_std=True))
    assert loaded.likelihood_ == "waits" and loaded.summary() == gp.summary()
    assert "Acts" in render_report(loaded, X, y, target="y")
