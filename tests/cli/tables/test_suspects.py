import numpy as np
import pandas as pd
import pytest

from sparsegp.cli.tables.suspects import bookkeeping_notes, missing_marker_notes

rng = np.random.default_rng(0)
SPARSE, DENSE = (np.sort(rng.choice(top, 90, replace=False)) + 1 for top in (20_000, 300))


@pytest.mark.parametrize(
    ("name", "values", "is_counter"),
    [
        ("a", [0, 0, *range(13)], True),
        ("a", [*range(500, 520), *range(7), *range(30)], True),
        ("a", [*range(10), *range(14, 25)], True),
        ("a", np.repeat(range(12), 2), True),
        ("RECORD", np.tile(range(8), 5), True),
        ("RECORD", np.repeat(range(12), 4), True),
        ("setting", np.tile(range(8), 5), False),
        ("Year", [*range(2000, 2016), *range(2004, 2016)], False),
        ("rooms", np.repeat(range(12), 4), False),
        ("a", np.random.default_rng(0).integers(0, 3, 50), False),
        ("RowNumber", SPARSE, True),
        ("patient_id", rng.permutation(SPARSE), True),
        ("Sample No.", SPARSE[::-1], True),
        ("a", DENSE, True),
        ("a", DENSE[::-1], True),
        ("price", SPARSE, False),
        ("price index", SPARSE, False),
        ("Reynolds number", SPARSE, False),
        ("length", np.sort(rng.integers(1, 300, 90)), False),
        ("time", DENSE, False),
        ("a", DENSE + 1750, False),
        ("a", range(1980, 2020), False),
        ("Year", range(40), False),
        ("scan rate", range(5, 205, 5), False),
        ("dose", [*range(1, 10), *range(10, 30, 2), *range(30, 101, 5)], False),
        ("dose", np.arange(0, 100, 2.5).round(), False),
        ("setting", rng.permutation(40), False),
    ],
)
def test_counters_are_noted_though_they_restart_or_repeat(name, values, is_counter):
    notes = bookkeeping_notes({name: pd.Series(values, dtype=float)})
    assert ["looks like row numbers" in note for note in notes] == [True] * is_counter


@pytest.mark.parametrize(("noise", "is_counter"), [(0.3, True), (30, False)])
def test_any_rising_serial_is_noted_in_a_table_that_is_sorted_by_its_target(noise, is_counter):
    target = pd.Series(np.linspace(0, 3, 90) + noise * np.random.default_rng(1).normal(size=90))
    assert len(bookkeeping_notes({"ref": pd.Series(SPARSE + 10.0**5)}, target)) == is_counter


LEVELS = rng.normal(420, 15, 80).round(1)
COUNTS = np.repeat(range(14), range(14, 0, -1))
BELL = np.repeat(range(15), [1, 1, 2, 4, 8, 12, 16, 18, 16, 12, 8, 4, 2, 1, 1])


@pytest.mark.parametrize(
    ("others", "value", "count", "is_marker"),
    [
        *((LEVELS, code, 2, True) for code in (-1, -9, -200, -7999, 888, 9998, 10_000, 1e30, 9.96921e36)),
        *((LEVELS, code, 1, True) for code in (-999, 9999, 999.9, -32768, 65535)),
        (LEVELS, -273.15, 12, True),
        (COUNTS, -1, 3, True),
        (BELL, -1, 15, True),
        *((LEVELS, real, 3, False) for real in (88.6, 2750, 3172, -28, 0)),
        (np.repeat(LEVELS[:12], 8), 88.6, 16, False),
        (BELL, -1, 2, False),
        ([*range(1, 10), 10, 20, 50, 100, 200], 1000, 2, False),
    ],
)
def test_a_far_value_is_a_marker_only_if_it_seems_chosen(others, value, count, is_marker):
    notes = missing_marker_notes({"a": pd.Series([*others, *[value] * count], dtype=float)})
    assert [float(note.rpartition("--missing=")[2]) for note in notes] == [value] * is_marker
