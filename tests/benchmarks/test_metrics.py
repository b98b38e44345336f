from itertools import permutations, product

import numpy as np
import pytest
from sklearn.metrics import confusion_matrix

from benchmarks.metrics import false_negative_rate, false_positive_rate, projection_mse


def test_rates_match_a_confusion_matrix():
    selected, support = np.random.default_rng(0).uniform(size=(2, 40)) < [[0.5], [0.3]]
    rates = confusion_matrix(support, selected, normalize="true")
    assert false_negative_rate(selected, support) == pytest.approx(rates[1, 0])
    assert false_positive_rate(selected, support) == pytest.approx(rates[0, 1])


def test_mse_is_the_least_over_row_orders_and_signs():
    rng = np.random.default_rng(0)
    estimate, truth = rng.normal(size=(2, 6)), 7 * rng.normal(size=(3, 6))
    padded = np.vstack([estimate / np.linalg.norm(estimate), np.zeros(6)])
    least = min(
        np.mean((np.diag(signs) @ padded[list(order)] - truth / np.linalg.norm(truth)) ** 2)
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
    )
    assert projection_mse(estimate, truth) == pytest.approx(least)
    assert projection_mse(truth, estimate) == pytest.approx(least)


def test_an_empty_estimate_misses_the_whole_unit_norm():
    assert projection_mse(np.zeros((0, 5)), np.ones((2, 5))) == pytest.approx(1 / 10)
