"""Dates as inputs, in frames and on the command."""

import io
import json
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from sparsegp import SparseProjectionRegressor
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
