"""Each right result holds for a model that knows the truth, and fails for one with the fault."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import Dataset
from benchmarks.responses import CORROSION, SIMULATED, draw_response
from benchmarks.right_results import RIGHT_RESULTS


def imitate(data, *, flip=False, bias=0.0, shift=0.0, stated=1.0):
    """A model whose mean is the truth plus ``bias``, and whose intervals hold y unless they are shifted."""
    observed = dict(zip(map(bytes, data.X_test), data.y_test, strict=True))
    error = np.sqrt(np.mean((data.f_test + bias - data.y_test) ** 2))
    return SimpleNamespace(
        get_support=lambda: data.support ^ flip,
        predict=lambda X: data.f_test + bias,
        predict_interval=lambda X, level: [np.array([observed[bytes(x)] for x in X]) + shift] * 2,
        summary=lambda: f"(RMSE): {stated * error:f}",
        rank_=1,
        noise_std_=1.0,
    )


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("plackett_burman", {"flip": True}),
        ("mostly_zero_noise", {"flip": True}),
        ("zero_or_one", {"flip": True}),
        ("small_counts", {"flip": True}),
        ("small_counts", {"shift": -0.5}),
        ("wide_table_error", {"stated": 0.75}),
        ("wide_table_error", {"shift": 1.0}),
        ("jump_in_a_corner", {"flip": True}),
        ("jump_in_a_corner", {"bias": 2.0}),
        ("uneven_noise", {"shift": 1.0}),
        ("morris_runs", {"bias": 0.2}),
    ],
)
def test_a_fault_is_not_the_right_result(name, fault):
    data = draw_response(name, 0)
    assert RIGHT_RESULTS[name].holds(imitate(data, bias=1e-3), data)
    assert not RIGHT_RESULTS[name].holds(imitate(data, **{"bias": 1e-3} | fault), data)


@pytest.mark.parametrize(("at_gap", "is_right"), [(3.2, True), (3.3, False)])
def test_gaps_are_compared_with_the_training_mean(at_gap, is_right):
    X, X_test = pd.DataFrame({"a": [2.0, 4.0]}), pd.DataFrame({"a": [np.nan, 50.0]})
    data = Dataset(X, np.zeros(2), X_test, np.array([2.0, 0.0]), np.zeros(1, bool))
    model = SimpleNamespace(get_support=lambda: [True], predict=lambda X: X["a"].fillna(at_gap))
    assert RIGHT_RESULTS[CORROSION].holds(model, data) == is_right


def test_every_response_has_a_right_result():
    assert set(RIGHT_RESULTS) == {*SIMULATED, CORROSION}
