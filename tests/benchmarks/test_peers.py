import numpy as np
import pytest

from benchmarks.peers import fit_botorch, predict_botorch
from benchmarks.vecchia import run_gpboost


@pytest.fixture
def wave():
    rng = np.random.default_rng(0)
    X = rng.uniform(100, 200, size=(150, 2))
    f = 50 + 10 * np.sin(X[:, 0] / 15)
    return X[:120], f[:120] + 2 * rng.normal(size=120), X[120:], f[120:]


def assert_in_the_units_of_y_with_noise(mean, std, truth):
    np.testing.assert_allclose(mean, truth, atol=2.5)
    np.testing.assert_allclose(std, 2, rtol=0.3)


def test_botorch_recovers_a_wave(wave):
    X, y, X_test, truth = wave
    assert_in_the_units_of_y_with_noise(*predict_botorch(fit_botorch(X, y), X_test), truth)


def test_gpboost_recovers_a_wave(wave):
    pytest.importorskip("gpboost")
    mean, std, _ = run_gpboost(*wave[:3], seed=0, threads=1, time_limit=600)
    assert_in_the_units_of_y_with_noise(mean, std, wave[3])


def test_gpboost_is_unfinished_when_it_has_no_time(wave):
    assert run_gpboost(*wave[:3], seed=0, threads=1, time_limit=0) is None
