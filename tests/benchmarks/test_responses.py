from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.responses import CORROSION, SIMULATED, draw_response, measure_symptom, split_corrosion


@pytest.mark.parametrize("name", SIMULATED)
def test_a_response_repeats_and_its_truth_is_the_mean_of_y(name):
    data = draw_response(name, 3)
    np.testing.assert_array_equal(data.y, draw_response(name, 3).y)
    assert not np.array_equal(data.y, draw_response(name, 4).y)
    errors = data.y_test - data.f_test
    assert abs(errors.mean()) <= 4 * errors.std() / len(errors) ** 0.5


def test_the_screening_design_is_saturated_and_orthogonal():
    X = np.c_[np.ones(12), draw_response("plackett_burman", 0).X]
    np.testing.assert_array_equal(X.T @ X, 12 * np.eye(12))


def test_a_morris_path_moves_each_input_once():
    steps = np.diff(draw_response("morris_runs", 0).X.reshape(10, 12, 11), axis=1)
    assert ((steps != 0).sum(axis=1) == 1).all() and ((steps != 0).sum(axis=2) == 1).all()
    np.testing.assert_allclose(np.abs(steps[steps != 0]), 2 / 3)


def test_even_intervals_fail_where_the_noise_is_largest():
    data = draw_response("uneven_noise", 0)
    half = np.quantile(np.abs(data.y_test - data.f_test), 0.95)
    truth = dict(zip(data.X_test[:, 0], data.f_test, strict=True))
    model = SimpleNamespace(
        predict_interval=lambda X, level: np.array([truth[x] for x in X[:, 0]]) + np.array([[-half], [half]])
    )
    assert 0.75 <= measure_symptom("uneven_noise", model, data) < 0.82  # Nearly all the misses are there.


def test_the_corrosion_table_keeps_its_gaps_and_loses_its_row_numbers(tmp_path):
    (tmp_path / "as-published").mkdir()
    rows = np.arange(1.0, 31)
    table = pd.DataFrame({"序号": rows, "站": "北京", "rain": np.where(rows % 2, rows, np.nan), "loss": rows})
    table.to_csv(tmp_path / "as-published" / "corrosion.csv", index=False)
    data = split_corrosion(tmp_path, 0)
    assert (data.names, len(data.y_test), sorted([*data.y, *data.y_test])) == (["站", "rain"], 10, list(rows))
    model = SimpleNamespace(
        get_support=lambda: np.array([False, True]), predict=lambda X: X.index * (1 + X["rain"].isna())
    )
    assert measure_symptom(CORROSION, model, data) == 2
