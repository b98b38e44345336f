"""Two inputs that act only together, in detail too fine for the usual start."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.stats import rankdata

from sparsegp import SparseProjectionRegressor
from sparsegp._search.proposals.screening import cell_agreement
from tests.internals import make_gaussian, make_sample


@pytest.mark.parametrize("seed", [0, 1])
def test_a_fine_pair_is_found_beside_a_strong_line(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, size=(400, 8))
    y = X[:, 0] + np.sin(4 * X[:, 1]) * np.sin(4 * X[:, 2]) + 0.2 * rng.standard_normal(400)
    assert SparseProjectionRegressor().fit(X, y).get_support(indices=True).tolist() == [0, 1, 2]


def test_the_score_sums_the_products_within_each_cell():
    rng = np.random.default_rng(0)
    X, residual = rng.standard_normal((100, 4)), rng.uniform(-2, 2, 100)
    X[:, 3] = X[:, 3] > 0
    pairs = list(combinations([0, 2, 3], 2))
    strips, expected = np.floor(5 * (rankdata(X, axis=0) - 0.5) / 100), []
    for pair in pairs:
        together = (strips[:, None, pair] == strips[:, pair]).all(axis=-1)
        products = np.outer(residual, residual)[np.triu(together, 1)]
        expected.append(products.sum() / np.linalg.norm(products))
    sample = make_sample(X, make_gaussian(residual))
    np.testing.assert_allclose(cell_agreement(sample, torch.tensor(residual), pairs), expected)
