import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsegp.cli.tables.numbers import read_numbers, require_finite
from sparsegp.cli.tables.table import TEXT, RawTable


def values(cells, other=None, missing=(), **about):
    table = RawTable(pd.DataFrame({"x": cells, "other": other or "1"}, dtype=TEXT), **about)
    return require_finite(table, "x", read_numbers(table, "x", missing)).tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1\u00a0234,5", "1'000", "1,234"], [1234.5, 1000, 1.234]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["−1.5", "(2.5)", "3-", "+4", "１２"], [-1.5, -2.5, -3, 4, 12]),
        (["1e-3", "1.5D+02", ".5", "5."], [0.001, 150, 0.5, 5]),
        (["12 kg", "1.5kg", "3"], [12, 1.5, 3]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
        (["50%", "2,5 %"], [0.5, 0.025]),
        (["1", "", "NA", "#DIV/0!", "?"], [1, *[np.nan] * 4]),
    ],
)
def test_spellings(cells, expected):
    np.testing.assert_array_equal(values(cells), expected)


@settings(max_examples=25, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_no_digit_is_lost_in_either_convention(numbers):
    assert values([repr(x) for x in numbers]) == numbers
    assert values([repr(x).replace(".", ",") for x in numbers], decimal=",") == numbers


def test_a_doubtful_mark_follows_the_other_columns_or_the_user():
    assert values(["1,234"], other=["0,5"]) == [1.234]
    assert values(["1,234"], other=["0.5"]) == [1234]
    assert values(["1.234"], other=["0,5"], separator=";") == [1234]
    assert values(["1,234"], other=["0.5"], decimal=",") == [1.234]
    assert values(["1.234"]) == [1.234]


@pytest.mark.parametrize(("cell", "separator"), [("1,234", ","), ("1.234", ";")])
def test_a_doubtful_mark_is_not_guessed(cell, separator):
    with pytest.raises(ValueError, match="--decimal"):
        values([cell], separator=separator)


def test_markers_match_by_value_and_by_text():
    np.testing.assert_array_equal(
        values(["-200", "-200,0", "<lod", "2,5"], missing=["-200", "<LOD"]), [np.nan, np.nan, np.nan, 2.5]
    )


@pytest.mark.parametrize("cell", ["about 3", "1,23,4", "3 kg", "0x10", "1_0", "inf", "1e999"])
def test_a_bad_cell_is_named(cell):
    with pytest.raises(ValueError, match=f"line 2, column 'x': '{cell}' is (not a number|infinite)"):
        values(["1", "2", cell])
