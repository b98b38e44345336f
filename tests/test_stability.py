import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp.stability import stability_selection

NAMES = ["faint", "weak", "fair", "strong", "noise"]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((80, 5)), columns=NAMES)
    return X, 2 * np.tanh(X["strong"]) + X[NAMES[:3]] @ [0.1, 0.15, 0.2] + 0.3 * rng.standard_normal(80)


def quick(**options):
    return SparseProjectionRegressor(kernel="rbf", max_rank=1, **options)


def test_frequencies_find_the_signal_and_do_not_depend_on_n_jobs(table, tmp_path):
    gp = quick(checkpoint=tmp_path / "fit.checkpoint")
    serial, parallel = (
        stability_selection(gp, *table, n_resamples=6, n_jobs=n_jobs, random_state=0) for n_jobs in (1, 2)
    )
    pd.testing.assert_series_equal(serial, parallel)
    assert list(serial.index) == NAMES
    assert serial["strong"] == 1 and serial["noise"] < 0.5
    assert serial.between(0, 1, inclusive="neither").any()  # Otherwise any subsamples would agree.
    assert not hasattr(gp, "projection_") and list(tmp_path.iterdir()) == []


def test_subsamples_differ_and_hold_whole_groups(table):
    seen = []

    class Recorder(SparseProjectionRegressor):
        def fit(self, X, y):
            seen.append(X.index)
            np.testing.assert_array_equal(y, table[1][X.index])
            return super().fit(X, y)

    groups = np.array(list("abcdefghij") * 8)
    gp = Recorder(kernel="rbf", max_rank=1)
    stability_selection(gp, *table, n_resamples=3, fraction=0.3, groups=groups, random_state=0)
    assert len({tuple(rows) for rows in seen}) == 3
    assert all(rows.is_unique and len(rows) == 24 and len(set(groups[rows])) == 3 for rows in seen)


def test_an_interrupted_fit_stops_the_run(table):
    class Interrupted(SparseProjectionRegressor):
        def fit(self, X, y):
            self.interrupted_ = True
            return self

    with pytest.raises(KeyboardInterrupt):
        stability_selection(Interrupted(), *table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_resamples": 0}, "n_resamples"),
        ({"n_resamples": 2.5}, "n_resamples"),
        ({"fraction": 1}, "fraction"),
        ({"fraction": 0.0125}, "subsample of 1 of the 80 rows"),
        ({"groups": [1] * 80}, "groups has the same value"),
        ({"groups": [1, 2]}, "each of the 80 rows"),
        ({"y": np.ones(5)}, "80 rows and y has 5"),
        ({"estimator": quick(distributed=True)}, "distributed"),
    ],
)
def test_bad_arguments_are_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        stability_selection(**{"estimator": quick(), "X": table[0], "y": table[1], **options})


def test_an_infinity_is_found_even_if_no_subsample_draws_it(table):
    X, y = table
    X.loc[79, "noise"] = np.inf
    with pytest.raises(ValueError, match="noise"):
        stability_selection(quick(), X, y, n_resamples=1, fraction=0.1, random_state=0)
