"""Dates as inputs, in frames and on the command."""

import datetime
import io
import json
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from sparsegp import SparseProjectionRegressor
from sparsegp._data.dates import DateForm, count_days
from sparsegp.cli import main
from sparsegp.plots import plot_effects
from tests.support import holds_on

EFFECTS = {
    "season": lambda t: 2 * np.cos(2 * np.pi * (t.day_of_year - 200) / 365.25),
    "weekday": lambda t: 2.0 * (t.day_of_week >= 5) - (t.day_of_week == 0),
    "time of day": lambda t: 2 * np.sin(np.pi * (t.hour + t.minute / 60) / 24) ** 4,
    "curve": lambda t: (t - pd.Timestamp("2021")).days / 200,
}
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def draw(effect, seed=0, n=100, start="2021"):
    rng = np.random.default_rng(seed)
    times = pd.Timestamp(start) + pd.to_timedelta(rng.integers(0, 3 * 365 * 24 * 60, n), "min")
    X = pd.DataFrame({"when": times, "idle": rng.random(n)})
    return X, np.asarray(EFFECTS[effect](times)) + 0.1 * rng.standard_normal(n)


@cache
def fit(effect):
    return SparseProjectionRegressor().fit(*draw(effect))


@pytest.mark.parametrize("effect", EFFECTS)
@holds_on(2, of=3)  # Measured: 29 or 30 of 30 for each.
def test_a_date_is_one_input_that_acts_by_its_cycle_or_its_trend_in_later_years_too(effect, seed):
    gp, (later, y) = SparseProjectionRegressor().fit(*draw(effect, seed)), draw(effect, start="2022")
    assert gp.get_support().tolist() == [True, False] and effect in gp.importance().at["when", "acts"]
    assert np.sqrt(np.mean((gp.predict(later) - y) ** 2)) < 0.2


def test_a_weekday_begins_at_midnight_whatever_the_sign_of_its_effect():
    days = pd.DataFrame({"when": pd.date_range("1965-01-01", periods=70, freq="101D")})
    for sign in (1, -1):
        y = sign * (days["when"].dt.day_of_week == 6) + 0.02 * np.random.default_rng(0).standard_normal(70)
        queries = pd.DataFrame(
            {"when": pd.to_datetime(["1970-01-03 23:50", "1970-01-04 00:00", "1970-01-05 00:00"])}
        )
        predicted = SparseProjectionRegressor().fit(days, y).predict(queries)
        np.testing.assert_allclose(predicted, [0, sign, 0], atol=0.05)


def test_any_date_past_the_last_is_far():
    gp, (X, _) = fit("season"), draw("season")
    assert not gp.is_far(X).any()
    with pytest.warns(UserWarning, match="1 of 1 rows are far"):
        gp.predict(X[:1].assign(when=X["when"].max() + pd.Timedelta("1D")))


@pytest.mark.parametrize(
    "recode",
    [
        lambda X: X.assign(when=X["when"].astype(str)),
        lambda X: X.assign(when=X["when"].dt.strftime("%d/%m/%Y %H:%M")),
        lambda X: X.assign(when=X["when"].astype(object)),
        lambda X: X.assign(when=X["when"].dt.to_period("min")),
        lambda X: X.assign(when=X["when"].dt.tz_localize("Asia/Tokyo")),
        pl.from_pandas,
    ],
)
def test_every_form_of_a_date_gives_the_same_fit_and_survives_a_file(recode, tmp_path):
    X, y = draw("time of day")
    SparseProjectionRegressor().fit(recode(X), y).save(tmp_path / "model.sgp")
    # By itself, the text of this one could have the month first.
    query = X[:1].assign(when=pd.Timestamp("2022-03-04 05:06"))
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(loaded.predict(recode(query)), fit("time of day").predict(query), atol=1e-6)


def test_a_query_in_another_zone_goes_by_the_fits_clock_and_a_gap_is_a_gap():
    X, y = draw("time of day")
    X["when"] = X["when"].dt.tz_localize("Asia/Tokyo").mask(X.index < 4)
    gp = SparseProjectionRegressor().fit(X, y)
    mean, std = gp.predict(X.assign(when=X["when"].dt.tz_convert("UTC")), return_std=True)
    np.testing.assert_allclose(mean[4:], y[4:], atol=0.4)
    assert std[:4].min() > 3 * std[4:].max()
    with pytest.raises(ValueError, match="column 'when' of X holds dates, but 'soon' is not a date"):
        gp.predict(X[:1].assign(when="soon"))


def test_a_date_that_orders_the_rows_stays_out_unless_it_is_included():
    X, y = draw("season", n=40)
    gp = SparseProjectionRegressor().fit(X, y, order=X["when"])
    assert not gp.get_support()[0] and "Left out 'when', which orders the rows" in gp.summary()
    gp.set_params(include=["when"]).fit(X, y, order=X["when"])
    assert "by its season" in gp.summary() and "Left out" not in gp.summary()


def test_transform_takes_a_frame_with_dates():
    X, y = draw("season", n=40)
    assert SparseProjectionRegressor(exclude=["when"]).fit_transform(X, X["idle"] + y / 99).tolist() == (
        X[["idle"]].to_numpy().tolist()
    )
    np.testing.assert_array_equal(fit("season").transform(X)[:, 0], X["when"])


@pytest.mark.parametrize(
    ("effect", "first_tick"), [("season", "Jan"), ("weekday", "Mon"), ("time of day", "0:00")]
)
def test_the_effect_of_a_cycle_is_drawn_over_one_turn(effect, first_tick):
    (ax,) = plot_effects(fit(effect), *draw(effect), ax=[Figure().subplots()])
    assert ax.get_xticklabels()[0].get_text() == first_tick
    x, y = ax.lines[0].get_data()
    start = pd.Timestamp("2022-01-03" if effect == "weekday" else "2022-01-01")  # A Monday, or New Year.
    np.testing.assert_allclose(y, EFFECTS[effect](start + pd.to_timedelta(x, "D")), atol=0.2)


@pytest.mark.parametrize(
    ("form", "flag"), [("%Y-%m-%d", ""), ("%d.%m.%Y", ""), ("%Y day %j", "--date-format")]
)
def test_the_command_reads_dates_and_reads_new_ones_alike(form, flag, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = draw("season", n=50)
    X.assign(y=y).to_csv("t.csv", index=False, date_format=form)
    assert (
        main(
            [
                *["fit", "t.csv", "--target", "y", "--holdout", "0", "--json", "--out", "m"],
                *[flag, form] * bool(flag),
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["selected"] == ["when"]
    new = pd.DataFrame({"when": pd.to_datetime(["2022-07-01", "2025-01-07"]), "idle": 0.5})
    new.to_csv("new.csv", index=False, date_format=form)
    assert main(["predict", "m", "new.csv"]) == 0
    written = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(written["mean"], EFFECTS["season"](new["when"].dt), atol=0.2)
    assert written["far"].tolist() == [0, 1]


def count(cells, form=None):
    return count_days(pd.Series(cells), form or DateForm())


@pytest.mark.parametrize(
    "form",
    [
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%y %H:%M",
        "%d-%b-%y %I:%M%p",
        "%d %B %Y, %H:%M:%S",
        "%b %d, %Y %H:%M",
        "%Y/%m/%d %H.%M.%S",
        "%Y-%m-%dT%H:%M:%S.%f",
    ],
)
def test_text_gives_the_times_that_were_written_whichever_comes_first(form):
    times = pd.Series(pd.date_range("1966-01-13", "1972", freq="331h"))
    expected, learned = count(times)[0], count(times.dt.strftime(form))[1]
    np.testing.assert_array_equal(count(times.dt.strftime(form))[0], expected)
    for i in range(8):
        assert count(times[i : i + 1].dt.strftime(form), learned)[0] == expected[i]


def test_times_of_day_may_pass_24_hours_and_have_fractions():
    cells = ["0:00", "12:30 AM", "1:30 PM", "24:00", "26:00", "120:15", datetime.time(1, 0, 0, 360000)]
    days = count(cells)[0]
    np.testing.assert_allclose(24 * (days - days[0]), [0, 0.5, 13.5, 24, 26, 120.25, 1.0001])
    assert count([datetime.date(9999, 12, 31)])[0] == np.datetime64("9999-12-31").astype(int)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["03/04/2024"], "'03/04/2024' may have the day or the month first"),
        (["13/01/2024", "01/14/2024", "01/15/2024"], "'13/01/2024' is not a date"),
        (["1:00 PM", "13:00 PM"], "'13:00 PM' is not a date"),
        (["2024-02-30"], "'2024-02-30' is not a date"),
    ],
)
def test_a_date_in_doubt_is_refused_by_name(cells, cause):
    with pytest.raises(ValueError, match=cause):
        count(cells)


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Australia/Adelaide", "Asia/Kolkata"])
def test_an_instant_is_the_same_as_text_as_a_type_and_in_any_zone(zone):
    times = pd.Series(pd.date_range("2024-01-01", "2025", freq="41h", tz=zone))
    utc = times.dt.tz_convert("UTC")
    forms = [times, times.astype(str), utc, utc.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), [*times[:9], *utc[9:]]]
    for fitted in forms[:2]:
        for cells in forms:
            np.testing.assert_array_equal(
                count(cells, count(fitted)[1])[0], count(times.dt.tz_localize(None))[0]
            )
    naive = count(times.dt.tz_localize(None))
    for cells in forms[:2]:  # A fit without a zone knows only clocks.
        np.testing.assert_array_equal(count(cells, naive[1])[0], naive[0])


def test_the_command_and_python_agree_on_a_parquet_file_with_a_zone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = draw("time of day")
    X["when"] = X["when"].dt.tz_localize("Europe/Berlin", ambiguous=True, nonexistent="shift_forward")
    X.assign(y=y).to_parquet("t.parquet")
    X.assign(when=X["when"].dt.tz_convert("Asia/Tokyo")).to_csv("new.csv", index=False)
    assert main(["fit", "t.parquet", "--target", "y", "--holdout", "0", "--out", "m"]) == 0
    assert main(["predict", "m", "new.csv", "--out", "p.csv"]) == 0
    expected = SparseProjectionRegressor().fit(X, y).predict(X)
    np.testing.assert_allclose(SparseProjectionRegressor.load("m").predict(X), expected, atol=1e-6)
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], expected, atol=1e-6)


def test_a_date_still_orders_the_rows_where_the_clocks_go_back():
    X, y = draw("season", n=40)
    X["when"] = pd.date_range("2024-10-26 20:00", periods=40, freq="20min", tz="Europe/Berlin")
    assert "Left out 'when'" in SparseProjectionRegressor().fit(X, y, order=X["when"]).summary()
    assert "Left out" not in SparseProjectionRegressor().fit(X, y, order=np.arange(40) ^ 1).summary()
