import numpy as np
import pandas as pd
import pytest

from sparsegp.cli.tables.suspects import bookkeeping_notes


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
    ],
)
def test_counters_are_noted_though_they_restart_or_repeat(name, values, is_counter):
    notes = bookkeeping_notes({name: pd.Series(values, dtype=float)})
    assert ["looks like row numbers" in note for note in notes] == [True] * is_counter
