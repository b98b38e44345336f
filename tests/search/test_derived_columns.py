"""Inputs that follow from one another: totals, the shares of a mixture, and the indicators of a category."""

import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from tests.support import holds_on


def add_total(X, rng):
    X[:, 5] = X[:, :5].sum(axis=1)


def make_shares(X, rng):
    X[:, :6] = 6 * rng.dirichlet(np.ones(6), len(X))


def make_indicators(X, rng):
    X[:, 1:6] = np.eye(5)[rng.integers(5, size=len(X))]


@pytest.mark.parametrize(
    ("derive", "n_more"), [(add_total, 0), (make_shares, 0), (make_indicators, 0), (add_total, 12)]
)
@holds_on(3, of=5)  # Measured: 17 of 20 or more.
def test_a_trend_leaves_out_the_inputs_that_only_sum_to_its_own(derive, n_more, seed):
    rng = np.random.default_rng(seed)
    derive(X := rng.normal(size=(120, 6 + n_more)), rng)
    more = list(range(6, 6 + n_more))
    y = 2 * X[:, 0] + 1.5 * X[:, 1] + X[:, more].sum(axis=1) + 0.3 * rng.normal(size=120)
    assert SparseProjectionRegressor().fit(X, y).get_support(indices=True).tolist() == [0, 1, *more]


@pytest.mark.parametrize(
    "encode",
    [
        lambda cells: np.eye(6)[cells % 6],
        lambda cells: np.eye(25)[cells],
        lambda cells: pd.DataFrame({"row": cells // 5, "column": cells % 5}, dtype="category"),
    ],
)
def test_the_cells_of_categories_are_predicted_by_their_means(encode):
    rng, X = np.random.default_rng(0), encode(np.arange(150) % 25)
    cells = np.unique(np.asarray(X, dtype=float), axis=0, return_inverse=True)[1].ravel()
    y = 2 * rng.normal(size=25)[cells] + 0.2 * rng.normal(size=150)
    means = pd.Series(y).groupby(cells).transform("mean")
    assert np.std(SparseProjectionRegressor().fit(X, y).predict(X) - means) < 0.2
