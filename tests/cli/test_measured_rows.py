"""Outliers, known noise and far queries on the command."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp.cli import main


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (60, 2)), columns=["dose", "idle"])
    return frame.assign(y=4 + np.sin(2 * frame.dose) + 0.1 * rng.standard_normal(60))


def run(capsys, command):
    status = main(command.split())
    return status, *capsys.readouterr()


def test_an_outlier_is_named_by_its_line_and_a_far_query_is_flagged(frame, capsys):
    frame.loc[20, "y"] *= 10
    frame.to_csv("t.csv", index=False)
    found = json.loads(run(capsys, "fit t.csv --target y --holdout 0 --json --out m --report r.html")[1])
    assert (found["outliers"], found["n_copies"], found["cautions"]) == ([22], 0, [])
    with open("r.html", encoding="utf-8") as report:
        assert "line 22" in report.read()
    assert "gross errors" not in run(capsys, "fit t.csv --target y --holdout 0 --keep-outliers")[1]
    pd.DataFrame({"dose": [0, 9]}).to_csv("new.csv", index=False)
    _, out, err = run(capsys, "predict m new.csv")
    assert pd.read_csv(io.StringIO(out))["far"].tolist() == [0, 1]
    assert "1 row far outside the training data" in err and "warning" not in err


def test_a_tail_counts_unless_the_outliers_are_dropped(frame, capsys):
    frame.assign(y=frame.y + (frame.index < 8) * (5 + frame.index / 4)).to_csv("t.csv", index=False)
    assert "count as its tail: line 2, 3," in run(capsys, "fit t.csv --target y --holdout 0")[1]
    assert "8 rows set aside as gross" in run(capsys, "fit t.csv --target y --holdout 0 --drop-outliers")[1]


def test_copies_are_held_out_together_and_rows_that_agree_by_chance_are_not(frame, capsys):
    def hold_out(table):
        table.to_csv("t.csv", index=False)
        return json.loads(run(capsys, "fit t.csv --target y --json")[1])["holdout"]

    assert hold_out(pd.concat([frame, frame[:30]]))["split"] == "at random, copies together"
    rng = np.random.default_rng(0)
    sex = rng.choice(["f", "m"], 400)
    y = np.where(rng.random(400) < np.where(sex == "f", 0.8, 0.2), "yes", "no")
    assert hold_out(pd.DataFrame({"sex": sex, "y": y}))["auc"] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize(("option", "power"), [("--weights", -2), ("--standard-errors", 1)])
def test_known_noise_reaches_the_fit(frame, capsys, option, power):
    errors = np.where(frame.index % 3, 0.1, 3)
    frame["y"] += (errors > 1) * 3 * np.random.default_rng(1).standard_normal(60)
    frame.assign(known=errors**power).to_csv("t.csv", index=False)
    assert run(capsys, f"fit t.csv --target y {option} known --out m")[0] == 0
    X = frame[["dose", "idle"]]
    expected = SparseProjectionRegressor().fit(X, frame.y, errors**-2).predict(X)
    np.testing.assert_allclose(SparseProjectionRegressor.load("m").predict(X), expected, atol=1e-4)
    frame.assign(known=-errors).to_csv("t.csv", index=False)
    status, _, err = run(capsys, f"fit t.csv --target y {option} known")
    assert status == 1 and "line 2, column 'known'" in err
