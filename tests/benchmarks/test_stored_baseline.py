from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.baseline import compare_tables, describe_changes, pair_runs, pair_with_baseline

# Both digests would be read as numbers, unless the reader is told that they are text.
RUNS = pd.DataFrame({"method": "m", "name": ["a", "b", "c"], "variant": 0, "seed": 0}).assign(
    code="00123456", support="12e45678", error=1 / 3, stated=1.0, coverage=0.9, seconds=1.0, yardstick=0.1
)


def test_storing_keeps_digests_and_digits_and_replaces_only_its_own_runs(tmp_path):
    def pair(rows, store):
        return pair_with_baseline(
            SimpleNamespace(name="toy", results=tmp_path, options=SimpleNamespace(store=store)), rows
        )

    assert pair(RUNS, store=False).empty
    pair(RUNS, store=True)
    text = describe_changes(pair(RUNS, store=False))
    assert "in 0 of 3 runs" in text and "error is under 1e-08" in text and "`00123456` in the base" in text
    pair(RUNS[:1].assign(error=0.5), store=True)
    assert pair(RUNS, store=False)["error_before"].tolist() == pytest.approx([0.5, 1 / 3, 1 / 3], rel=1e-8)


def test_another_selection_and_the_largest_change_are_named():
    now = RUNS.assign(support=["12e45678", "other", "12e45678"], error=np.array([1.001, 1, 0.98]) / 3)
    text = describe_changes(pair_runs(RUNS, now))
    assert "in 1 of 3 runs" in text and "select otherwise: `m, b, 0, 0`." in text
    assert "change in error is 0.02 (`m, c, 0, 0`)" in text


def test_an_error_that_is_lost_counts_as_a_change():
    assert "error is inf (`m, b" in describe_changes(
        pair_runs(RUNS, RUNS.assign(error=[1 / 3, np.nan, 1 / 3]))
    )


def test_tables_are_summed_up_and_a_slower_machine_is_no_loss():
    now = RUNS.assign(error=np.array([0.25, 1, 2]) / 3, seconds=3.0, yardstick=0.3)
    totals = compare_tables(pair_runs(RUNS, now))[1]
    assert "1.000× in the median, 0.794× in the geometric mean and 2.000× at worst" in totals
    assert "Time over the baseline's is 1.000×" in totals
