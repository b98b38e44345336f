"""Times to an event, in Python and on the command."""

import io
import json
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from sklearn.model_selection import cross_val_score

from sparsegp import SparseProjectionRegressor, SparseProjectionSurvival, plots
from sparsegp.cli import main
from sparsegp.stability import stability_selection
from sparsegp.validation import holdout_score
from tests.support import holds_on


def draw(seed, n=200):
    """Age shortens the time and the treatment lengthens it. The site moves only the censoring."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["age", "site", "idle"]).assign(
        treated=np.arange(n) % 2
    )
    time = np.exp(3 - 0.6 * X["age"] + 0.5 * X["treated"] + 0.6 * rng.normal(size=n))
    end = np.exp(3.5 + X["site"] + 0.3 * rng.normal(size=n))
    return X, pd.DataFrame({"event": time < end, "time": np.minimum(time, end)})


@cache
def fit(seed):
    return SparseProjectionSurvival().fit(*draw(seed))


@holds_on(3, of=4)  # Measured: 18 of 20.
def test_an_input_that_only_drives_the_censoring_is_not_selected(seed):
    X, y = draw(seed)
    assert stats.spearmanr(X["site"], y["time"]).pvalue < 1e-4
    assert fit(seed).get_feature_names_out().tolist() == ["age", "treated"]


@holds_on(3, of=5)  # Measured: 17 of 20.
def test_a_linear_case_agrees_with_the_log_normal_maximum_likelihood(seed):
    X, y = draw(seed)
    design, logs = np.c_[np.ones(len(X)), X[["age", "treated"]]], np.log(y["time"])

    def loss(theta):
        law = stats.norm(design @ theta[1:], np.exp(theta[0]))
        return -np.where(y["event"], law.logpdf(logs), law.logsf(logs)).sum()

    theta, gp = optimize.minimize(loss, [0, 3, 0, 0]).x, fit(seed)
    np.testing.assert_allclose(gp.coefficients().loc[["age", "treated"], "estimate"], theta[2:], atol=0.04)
    law, times = stats.lognorm(np.exp(theta[0]), scale=np.exp(design @ theta[1:])[:, None]), [5, 20, 60]
    assert abs(gp.predict_survival_function(X, times) - law.sf(times)).mean() < 0.025


def test_the_predictions_are_of_one_distribution():
    gp, X = fit(10), draw(0)[0][:5]
    times = np.column_stack([*gp.predict_interval(X, 0.8), gp.predict_median_time(X)])
    for i, own in enumerate(times):
        np.testing.assert_allclose(gp.predict_survival_function(X, [0, *own])[i], [1, 0.9, 0.1, 0.5])
    assert (gp.predict(X).argsort() == (-times[:, 2]).argsort()).all()


def test_intervals_of_time_ratios_hold_the_truth():
    X = draw(0)[0]
    found = np.array(
        [fit(seed).time_ratio(X.assign(treated=1), X.assign(treated=0)) for seed in range(10, 15)]
    )
    assert ((found[:, 1] < np.exp(0.5)) & (np.exp(0.5) < found[:, 2])).sum() >= 4
    assert (found[:, 2] / found[:, 1] < 1.7).all()


@holds_on(2, of=3)  # Measured: 19 of 20.
def test_weibull_times_get_their_curves(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, 2))
    time, times = rng.exponential(np.exp(0.5 * X[:, 0])), np.array([0.1, 0.5, 1, 2])
    y = np.rec.fromarrays([time < 3, time.clip(max=3)])
    found = SparseProjectionSurvival().fit(X, y).predict_survival_function(X, times)
    assert abs(found - np.exp(-times / np.exp(0.5 * X[:, :1]))).mean() < 0.035


def test_the_score_is_harrells_c():
    X, y = draw(1, n=40)
    y["time"] = (y["time"] / 10).round()  # With ties.
    X["age"] = X["age"].round()
    rows = list(zip(y["event"], y["time"], fit(10).predict(X).round(9), strict=True))
    pairs = [
        (a[2] > b[2]) + (a[2] == b[2]) / 2
        for a, b in permutations(rows, 2)
        if a[0] and (a[1] < b[1] or (a[1] == b[1] and not b[0]))
    ]
    assert fit(10).score(X, y) == pytest.approx(np.mean(pairs))


def test_every_form_of_y_gives_one_fit_and_survives_a_file(tmp_path):
    X, y = draw(0, n=60)
    expected = SparseProjectionSurvival().fit(X, y)
    gapped = pd.concat(
        [y.astype({"event": "boolean"}), pd.DataFrame({"event": [None, True], "time": [1, None]})]
    )
    for inputs, form in [
        (X, y.to_records(index=False)),
        (X, pl.DataFrame({"died": y["event"].astype(int).to_numpy(), "days": y["time"].to_numpy()})),
        (pd.concat([X, X[:2]]), gapped),
    ]:
        np.testing.assert_allclose(
            SparseProjectionSurvival().fit(inputs, form).predict(X), expected.predict(X)
        )
    expected.save(tmp_path / "m")
    loaded = SparseProjectionSurvival.load(tmp_path / "m")
    assert loaded.summary() == expected.summary() and "Harrell's C" in loaded.summary()
    np.testing.assert_allclose(*(gp.predict_survival_function(X, [9]) for gp in (loaded, expected)))
    with pytest.raises(ValueError, match=r"SparseProjectionSurvival\.load"):
        SparseProjectionRegressor.load(tmp_path / "m")


def test_a_covariate_a_frailty_and_a_time_of_zero():
    (X, y), groups = draw(0, n=120), np.arange(120) // 10
    y["time"] *= np.exp(np.random.default_rng(0).normal(size=12))[groups]
    y.loc[y["time"].idxmin(), "time"] = 0
    gp = SparseProjectionSurvival(adjust=["treated"]).fit(X, y, groups=groups)
    effect = gp.coefficients().loc["treated"]
    assert gp.get_support()[0] and effect["lower"] < 0.5 < effect["upper"] and effect["std"] < 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(time=y["time"] - 10), "not below 0, but row"),
        (lambda y: y.assign(event=y["event"] + 1), "holds [12], [12]"),
        (lambda y: y.assign(event=np.arange(len(y)) % 3), "holds 0, 1, 2"),
        (lambda y: y[["time", "event"]], "first field of y must be True or 1"),
        (lambda y: y.assign(event=False), "no event"),
        (lambda y: y.assign(time=0.0), "events at one time alone"),
        (lambda y: y.assign(time=pd.to_timedelta(y["time"], "D")), "must be a number"),
        (lambda y: y["time"], "two fields"),
        (lambda y: y[1:], "mismatched lengths"),
    ],
)
def test_a_bad_y_is_refused_by_name(change, message):
    X, y = draw(0, n=40)
    with pytest.raises(ValueError, match=message):
        SparseProjectionSurvival().fit(X, change(y))


def test_it_is_validated_and_drawn():
    (X, y), gp = draw(0, n=90), SparseProjectionSurvival()
    score = holdout_score(gp, X, y, random_state=0)
    assert score.concordance == score.estimator.score(X.iloc[score.test_rows], y.iloc[score.test_rows]) > 0.6
    assert (cross_val_score(gp, X, y.to_records(index=False), cv=2) > 0.6).all()
    assert stability_selection(gp, X, y, n_resamples=2, fraction=0.8)["age"] == 1
    X, y = draw(1, n=1500)
    lines = plots.plot_survival(fit(10), X, y, ax=Figure().subplots()).lines
    gaps = [
        np.interp(20, *a.get_data()) - np.interp(20, *b.get_data())
        for a, b in zip(lines[::2], lines[1::2], strict=True)
    ]
    assert len(gaps) == 3 and np.abs(gaps).max() < 0.15


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, **changes):
        X, y = draw(0, n=100)
        X.assign(days=y["time"], status=y["event"].map({True: "dead", False: "alive"})).assign(
            **changes
        ).to_csv("t.csv", index=False)
        return main(command.split()), *capsys.readouterr()

    return run


def test_from_a_table_to_its_report_and_predictions(run, tmp_path):
    output = run("fit t.csv --target days --event status --event-is dead --json --out m --report r.html")[1]
    found = json.loads(output)
    assert "age" in found["selected"] and "status" not in found["probabilities"]
    assert found["likelihood"] == "survival" and found["holdout"]["concordance"] > 0.6
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Survival curves" in page and "Harrell" in page
    assert [run("predict m t.csv --times 10 30 --out p.csv")[0] for _ in range(2)] == [0, 0]
    written, gp, X = pd.read_csv("p.csv"), SparseProjectionSurvival.load("m"), draw(0, n=100)[0]
    assert list(written) == ["risk", "median", "lower", "upper", "p_after_10", "p_after_30", "far"]
    np.testing.assert_allclose(written["median"], gp.predict_median_time(X))
    np.testing.assert_allclose(written.iloc[:, 4:6], gp.predict_survival_function(X, [10, 30]))
    as_numbers = draw(0, n=100)[1]["event"].astype(float)
    assert "Harrell's C" in run("fit t.csv --target days --event status --out n", status=as_numbers)[1]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run("predict n t.csv")[1]))["risk"], written["risk"])


@pytest.mark.parametrize(
    ("flags", "changes", "message"),
    [
        ("", {}, "say with --event-is which"),
        ("--event-is died", {}, "holds no event"),
        ("", {"status": np.arange(100) % 3}, "a column of two values"),
        ("", {"status": 1, "days": np.arange(100) - 1.5}, "is a time below zero"),
        ("--log-target", {"status": 1}, "cannot go with"),
    ],
)
def test_the_command_refuses_a_bad_event(run, flags, changes, message):
    status, _, errors = run(f"fit t.csv --target days --event status {flags}", **changes)
    assert status == 1 and message in errors
