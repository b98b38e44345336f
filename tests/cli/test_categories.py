"""Text columns from a file to a prediction."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor
from sparsegp.cli import main

EFFECTS = {"North": 0, "north ": 0, "South": 5, "": 9, "NA": 9, "East": 2}
NOISE = 0.05 * np.random.default_rng(0).standard_normal(36)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(capsys, command, **files):
    for name, text in files.items():
        with open(name, "w") as file:
            file.write(text)
    assert main(command.split()) == 0
    return capsys.readouterr()


def test_spellings_are_one_level_a_blank_is_another_and_a_new_level_is_predicted(capsys):
    rows = [f"{site},{EFFECTS[site] + error}" for site, error in zip(list(EFFECTS) * 6, NOISE, strict=True)]
    out, _ = run(capsys, "fit t --target y --holdout 0 --out m", t="\n".join(["site,y", *rows]))
    assert "(36 rows)\nSelected 1 of 1 input: site" in out
    assert "Model: levels, noise" in out and "z1" not in out
    assert SparseProjectionRegressor.load("m").levels_ == {"site": ["", "East", "North", "South"]}

    out, err = run(capsys, "predict m new", new="site,n\nNORTH,1\n,2\nNA,3\nSouth,4\nWest,5\n")
    written = pd.read_csv(io.StringIO(out))
    np.testing.assert_allclose(written["mean"][:4], [0, 9, 9, 5], atol=0.1)
    assert 2 < written["mean"][4] < 7 and written["std"][4] > 2
    assert "never saw, in 1 row: 'West'" in err


def test_a_nominal_attribute_is_a_category_even_of_numbers(capsys):
    header = "@relation r\n@attribute grade {1,2,3}\n@attribute y numeric\n@data\n"
    rows = "".join(f"{i % 3 + 1},{[0, 7, 1][i % 3] + error}\n" for i, error in enumerate(NOISE))
    out, _ = run(capsys, "fit t --target y --holdout 0 --kernel rbf --json --out m", t=header + rows)
    assert [(entry["name"], entry["acts"]) for entry in json.loads(out)["inputs"]] == [
        ("grade", "by its level")
    ]
    assert SparseProjectionRegressor.load("m").levels_ == {"grade": ["1", "2", "3"]}


def test_a_recipe_of_format_1_still_predicts(capsys):
    X = pd.DataFrame({"site=south": [0.0, 1.0] * 18})
    column = {"name": "site", "categories": ["north", "south"], "unit": ""}
    recipe = {"inputs": [column], "layout": ["site", "y"], "has_header": True, "target": "y"}
    model = SparseProjectionRegressor(kernel="rbf").fit(X, 4 * X["site=south"] + NOISE)
    model.save("m", metadata={"recipe": recipe})
    out, err = run(capsys, "predict m new", new="site,n\nSouth,1\nnorth,2\nwest,3\n")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["mean"], [4, 0, 2], atol=0.3)
    assert "never saw, in 1 row: 'west'" in err
