import json

import numpy as np
import pandas as pd
import pytest

from sparsegp.cli.tables.recipe import Recipe
from sparsegp.cli.tables.table import TEXT, Table
from sparsegp.cli.tables.training import Roles, prepare

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "when": pd.date_range("2024-01-01", periods=24, freq="36h"),
        "id": [f"sample {i}" for i in range(24)],
        "site": ["north", "NA", "east"] * 8,
        "wet": ["yes", "no"] * 12,
        "x": rng.uniform(1, 9, 24).round(2),
        "y": rng.uniform(1, 9, 24).round(2),
    }
)


def as_table(frame, **about):
    return Table(frame.astype(TEXT).fillna("").set_axis(range(2, len(frame) + 2)), **about)


def prepared(frame, target="y", **roles):
    table = as_table(frame)
    return prepare(table, Roles(target, **roles)), "\n".join(table.notes)


def test_each_kind_of_column_is_handled_and_noted():
    data, notes = prepared(FRAME, log_target=True)
    expected = pd.get_dummies(FRAME[["site", "wet", "x"]], prefix_sep="=").drop(columns="wet=no")
    assert set(data.X) == set(expected)
    np.testing.assert_array_equal(data.X[expected.columns], expected.astype(float))
    np.testing.assert_allclose(data.y, np.log(FRAME.y))
    for note in ("'when': it holds dates", "'id': it is text with 24", "encoded column 'site'"):
        assert note in notes


def test_rows_with_missing_cells_are_left_out_and_noted():
    data, notes = prepared(FRAME.assign(x=FRAME.x.mask(FRAME.index < 2), site=FRAME.site.shift(-1)))
    assert list(data.y) == list(FRAME.y[2:-1])
    assert "left out 3 of 24 rows for missing cells (2 in 'x', 1 in 'site'): line 2, 3, 25" in notes


def test_a_marker_is_pointed_out_but_only_the_user_removes_it():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index < 3, -200), rare=FRAME.x.mask(FRAME.index < 20, -200))
    data, notes = prepared(frame)
    assert (data.X.x == -200).sum() == 3
    assert "23 cells in 2 columns, and 83% of 'rare'" in notes
    data, notes = prepared(frame, missing=["-200"])
    assert len(data.y) == 21
    assert "left out column 'rare': 83% of it is missing" in notes
    assert len(prepared(frame, missing=["-200"], include=["rare"])[0].y) == 4


def test_row_numbers_and_serial_dates_are_pointed_out():
    notes = prepared(FRAME.assign(n=range(24), date=45000 + 2 * FRAME.index))[1]
    assert "'n' looks like row numbers" in notes
    assert "'date' looks like dates saved as numbers" in notes


def test_repeats_are_dropped_only_on_request():
    doubled = pd.concat([FRAME, FRAME[:5]])
    assert "kept 5 repeated rows" in prepared(doubled)[1]
    assert list(prepared(doubled, drop_repeats=True)[0].y) == list(FRAME.y)


def test_roles_reach_every_category_of_a_column():
    data, _ = prepared(FRAME.assign(k=[1, 2.0] * 12), drop=["id,WHEN"], exclude=["site"], categorical=["k"])
    assert data.exclude == ["site=NA", "site=east", "site=north"]
    assert "k=2" in data.X


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %H:%M", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y"]
)
def test_dates_are_ordered_as_dates(form):
    shuffled = FRAME.sample(frac=1, random_state=0)
    written = shuffled.when.dt.strftime(form).str.removesuffix(" 00:00")
    data, _ = prepared(shuffled.assign(when=written), order_by="when")
    assert list(data.order.rank()) == list(shuffled.when.rank())


def test_a_doubtful_date_order_needs_a_format():
    frame = FRAME.assign(when=["01/02/2024", "02/01/2024"] * 12)
    with pytest.raises(ValueError, match="day or the month first"):
        prepared(frame, order_by="when")
    assert prepared(frame, order_by="when", date_format="%d/%m/%Y")[0].order.iloc[0].month == 2


@pytest.mark.parametrize(
    ("changes", "roles", "message"),
    [
        ({}, {"target": "sites"}, "did you mean 'site'"),
        ({}, {"target": "site"}, "holds no numbers"),
        ({"aB": 1, "Ab": 2}, {"target": "ab"}, "could mean 'aB', 'Ab'"),
        ({}, {"drop": ["y"]}, "is the target"),
        ({}, {"drop": ["x"], "include": ["x"]}, "both included and left out"),
        ({}, {"include": ["when"]}, "cannot include column 'when'"),
        ({}, {"drop": ["site,wet,x"]}, "no column is left"),
        ({}, {"order_by": "id"}, "not a number or a date"),
        ({"y": 0}, {"log_target": True}, "line 2, column 'y': '0' has no logarithm"),
        ({"x": ["<LOD"] * 20 + ["1", "2", "3", "4"]}, {}, "'<LOD' is not a number"),
        ({"x": [1, None] * 12, "z": [None, 1] * 12}, {}, "every row has a missing cell"),
        ({"wet=yes": 1}, {}, "both a column and a category"),
    ],
)
def test_refusals_name_the_cause(changes, roles, message):
    with pytest.raises(ValueError, match=message):
        prepared(FRAME.assign(**changes), **roles)


class TestRecipe:
    data = prepared(FRAME, missing=["-1"])[0]
    recipe = Recipe.from_json(json.loads(json.dumps(data.recipe.to_json())))

    def apply(self, frame, **about):
        return self.recipe.apply(as_table(frame, **about), self.recipe.inputs)

    def test_it_repeats_the_encoding_in_any_column_order_and_letter_case(self):
        other = FRAME[["x", "wet", "site"]].rename(columns=str.upper).replace("yes", "YES")
        pd.testing.assert_frame_equal(self.apply(other), self.data.X)

    @pytest.mark.parametrize("columns", [list(FRAME), list(FRAME)[:-1]])
    def test_without_a_header_it_goes_by_position(self, columns):
        unnamed = FRAME[columns].set_axis([f"column{i}" for i in range(len(columns))], axis=1)
        pd.testing.assert_frame_equal(self.apply(unnamed, has_header=False), self.data.X)

    def test_markers_and_unseen_categories_are_missing(self):
        row = self.apply(pd.DataFrame({"site": ["south"], "wet": "no", "x": "-1.0"})).iloc[0]
        assert row.dropna().to_dict() == {"wet=yes": 0}

    def test_a_column_is_not_mistaken_for_its_namesake_in_another_case(self):
        recipe = prepared(FRAME.assign(X=FRAME.x * 2))[0].recipe
        with pytest.raises(ValueError, match="needs 'X'"):
            recipe.apply(as_table(FRAME), recipe.inputs)

    def test_booleans_serve_as_numbers(self):
        assert list(self.apply(FRAME.assign(x=FRAME.x > 5)).x) == list(FRAME.x > 5)

    def test_another_unit_is_refused(self):
        recipe = prepared(FRAME.assign(x=FRAME.x.astype(str) + " kg"))[0].recipe
        with pytest.raises(ValueError, match="has 'lb' in its cells, but had 'kg'"):
            recipe.apply(as_table(FRAME.assign(x="3 lb")), recipe.inputs)
