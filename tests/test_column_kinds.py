"""Columns that are easily misread: declared levels, spellings, durations, complex numbers and leaks."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp._checks.vectors import label_ranks
from sparsegp.cli import main

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.normal(size=48), "b": RNG.normal(size=48)})
Y, CODES = FRAME["a"].to_numpy() + 0.1 * RNG.normal(size=48), np.arange(48) % 4


def fit(X, y):
    return SparseProjectionRegressor(max_rank=2).fit(X, y)


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa", "NA"], ["x", "x ", " x", "X"]])
def test_declared_levels_stay_as_they_are_even_if_y_ignores_them(levels):
    labels = np.array(levels)[CODES]
    for X in (
        FRAME.assign(gene=pd.Categorical(labels)),
        pl.from_pandas(FRAME).with_columns(gene=pl.Series(labels, dtype=pl.Enum(levels))),
    ):
        assert sorted(fit(X, Y).levels_["gene"]) == sorted(levels)


def test_spellings_in_free_text_are_merged_unless_y_tells_them_apart():
    X = FRAME.assign(gene=np.array(["AA", "Aa", "aa", "b"])[CODES])
    merged, apart = fit(X, Y), fit(X, y := Y + np.array([0, 4, -4, 0])[CODES])
    assert merged.levels_["gene"] == ["AA", "b"] and "one level each" in merged.summary()
    assert apart.levels_["gene"] == ["AA", "Aa", "aa", "b"] and "stay separate" in apart.summary()
    assert apart.score(X, y) > 0.99
    np.testing.assert_array_equal(apart.predict(X[3:4].assign(gene=" B")), apart.predict(X[3:4]))
    with pytest.warns(UserWarning, match="never saw.*'aA'"):
        apart.predict(X[:1].assign(gene="aA"))


@pytest.mark.parametrize(
    ("cells", "flags", "levels"),
    [
        (["2", "4", "6", "many"], [], ["2", "4", "6", "many"]),
        (["1.5", "2.5", "-", "#N/A"], [], None),
        (["up", "Up", "down", "NA"], [], ["", "down", "Up"]),
        (["up", "Up", "down", "NA"], ["--categorical", "c"], ["down", "NA", "Up", "up"]),
    ],
)
def test_the_command_and_the_estimator_read_a_column_alike(cells, flags, levels, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (X := FRAME.assign(c=np.array(cells)[CODES])).assign(y=Y).to_csv("t.csv", index=False)
    options = "--target y --holdout 0 --max-rank 1 --include c --out m"  # A file has no unused levels.
    assert main(["fit", "t.csv", *options.split(), *flags]) == 0
    assert SparseProjectionRegressor.load("m").levels_.get("c") == levels
    assert flags or fit(X, Y).levels_.get("c") == levels


def test_an_order_follows_the_levels_that_a_column_declares():
    sizes = ["small", "large", "medium"]
    declared = ["small", "medium", "large"]
    enum, ordered = pl.Series(sizes, dtype=pl.Enum(declared)), pd.Categorical(sizes, declared, ordered=True)
    for labels in (enum, enum.to_frame(), ordered, pd.DataFrame({"size": ordered})):
        assert label_ranks(labels, 3, "order").tolist() == [0, 2, 1]


@pytest.mark.parametrize("convert", [pd.Series, np.asarray, lambda own: pd.Timestamp("2020") + own])
def test_a_missing_time_in_y_is_a_gap(convert):
    durations = pd.to_timedelta(np.where(CODES == 0, np.nan, Y + 10), "h")
    gp = fit(FRAME, convert(durations))
    assert gp.n_rows_ == 36 and gp.get_support().tolist() == [True, False] and gp.predict(FRAME).min() > 0


@pytest.mark.parametrize("kind", [complex, object])
def test_complex_numbers_are_refused(kind):
    values = (FRAME["b"] + 1j).astype(kind)
    with pytest.raises(ValueError, match="column 'b' of X is not numeric"):
        fit(FRAME.assign(b=values), Y)
    for y, weights in ((values, None), (Y, values)):
        with pytest.raises(ValueError, match="Complex data"):
            SparseProjectionRegressor().fit(FRAME, y, weights)


@pytest.mark.parametrize("copy", [lambda y: 0.07 * y, lambda y: -np.log(y), lambda y: (y / 3).round(2)])
def test_an_input_that_gives_y_exactly_is_selected_alone_with_a_caution(copy):
    X = FRAME.abs() + 1
    gp = SparseProjectionRegressor().fit(X.assign(tax=copy(y := 50 * X["a"] * X["b"])), y)
    assert (
        gp.get_feature_names_out().tolist() == ["tax"] and "Caution: 'tax' gives the target" in gp.summary()
    )


def test_a_leak_of_the_class_draws_the_caution_on_the_command_and_a_good_input_does_not(tmp_path, capsys):
    labels = np.where(Y + RNG.normal(size=48) / 3 > 0, "yes", "no")
    FRAME.assign(paid=1 * (labels == "yes"), y=labels).to_csv(tmp_path / "t.csv", index=False)
    main(["fit", str(tmp_path / "t.csv"), *["--target", "y", "--holdout", "0", "--json"]])
    assert "'paid' gives the target exactly" in json.loads(capsys.readouterr().out)["cautions"][0]
    assert "leak" not in fit(FRAME, Y).summary() + SparseProjectionClassifier().fit(FRAME, labels).summary()
