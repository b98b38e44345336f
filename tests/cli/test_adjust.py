"""Covariates, probabilities and sets on the command."""

import json

import numpy as np
import pandas as pd
import pytest

from sparsegp.cli import main


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(80, 3)), columns=["dose", "age", "idle"])
    frame["twin"], frame["sex"] = 2 * frame["dose"], rng.choice(["f", "m"], 80)
    y = np.sin(2 * frame["dose"]) + 3 * frame["age"] + (frame["sex"] == "m") + 0.2 * rng.normal(size=80)
    frame.assign(y=y, third=pd.qcut(y, 3, labels=False)).to_csv("t.csv", index=False)


def test_the_findings_lead_with_probabilities_and_list_covariates_apart(capsys):
    command = "fit t.csv --target y --drop third --adjust age,Sex"
    assert main(f"{command} --json --out m".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert (
        found["adjusted"] == ["age", "sex"]
        and len(found["selected"]) == len(found["holdout"]["selected"]) == 1
    )
    assert list(found["probabilities"]) == ["dose", "idle", "twin"]
    assert list(map(sorted, found["credible_sets"])) == [["dose", "twin"]] and found["interactions"] == []
    estimates = {row["variable"]: row["estimate"] for row in found["coefficients"]}
    assert estimates == pytest.approx({"age": 3, "sex[m]": 1}, abs=0.15)
    assert main(f"{command} --holdout 0".split()) == main(["predict", "m", "t.csv"]) == 0
    text = capsys.readouterr().out
    assert "Selected 1 of 3 inputs" in text and "One of these matters" in text and "Adjusted for" in text


def test_each_of_several_classes_has_its_coefficients(capsys):
    assert (
        main(
            [
                "fit",
                "t.csv",
                "--target",
                "third",
                "--classes",
                "--drop",
                "y",
                "--adjust",
                "age",
                "--holdout",
                "0",
                "--json",
            ]
        )
        == 0
    )
    rows = [row for row in json.loads(capsys.readouterr().out)["coefficients"] if row["variable"] == "age"]
    assert [row["class"] for row in rows] == [0, 1, 2] and rows[0]["upper"] < 0 < rows[2]["lower"]


@pytest.mark.parametrize(
    ("options", "message"),
    [("--adjust y", "is the target"), ("--adjust age --drop age", "'age' cannot be adjusted for")],
)
def test_a_covariate_has_no_other_role(options, message, capsys):
    assert main(f"fit t.csv --target y {options}".split()) != 0 and message in capsys.readouterr().err
