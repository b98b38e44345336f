"""The likelihoods whose rows are intervals of u, against quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from sparsegp._data.rows import RowFacts
from sparsegp._data.target import Target
from sparsegp._likelihoods import Ordinal, Proportion, Survival
from sparsegp._likelihoods.tilts import tilt_interval
from sparsegp._model.profiles import PROFILES
from tests.internals import make_candidate, make_sample
from tests.support import correlation

X = np.array([[0.0, 1.0], [1.5, 0.0], [-1.0, -2.0], [0.4, 0.8]])
COVARIANCE = correlation("matern52", X * [0.7, 0.4], X * [0.7, 0.4]) + 0.3 * np.eye(4)


def measure_loss(likelihood):
    S, values = np.diag([0.7, 0.4]), {"log_signal": 0.0, "log_noise": math.log(0.3)}
    sample = make_sample(X, likelihood)
    model = make_candidate((0, 1), S, PROFILES["matern52"], True, likelihood, **values)
    return sample.factorise(model).loss, sample


def integrate_rows(low, high):
    """The log density of the rows whose ends meet, and the log probability of the others given those."""
    known, K = low == high, COVARIANCE
    gain = K[~known][:, known] @ np.linalg.inv(K[known][:, known])
    rest = stats.multivariate_normal(
        gain @ low[known], K[~known][:, ~known] - gain @ K[known][:, ~known], seed=0
    )
    density = stats.multivariate_normal(cov=K[known][:, known]).logpdf(low[known]) if known.any() else 0.0
    return density + np.log(rest.cdf(high[~known].clip(max=12), lower_limit=low[~known].clip(-12)))


@pytest.mark.parametrize("ends", [(-0.5, 0.2), (-math.inf, -9.0), (7.0, 7.5), (1.0, math.inf)])
def test_a_tilt_has_the_moments_of_a_truncated_normal(ends):
    mean, std = 0.3, 0.8
    log_score, slope, precision = map(
        float, tilt_interval(*torch.tensor([*ends, mean, std**2], dtype=torch.float64))
    )
    truncated = stats.truncnorm(*((np.array(ends) - mean) / std), mean, std)
    mass = integrate.quad(stats.norm(mean, std).pdf, *np.clip(ends, -15, 15), epsabs=0)[0]
    assert log_score == pytest.approx(math.log(mass))
    assert mean + std**2 * slope == pytest.approx(truncated.mean())
    assert std**2 - std**4 * precision == pytest.approx(truncated.var(), rel=1e-5)


def test_the_evidence_of_grades():
    (likelihood,) = Ordinal.of(Target.of(torch.tensor([2.0, 7.0, 1.0, 2.0], dtype=torch.float64)))
    cut = stats.norm.ppf(0.75)
    low, high = np.array([[-cut, cut, -np.inf, -cut], [cut, np.inf, -cut, cut]])
    assert measure_loss(likelihood)[0] == pytest.approx(-integrate_rows(low, high), abs=0.02)


@pytest.mark.parametrize("form", range(3))
def test_the_evidence_of_censored_times_is_a_density_of_their_logs(form):
    y, censored = np.array([0.3, 1.4, -1.0, 0.6]), np.array([False, True, False, True])
    likelihood = Survival.of(Target.of(torch.tensor(y), RowFacts(censored=censored)))[form]
    low, above = likelihood.to_latent(torch.tensor(np.array([y, y + 1e-6]))).numpy()
    expected = (
        integrate_rows(low, np.where(censored, np.inf, low)) + np.log((above - low) / 1e-6)[~censored].sum()
    )
    loss, sample = measure_loss(likelihood)
    assert loss + (likelihood.price(sample) - 4 * bool(form)) / 2 == pytest.approx(-expected, abs=0.02)
    np.testing.assert_allclose(likelihood.from_latent(torch.tensor(low)), y)


@pytest.mark.parametrize("form", range(3))
def test_the_evidence_of_proportions_is_their_density(form):
    y = np.array([0.2, 0.9, 0.0, 0.5])
    likelihood = Proportion.of(Target.of(torch.tensor(y)))[form]
    high, above = likelihood.to_latent(torch.tensor(np.array([y.clip(0.1), y + 1e-7]))).numpy()
    slopes = np.where(y > 0, (above - high) / 1e-7, 1 / 0.2)  # The zero's chance is spread up to 0.2.
    expected = integrate_rows(np.where(y > 0, high, -np.inf), high) + np.log(slopes).sum()
    loss, sample = measure_loss(likelihood)
    assert loss + (likelihood.price(sample) - 6.1) / 2 == pytest.approx(-expected, abs=0.02)
