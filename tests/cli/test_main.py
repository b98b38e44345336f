"""The command from end to end, with the real estimator on a small table."""

import contextlib
import io
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sparsegp import SparseProjectionRegressor
from sparsegp.cli import main

QUICK = ["--kernel", "rbf", "--max-rank", "1"]

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-01", periods=60)[::-1],
        "batch": np.arange(60) // 6,
        "site": rng.choice(["north", "south"], 60),
        "dose": rng.uniform(0, 2, 60),
        "noise": rng.normal(size=60),
    }
)
FRAME["Yield"] = np.exp(np.sin(2 * FRAME.dose + (FRAME.site == "south")) + 0.03 * rng.normal(size=60))


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def predictions(result):
    assert result.status == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def test_the_selection_can_be_lenient_and_the_findings_say_how_inputs_act(tmp_path):
    FRAME.to_csv(tmp_path / "table.csv", index=False)
    options = [
        "--target",
        "yield",
        "--holdout",
        "0",
        "--selection",
        "lenient",
        "--out",
        tmp_path / "model.sgp",
    ]
    found = json.loads(run("fit", tmp_path / "table.csv", *options, "--json").out)
    model = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    assert model.selection == "lenient"
    assert [entry["doubtful"] for entry in found["inputs"]] == model.importance()["doubtful"].tolist()
    assert all(bool(entry["acts"]) == entry["selected"] for entry in found["inputs"])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    table, model, report = folder / "table.csv", folder / "model.sgp", folder / "report.html"
    FRAME.to_csv(table, index=False, sep=";", decimal=",")
    options = ["--log-target", "--missing", "-200", "--json", "--out", model, "--report", report]
    result = run("fit", table, "--target", "yield", *options, *QUICK)
    assert result.status == 0, result.err
    return SimpleNamespace(
        table=table, model=model, report=report, found=json.loads(result.out), err=result.err
    )


@pytest.fixture
def fits(monkeypatch):
    """Records each fit's rows, and lets a test act after the n-th through ``after``."""
    record = SimpleNamespace(rows=[], facts=[], after={})
    real_fit = SparseProjectionRegressor.fit

    def fit(self, X, y, sample_weight=None, groups=None, order=None):
        record.rows.append(set(X.index - 2))
        record.facts.append({"sample_weight": sample_weight, "groups": groups, "order": order})
        real_fit(self, X, y, sample_weight, groups, order)
        record.after.get(len(record.rows), lambda model: None)(self)
        return self

    monkeypatch.setattr(SparseProjectionRegressor, "fit", fit)
    return record


def test_fit_finds_the_true_columns(fitted):
    found = fitted.found
    assert (found["selected"], found["rank"], found["n_rows"]) == (["site", "dose"], 1, 60)
    assert found["holdout"]["n_rows"] == 12
    assert found["holdout"]["mse"] < found["holdout"]["baseline_mse"] / 20
    assert [entry["name"] for entry in found["inputs"]] == ["day", "batch", "site", "dose", "noise"]
    page = fitted.report.read_text(encoding="utf-8")
    assert "Selected: 2 of 5 inputs" in page and "position of its level" in page
    assert f"against {found['holdout']['baseline_mse'] ** 0.5:.3g} for predicting the mean" in page
    assert any("'day'" in note for note in found["notes"])
    assert all(note in fitted.err for note in found["notes"])


def test_the_text_starts_with_the_inputs_and_their_score(fitted):
    result = run("fit", fitted.table, "--target", "last", "--log-target", *QUICK)
    lines = result.out.splitlines()
    holdout = fitted.found["holdout"]
    assert lines[1] == "Selected 2 of 5 inputs: dose, site"
    assert lines[4].startswith(f"  Error (RMSE) {holdout['mse'] ** 0.5:.3g}, against")
    for expected in (
        "rank 1, rbf kernel",
        *fitted.found["formulas"],
        f"{holdout['mse']:.4g}",
        f"{holdout['nlpd']:.4g}",
    ):
        assert expected in result.out


@pytest.mark.parametrize(
    ("options", "held_out"),
    [(["--order-by", "day"], range(12)), (["--file-order", "--holdout", "0.1"], range(54, 60))],
)
def test_scoring_by_time(fitted, fits, options, held_out):
    assert (
        run("fit", fitted.table, "--target", "yield", "--drop", "site,noise,batch", *options, *QUICK).status
        == 0
    )
    assert fits.rows == [set(range(60)) - set(held_out), set(range(60))]
    assert [len(facts["order"]) for facts in fits.facts] == [60 - len(held_out), 60]


def test_scoring_by_group(fitted, fits):
    result = run("fit", fitted.table, "--target", "yield", "--group-by", "batch", "--json", *QUICK)
    assert list(FRAME.batch[list(fits.rows[0])].value_counts()) == [6] * 8
    assert [len(set(facts["groups"])) for facts in fits.facts] == [8, 10]
    assert "batch" not in [entry["name"] for entry in json.loads(result.out)["inputs"]]


def test_copies_of_a_row_are_held_out_together(tmp_path, fits):
    pd.concat([FRAME[:15]] * 2)[["dose", "Yield"]].to_csv(tmp_path / "twice.csv", index=False)
    assert run("fit", tmp_path / "twice.csv", "--target", "yield", *QUICK).status == 0
    assert len({row % 15 for row in fits.rows[0]}) == len(fits.rows[0]) / 2 == 12


def test_forced_columns_without_scoring(fitted, fits):
    options = ["--include", "NOISE", "--exclude", "site", "--holdout", "0", "--json"]
    found = json.loads(run("fit", fitted.table, "--target", "yield", *options, *QUICK).out)
    assert "noise" in found["selected"]
    assert "site" in found["rejected"]
    assert (found["holdout"], len(fits.rows)) == (None, 1)


def stop_with_a_model(model):
    model.interrupted_ = True


def stop_without_a_model(model):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("stage", "stop"), [(1, stop_with_a_model), (2, stop_with_a_model), (2, stop_without_a_model)]
)
def test_ctrl_c_keeps_a_model(fitted, fits, tmp_path, stage, stop):
    fits.after[stage] = stop
    options = ["--drop", "noise,batch", "--json", "--out", tmp_path / "m.sgp"]
    result = run("fit", fitted.table, "--target", "yield", *options, *QUICK)
    assert (result.status, json.loads(result.out)["interrupted"], len(fits.rows)) == (130, True, stage)
    assert SparseProjectionRegressor.load(tmp_path / "m.sgp").n_rows_ == 48


def test_ctrl_c_after_the_fit_still_prints_it(fitted, monkeypatch):
    monkeypatch.setattr(SparseProjectionRegressor, "importance", stop_without_a_model)
    result = run("fit", fitted.table, "--target", "yield", "--holdout", "0", *QUICK)
    assert result.status == 130
    assert "  dose" in result.out.splitlines()


def test_ctrl_c_before_any_model_is_one_line(fitted, fits):
    fits.after[1] = stop_without_a_model
    result = run("fit", fitted.table, "--target", "yield", "--drop", "day,site,noise,batch", *QUICK)
    assert (result.status, result.out, result.err) == (130, "", "sparsegp: interrupted\n")


def test_predict_equals_the_model_in_the_targets_units(fitted):
    model = SparseProjectionRegressor.load(fitted.model)
    X = FRAME[model.variable_names()]
    mean, std = model.predict(X, return_std=True)
    written = predictions(run("predict", fitted.model, fitted.table))
    np.testing.assert_allclose(written["mean"], np.exp(mean + std**2 / 2))
    np.testing.assert_allclose(written["std"], written["mean"] * np.sqrt(np.expm1(std**2)))
    np.testing.assert_allclose(written["upper"], np.exp(mean + stats.norm.ppf(0.975) * std))


def test_predict_needs_only_selected_columns_and_predicts_every_row(fitted, tmp_path):
    rows = f"=1+1,{FRAME.dose[0]},{FRAME.site[0]}\nb,-200,north\n,,\nd,1,west\n-5,1,south\n"
    (tmp_path / "new.csv").write_text("@id,DOSE,site\n" + rows)
    result = run("predict", fitted.model, tmp_path / "new.csv", "--keep", "@id")
    written, full = predictions(result), predictions(run("predict", fitted.model, fitted.table))
    given = {"dose": [FRAME.dose[0], None, None, 1, 1], "site": [FRAME.site[0], "north", None, None, "south"]}
    with pytest.warns(UserWarning, match="never saw"):
        mean, std = SparseProjectionRegressor.load(fitted.model).predict(
            pd.DataFrame(given).reindex(columns=["day", "batch", "site", "dose", "noise"]), return_std=True
        )
    np.testing.assert_allclose(written["mean"], np.exp(mean + std**2 / 2))
    assert std[1:4].min() > 3 * std[[0, 4]].max()
    assert written["mean"][0] == pytest.approx(full["mean"][0])
    assert list(written["'@id"].dropna()) == ["'=1+1", "b", "d", "-5"]
    assert "'west'" in result.err
    assert "wider interval: line 3, 4" in result.err


@pytest.mark.parametrize("named", [True, False])
def test_predict_with_a_model_saved_from_python(tmp_path, named):
    X = FRAME[["noise", "dose"]]
    given = X if named else X.to_numpy()
    model = SparseProjectionRegressor(kernel="rbf", max_rank=1, random_state=0).fit(given, FRAME.Yield)
    model.save(tmp_path / "m.sgp")
    (X[["dose"]] if named else X).to_csv(tmp_path / "new.csv", index=False, header=named)
    assert run("predict", tmp_path / "m.sgp", tmp_path / "new.csv", "--out", tmp_path / "p.tsv").status == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.tsv", sep="\t")["mean"], model.predict(given))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv --target y", "absent.csv: No such file"),
        ("fit . --target y", "Is a directory"),
        ("fit table.csv", "--target"),
        ("fit table.csv --target yeld", "did you mean 'Yield'"),
        ("fit table.csv --target yield --holdout 1", "below 1"),
        ("fit table.csv --target yield --rank 9", "above the table's 5 inputs"),
        ("fit table.csv --target yield --out ./table.csv", "would overwrite the table"),
        ("fit table.csv --target yield --out a --report a", "would overwrite the file of --out"),
        ("fit table.csv --target yield --report absent/a.html", "does not exist"),
        ("fit table.csv --target yield --max-megabytes 0.001", "above the limit"),
        ("predict model.sgp table.csv --out model.sgp", "would overwrite the model"),
        ("predict model.sgp table.csv --out p.xlsx", "CSV or TSV"),
        ("predict model.sgp table.csv --drop dose", "needs 'dose'"),
        ("predict table.csv table.csv", "table.csv"),
    ],
)
def test_errors_are_one_line_before_any_fit(fitted, fits, monkeypatch, command, message):
    monkeypatch.chdir(fitted.table.parent)
    result = run(*command.split())
    assert result.status in (1, 2)
    assert message in result.err
    assert (result.out, result.err.count("\n"), fits.rows) == ("", 1, [])


def test_a_faulty_table_is_refused_without_importing_torch():
    command = [sys.executable, "-X", "importtime", "-m", "sparsegp", "fit", "-", "--target", "z"]
    result = subprocess.run(command, input="x,y\n1,2\n", capture_output=True, text=True)
    assert result.returncode == 1
    assert "no column 'z'" in result.stderr
    assert " torch\n" not in result.stderr


def test_the_demo_rejects_its_decoys():
    found = json.loads(run("demo", "--json", *QUICK).out)
    assert {"bmi", "log_triglycerides"} <= set(found["selected"])
    assert sum(name.startswith("decoy_") for name in found["rejected"]) >= 9


def test_the_table_keeps_its_shape_with_long_names(tmp_path):
    long = "How many milligrams of the active ingredient were given on the morning of the first visit?"
    FRAME[["site", "dose", "Yield"]].rename(columns={"dose": long}).to_csv(
        tmp_path / "table.csv", index=False
    )
    lines = run("fit", tmp_path / "table.csv", "--target", "yield", "--holdout", "0", *QUICK).out.splitlines()
    top = next(i for i, line in enumerate(lines) if line.startswith("  input"))
    end = lines[top].index("probability") + len("probability")
    assert end < 25 and lines[lines.index(f"  {long}") + 1][:end].strip() == ">0.99"
    assert [line[:end].split() for line in lines if line.startswith("  site")] == [["site", ">0.99"]]
