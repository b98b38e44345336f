"""A target of classes or counts, on the command and in its report."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from sparsegp import SparseProjectionClassifier, plots
from sparsegp.cli import main


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(0, 10, (90, 2)).round(2), columns=["load", "idle"])
    return frame.assign(y=np.digitize(frame["load"] + 0.7 * rng.standard_normal(90), [3, 7]))


def run(capsys, command):
    status = main(command.split())
    return status, *capsys.readouterr()


@pytest.mark.parametrize(
    ("labels", "flag", "classes"),
    [
        (["no", "yes", "yes"], "", ["no", "yes"]),
        ([False, False, True], "", ["False", "True"]),
        ([10, 2, 1], "--classes", [1, 2, 10]),
        (["None", "=mild", "<b>$evere$"], "", ["<b>$evere$", "=mild", "None"]),
    ],
)
def test_classes_from_a_table_to_its_report_and_predictions(frame, capsys, labels, flag, classes):
    frame["y"] = np.array(labels, dtype=object)[frame["y"]]
    frame.loc[5, "y"] = "NA"
    frame.to_csv("t.csv", index=False)
    found = json.loads(run(capsys, f"fit t.csv --target y --json --out m --report r.html {flag}")[1])
    assert (found["selected"], found["classes"], found["n_rows"]) == (["load"], classes, 89)
    holdout = found["holdout"]
    assert holdout["log_loss"] < holdout["baseline_log_loss"] and holdout["auc"] > 0.9
    assert np.sum(holdout["confusion"]) == holdout["n_rows"] == 18
    with open("r.html", encoding="utf-8") as report:
        page = report.read()
    assert all(
        part in page for part in ("Log loss", "AUC", "Calibration", "Confusion table", "mean probability")
    )
    assert "<b>$" not in page

    written = pd.read_csv(
        io.StringIO(run(capsys, "predict m t.csv")[1]), keep_default_na=False, dtype={"class": str}
    )
    assert list(written) == ["class", *(f"p_{label}" for label in classes), "far"]
    gp = SparseProjectionClassifier.load("m")
    np.testing.assert_allclose(written.iloc[:, 1:-1], gp.predict_proba(frame[["load", "idle"]]))
    assert written["class"].str.lstrip("'").tolist() == list(map(str, gp.predict(frame[["load", "idle"]])))
    assert not written["class"].str.startswith("=").any()


def test_the_findings_of_classes_in_words(frame, capsys):
    frame.assign(y=np.r_[["Low"], np.where(frame["y"][1:], "high", "low")]).to_csv("t.csv", index=False)
    _, out, err = run(capsys, "fit t.csv --target y")
    assert "Log loss" in out and "3 classes" in out and "warning" not in err
    assert "Only one row is of the class 'Low'" in out and "differ only in letter case" in out


def test_a_numeric_target_stays_a_regression_and_may_draw_a_note(frame, capsys):
    frame.assign(y=frame["y"] // 2, n=np.random.default_rng(0).poisson(np.exp(frame["load"] / 3 - 1))).to_csv(
        "t.csv", index=False
    )
    _, out, err = run(capsys, "fit t.csv --target y --drop n --holdout 0")
    assert "looks like a class" in err and "binary likelihood" in out
    _, out, err = run(capsys, "fit t.csv --target n --drop y --holdout 0 --out m")
    assert "looks like a class" not in err and "counts likelihood" in out
    assert pd.read_csv(io.StringIO(run(capsys, "predict m t.csv")[1]))["lower"].min() == 0
    plain = json.loads(
        run(capsys, "fit t.csv --target n --drop y --holdout 0 --likelihood gaussian --json")[1]
    )
    assert plain["likelihood"] == "gaussian" and plain["classes"] is None


@pytest.mark.parametrize(
    ("y", "flags", "message"),
    [
        (["same"] * 90, "", "only one class, 'same'"),
        ([f"id{i}" for i in range(90)], "", "90 different values in 90 rows, too many for classes"),
        (np.linspace(0, 1, 90), "--classes", "too many for classes"),
        (["a", "b"] * 45, "--log-target", "--log-target needs a numeric target"),
        (["a", "b"] * 45, "--likelihood counts", "--likelihood is for a numeric target"),
        (["a", "b"] * 45, "--criterion bic", "cannot be used with classes"),
    ],
)
def test_what_cannot_be_classes_is_refused(frame, capsys, y, flags, message):
    frame.assign(y=y).to_csv("t.csv", index=False)
    status, _, err = run(capsys, f"fit t.csv --target y --header 1 {flags}")
    assert status == 1 and message in err


def test_effects_are_drawn_as_probabilities(frame):
    X = frame[["load"]]
    for y, n_curves in ((frame["y"] > 0, 1), (frame["y"], 3)):
        gp = SparseProjectionClassifier().fit(X, y)
        (ax,) = plots.plot_effects(gp, X, y, ax=Figure().subplots())
        chances = gp.predict_proba(pd.DataFrame({"load": ax.lines[0].get_xdata()}))
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], chances.T[-n_curves:])


def test_the_calibration_plot_shows_each_bins_share():
    chances = np.repeat([0.1, 0.8], 20)
    labels = np.array(["a"] * 15 + ["b"] * 23 + ["a"] * 2)
    ax = plots.plot_calibration(labels, np.c_[1 - chances, chances], ["a", "b"], ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[0.1, 0.25], [0.8, 0.9]])
