"""Copies count once, and rows that merely agree all count."""

import numpy as np
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp._data.copies import without_copies


def table(seed, n=200):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 6))
    return X, np.sin(3 * X[:, 0]) + X[:, 1] + 0.3 * rng.standard_normal(n)


def with_copies(X, y):
    """Forty rows come again, rounded, and every row gets a serial number."""
    serial = np.random.default_rng(1).permutation(len(y) + 40)
    return np.c_[np.r_[X, X[:40].round(2)], serial], np.r_[y, y[:40]]


def test_rounded_copies_with_their_own_serial_numbers_count_once():
    X, y = table(0)
    X, y = with_copies(X, y)
    kept = y[without_copies(X, y)[0]]
    assert len(np.unique(kept)) == len(kept) >= 197


def test_they_do_not_hide_the_noise():
    gp = SparseProjectionRegressor().fit(*with_copies(*table(0)))
    assert gp.get_support(indices=True).tolist() == [0, 1]
    assert "rows set aside as copies" in gp.summary()
    assert gp.noise_std_ == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_chance_ties_are_kept(decimals, seed):
    X, y = table(seed)
    assert len(without_copies(X, y.round(decimals))[0]) == len(y)
