"""Outputs that fail, that are pipes, or that would replace another file."""

import json
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp._report.markup import page
from sparsegp.cli import main
from tests.support import make_data

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and /dev/fd")

MODEL = Path(__file__).parents[1] / "fixtures" / "version1_auto.sgp"
FIT = "fit table.csv --target y --json --kernel rbf --rank 1 --criterion bic --drop b,c,d,e"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    X, y = make_data(20, seed=1)
    pd.DataFrame(X, columns=list("abcde")).assign(y=y).to_csv(tmp_path / "table.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsegp.report.render_report", lambda *_, **__: "page")  # Plots are slow.


def fit(options):
    return main(f"{FIT} --holdout 0 {options}".split())


@pytest.mark.parametrize(
    ("bad", "good", "path", "cause"),
    [
        ("--out", "--report", "/dev/full", "No space left"),
        ("--report", "--out", "/dev/full", "No space left"),
    ],
)
def test_a_failed_output_is_named_and_costs_no_other(capsys, bad, good, path, cause):
    assert fit(f"{bad} {path} {good} kept") == 1
    out, err = capsys.readouterr()
    assert f"error: cannot write {bad} {path}: {cause}" in err
    assert json.loads(out)["n_rows"] == 20
    assert Path("kept").stat().st_size


def test_a_full_standard_output_costs_no_file(capsys, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert fit("--report page.html") == 1
    assert "cannot write the findings to standard output" in capsys.readouterr().err
    assert Path("page.html").read_text() == "page"


def test_two_fits_warn_once_of_their_checkpoints(capsys):
    assert main(f"{FIT} --checkpoint absent/progress".split()) == 0
    out, err = capsys.readouterr()
    assert err.count("cannot write the checkpoint absent/progress") == 1
    assert json.loads(out)["holdout"]["n_rows"] == 4


def test_a_model_on_standard_output_is_not_mixed_with_the_findings(capfdbinary):
    assert fit("--out /dev/stdout") == 0
    out, err = capfdbinary.readouterr()
    Path("model.sgp").write_bytes(out)
    assert SparseProjectionRegressor.load("model.sgp").n_rows_ == 20
    assert b'"selected"' in err


def test_predictions_go_to_a_descriptor_and_to_a_named_pipe():
    predict = ["predict", str(MODEL), "table.csv", "--out"]
    reading, writing = os.pipe()
    assert main([*predict, f"/dev/fd/{writing}"]) == 0
    os.close(writing)
    with open(reading) as pipe:
        text = pipe.read()
    assert (text.splitlines()[0], text.count("\n")) == ("mean,std,lower,upper,far", 21)

    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        assert main([*predict, "pipe"]) == 0
        assert pipe.read() == text


def test_a_pipe_without_a_reader_is_named(capsys):
    reading, writing = os.pipe()
    os.close(reading)
    assert main(["predict", str(MODEL), "table.csv", "--out", f"/dev/fd/{writing}"]) == 1
    os.close(writing)
    assert f"/dev/fd/{writing}: Broken pipe" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "own"),
    [
        (f"{FIT} --out", "model"),
        (f"{FIT} --report", "report"),
        ("predict model table.csv --out", "predictions"),
    ],
)
def test_an_output_replaces_only_a_file_of_its_own_kind(command, own, capsys):
    assert fit("--out model --checkpoint checkpoint") == 0
    assert "holds the training rows of 'y', 'a'\n" in capsys.readouterr().err
    assert main(["predict", "model", "table.csv", "--keep", "b", "--out", "predictions"]) == 0
    Path("report").write_text(page("Title", []))
    Path("page").write_text("<!DOCTYPE html>\n<html></html>")
    Path("empty").touch()
    for name in ("model", "report", "predictions", "checkpoint", "table.csv", "page", "empty"):
        Path("copy").write_bytes(before := Path(name).read_bytes())
        if name in (own, "empty"):
            assert main([*command.split(), "copy"]) == 0
        else:
            assert main([*command.split(), "copy"]) == 1 and Path("copy").read_bytes() == before
            assert "copy would overwrite a file that is no sparsegp" in capsys.readouterr().err


def test_an_interrupted_fit_replaces_no_finished_model(monkeypatch, capsys):
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    assert fit("--out m.sgp") == 0
    finished = Path("m.sgp").read_bytes()
    monkeypatch.setattr("sparsegp._fit.select_by_bic", press_ctrl_c)
    assert [fit("--out m.sgp"), fit("--out m.sgp")] == [130, 130]
    assert sorted(path.name for path in Path().glob("m*")) == [
        "m.interrupted-2.sgp",
        "m.interrupted.sgp",
        "m.sgp",
    ]
    capsys.readouterr()
    assert main(["predict", "m.interrupted.sgp", "table.csv"]) == 0
    assert "fit was interrupted" in capsys.readouterr().err
    with pytest.raises(FileExistsError, match="holds a finished model"):
        SparseProjectionRegressor.load("m.interrupted.sgp").save("m.sgp")
    assert Path("m.sgp").read_bytes() == finished
