"""Copies count once, and rows that merely agree all count."""

import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp._data.copies import find_originals
from tests.support import holds_on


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
    kept = y[np.unique(find_originals(X, y))]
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
    assert len(np.unique(find_originals(X, y.round(decimals)))) == len(y)


@pytest.mark.parametrize("seed", range(4))
def test_doses_with_a_rounded_score_keep_every_row(seed):
    dose = np.repeat([0.0, 1, 2, 3], 50)
    y = np.round(2 + dose + 0.22 * np.random.default_rng(seed).standard_normal(200))
    gp = SparseProjectionRegressor().fit(dose[:, None], y)
    mean, std = gp.predict(np.arange(4.0)[:, None], return_std=True)
    assert "copies" not in gp.summary()
    np.testing.assert_allclose(mean, [2, 3, 4, 5], atol=0.1)
    np.testing.assert_allclose(std, np.std(y - dose), rtol=0.2)


@pytest.mark.parametrize(
    ("prices", "inputs"), [([10, 20, 50], 2), ([10, 11, 12, 500], 2), (range(5, 95, 3), 1)]
)
def test_a_price_list_gives_its_prices(prices, inputs):
    rng = np.random.default_rng(0)
    plans = rng.integers(len(prices), size=300)
    X = pd.DataFrame({"plan": [f"plan {i}" for i in plans], "region": rng.choice(["N", "S"], 300)})
    X, y = X.iloc[:, :inputs], np.array(prices, float)[plans]
    gp = SparseProjectionRegressor().fit(X, y)
    assert gp.get_feature_names_out().tolist() == ["plan"]
    np.testing.assert_allclose(gp.predict(X), y, atol=0.05)


@pytest.mark.parametrize(("levels", "times"), [(None, 2), (None, 5), (2, 2), (3, 3)])
def test_a_table_that_was_pasted_in_again_gives_the_fit_of_one(levels, times):
    X, y = table(1, 60)
    X = X if levels is None else (X[:, :4] * levels).astype(int)
    once, pasted = (SparseProjectionRegressor().fit(np.tile(X, (k, 1)), np.tile(y, k)) for k in (1, times))
    np.testing.assert_allclose(pasted.predict(X, return_std=True), once.predict(X, return_std=True))


def test_copies_do_not_cut_a_small_table_into_blocks():
    X, y = table(1, 220)
    assert (
        SparseProjectionRegressor(rank=1).fit(np.tile(X[:, :2], (5, 1)), np.tile(y, 5))._fitted.n_blocks == 1
    )


def test_a_copy_may_differ_in_an_excluded_column():
    X, y = table(1, 60)
    gp = SparseProjectionRegressor(exclude=[6]).fit(np.c_[np.r_[X, X], np.arange(120)], np.r_[y, y])
    assert "60 rows set aside as copies" in gp.summary()


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_rounded_readings_of_many_specimens_are_no_copies(seed):
    X, y = table(seed, 25)
    readings = np.round(3 * y.repeat(8) + 0.3 * np.random.default_rng(seed).standard_normal(200))
    assert (find_originals(X.repeat(8, axis=0), readings) == np.arange(200)).all()
