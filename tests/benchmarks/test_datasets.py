import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.feature_selection import mutual_info_regression

from benchmarks.datasets import (
    SCENARIOS,
    WIDE_DESIGNS,
    Scenario,
    real_split,
    scenario_data,
    tall_design,
    wide_design,
)


def test_real_split_keeps_rows_apart_and_shuffles_decoys(tmp_path):
    rows = np.arange(100.0)
    np.savetxt(tmp_path / "concrete.txt", np.c_[rows, rows + 100, -rows])
    whole = real_split("concrete", tmp_path, 0, max_rows=None, n_decoys=3)
    X, y = np.vstack([whole.X, whole.X_test]), np.r_[whole.y, whole.y_test]
    assert (len(whole.y), len(set(y))) == (80, 100)
    np.testing.assert_array_equal(X[:, 0], -y)
    assert whole.decoy.tolist() == [False, False, True, True, True]
    for decoy in X[:, whole.decoy].T:
        np.testing.assert_array_equal(np.sort(decoy % 100), rows)
    assert np.abs(np.corrcoef(X.T)[2:, 1:] - np.eye(5)[2:, 1:]).max() < 0.4
    assert real_split("concrete", tmp_path, 0, max_rows=30).X.shape == (30, 12)


def test_a_split_by_time_tests_on_the_latest_rows(tmp_path):
    days = np.random.default_rng(0).permutation(10)
    frame = pd.DataFrame({"date": pd.to_datetime(days, unit="D"), "Appliances": np.exp(days), "T1": days})
    frame.to_csv(tmp_path / "energydata_complete.zip", index=False)
    data = real_split("appliances", tmp_path, 0, n_decoys=0, by_time=True)
    np.testing.assert_allclose(data.y_test, [8, 9])
    assert data.names == ["T1"]


def test_scenarios_have_their_rank_and_support():
    assert len(set(SCENARIOS)) == 27
    for scenario in SCENARIOS:
        data = scenario_data(scenario, 0, n_rows=5)
        assert (np.linalg.matrix_rank(data.S), data.support.sum()) == scenario[:2]


def test_stresses_have_the_stated_shape():
    correlated = scenario_data(Scenario(1, 3, 0.5), 0, 600, "correlated")
    np.testing.assert_allclose(np.corrcoef(correlated.X.T)[np.triu_indices(10, 1)], 0.9, atol=0.03)
    assert stats.skew(scenario_data(Scenario(1, 3, 0.5), 0, 300, "skewed").y) > 1
    noise = scenario_data(Scenario(1, 3, 100.0), 0, 600, "student_t").y
    assert stats.kstest(noise, stats.t(3, scale=100 / np.sqrt(3)).cdf).pvalue > 0.01


@pytest.mark.parametrize("name", [*WIDE_DESIGNS, "tall"])
def test_the_marked_inputs_are_those_that_inform(name):
    data = tall_design(5000, 0) if name == "tall" else wide_design(name, 0, n_rows=5000, n_inputs=8)
    information = mutual_info_regression(data.X, data.y, n_neighbors=20, random_state=0)
    assert information[data.support].min() > information[data.decoy].max()


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="unknown table 'iris'"):
        real_split("iris", ".", 0)
    with pytest.raises(ValueError, match="unknown design"):
        wide_design("cosines", 0)
    with pytest.raises(ValueError, match="unknown stress"):
        scenario_data(SCENARIOS[0], 0, stress="outliers")
