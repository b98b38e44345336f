import json

import numpy as np
import pandas as pd
import pytest

from sparsegp.cli.tables.doubts import doubts
from sparsegp.cli.tables.reading import read_table
from sparsegp.cli.tables.recipe import Column, Recipe
from sparsegp.cli.tables.table import TEXT, RawTable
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
    return RawTable(frame.astype(TEXT).fillna("").set_axis(range(2, len(frame) + 2)), **about)


def prepared(frame, target="y", **roles):
    table = as_table(frame)
    return prepare(table, Roles(target, **roles)), "\n".join(table.notes)


def test_each_kind_of_column_is_handled_and_noted():
    data, notes = prepared(FRAME, log_target=True)
    assert data.X.to_dict("list") == FRAME[["when", "site", "wet", "x"]].to_dict("list")
    assert list(data.X.select_dtypes(exclude=["number", "datetime"])) == ["site", "wet"]
    np.testing.assert_allclose(data.y, np.log(FRAME.y))
    for note in (
        "1 column as dates: 'when'",
        "'id': it is text with 24",
        "2 columns as categories: 'site', 'wet'",
    ):
        assert note in notes


def test_only_a_missing_target_costs_a_row():
    gaps = {"x": FRAME.x.mask(FRAME.index < 2), "site": FRAME.site.shift(-1)}
    data, notes = prepared(FRAME.assign(**gaps, y=FRAME.y.mask(FRAME.index == 5)))
    assert list(data.y) == list(FRAME.y.drop(5))
    assert (list(data.X.index[data.X.x.isna()]), list(data.X.index[data.X.site.isna()])) == ([2, 3], [25])
    assert "left out 1 of 24 rows for missing cells (1 in 'y'): line 7" in notes
    assert "kept 2 rows with gaps among the numbers of 'x'" in notes


def test_a_marker_is_pointed_out_but_only_the_user_removes_it():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index < 3, -200), rare=FRAME.x.mask(FRAME.index < 20, -200))
    data, notes = prepared(frame)
    assert (data.X.x == -200).sum() == 3
    assert "23 cells in 2 columns, and 83% of 'rare'" in notes
    data, notes = prepared(frame, missing=["-200"])
    assert (len(data.y), data.X.x.count(), data.X.rare.count()) == (24, 21, 4)
    assert "looks like a marker" not in notes


def test_row_numbers_and_serial_dates_are_pointed_out():
    notes = prepared(FRAME.assign(n=range(24), date=45000 + 2 * FRAME.index))[1]
    assert "'n' looks like row numbers" in notes
    assert "'date' looks like dates saved as numbers" in notes


def test_a_selected_counter_is_the_gravest_doubt_and_routine_notes_are_none():
    table = as_table(FRAME.assign(x=FRAME.x.mask(FRAME.index < 3, -200), m=range(24), n=range(24)))
    prepare(table, Roles("y"))
    counter, marker, idle = doubts(table.notes, selected=["n", "x"])
    assert counter.startswith("'n' was selected, but looks like row numbers")
    assert marker.startswith("-200 looks like a marker")
    assert idle == "Not selected, and probably just row numbers: 'm'."


def test_repeats_are_dropped_only_on_request():
    doubled = pd.concat([FRAME, FRAME[:5]])
    assert "kept 5 repeated rows" in prepared(doubled)[1]
    assert list(prepared(doubled, drop_repeats=True)[0].y) == list(FRAME.y)


def test_roles_name_whole_columns():
    data, _ = prepared(FRAME.assign(k=[1, 2.0] * 12), drop=["id,WHEN"], exclude=["site"], categorical=["k"])
    assert data.exclude == ["site"]
    assert list(data.X.k.cat.categories) == ["1", "2"]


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
        ({}, {"target": "site", "log_target": True}, "--log-target needs a numeric target"),
        ({"aB": 1, "Ab": 2}, {"target": "ab"}, "could mean 'aB', 'Ab'"),
        ({}, {"drop": ["y"]}, "is the target"),
        ({}, {"drop": ["x"], "include": ["x"]}, "both included and left out"),
        ({}, {"include": ["id"]}, "cannot include column 'id'"),
        ({"when": ["01/02/2024", "03/02/2024"] * 12}, {"include": ["when"]}, "day or the month first"),
        ({}, {"drop": ["when,site,wet,x"]}, "no column is left"),
        ({}, {"order_by": "id"}, "not a number or a date"),
        ({"y": 0}, {"log_target": True}, "line 2, column 'y': '0' has no logarithm"),
        ({"x": ["<LOD"] * 20 + ["1", "2", "3", "4"]}, {}, "'<LOD' is not a number"),
        ({"y": [1, None] * 12, "z": [None, 1] * 12}, {"group_by": "z"}, "every row has a missing cell"),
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
        other = FRAME[["x", "wet", "site", "when"]].rename(columns=str.upper)
        pd.testing.assert_frame_equal(self.apply(other), self.data.X)

    @pytest.mark.parametrize("columns", [list(FRAME), list(FRAME)[:-1]])
    def test_without_a_header_it_goes_by_position(self, columns):
        unnamed = FRAME[columns].set_axis([f"column{i}" for i in range(len(columns))], axis=1)
        pd.testing.assert_frame_equal(self.apply(unnamed, has_header=False), self.data.X)

    def test_a_marker_is_missing_and_a_new_level_is_left_to_the_model(self):
        row = self.apply(pd.DataFrame({"site": ["south"], "wet": "no", "x": "-1.0", "when": "NA"})).iloc[0]
        assert row.dropna().to_dict() == {"site": "south", "wet": "no"}

    def test_format_1_has_an_indicator_for_each_category_or_one_for_two(self):
        recipe = Recipe([Column("site", ["a", "b", "c"]), Column("wet", ["no", "yes"])], ["site", "wet"])
        X = recipe.apply(as_table(pd.DataFrame({"site": ["B", "d"], "wet": ["yes", "no"]})), recipe.inputs)
        assert list(X) == ["site=a", "site=b", "site=c", "wet=yes"]
        np.testing.assert_array_equal(X, [[0, 1, 0, 1], [np.nan, np.nan, np.nan, 0]])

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


def test_a_duration_in_a_parquet_file_is_read_as_hours(tmp_path):
    hours = np.r_[np.nan, 0.5, 1.25, np.arange(21) * 3.0]
    FRAME[["y"]].assign(wait=pd.to_timedelta(hours, "h")).to_parquet(tmp_path / "t.parquet")
    data = prepare(table := read_table(str(tmp_path / "t.parquet")), Roles("y"))
    np.testing.assert_array_equal(data.X["wait"], hours)
    assert "without the 'hours'" in "".join(table.notes)
