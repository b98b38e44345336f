"""The studies of data that is only reported on, run on small stand-ins for its files."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score, recall_score

from benchmarks import feynman, tabarena, unseen_tables
from benchmarks.formulas import evaluate_formula
from sparsegp import SparseProjectionRegressor


def run(module, folder, *options):
    module.main(["--data-dir", str(folder), "--out", str(folder), "--seeds", "1", *options])
    name = module.__name__.partition(".")[2]
    page = (folder / "results" / f"{name}.md").read_text(encoding="utf-8")
    assert "failed" not in page and str(folder) not in page
    return page, pd.read_csv(folder / "results" / f"{name}_baseline.csv")


def write(frame, folder, file):
    (path := folder / "unseen" / file).parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, index=False)


def make_table(n=60):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    return pd.DataFrame({"y": 100 * np.sin(5 * x) + 5 * rng.standard_normal(n), "x": x})


def test_a_formula_is_evaluated_as_python_would():
    value = evaluate_formula(
        "-a**2/2/pi+sqrt(I)*ln(a)-exp(-a)*arcsin(1/I)+tanh(sin(a)-cos(I))", {"a": np.array([2.0]), "I": 3.0}
    )
    expected = -2 / math.pi + 3**0.5 * math.log(2) - math.exp(-2) * math.asin(1 / 3)
    assert value == pytest.approx([expected + math.tanh(math.sin(2) - math.cos(3))])


@pytest.mark.parametrize("formula", ["print(a)", "a.real", "a[0]", "'a'", "b", "sin(a, a)", "a % 2"])
def test_a_formula_may_hold_nothing_but_arithmetic(formula):
    with pytest.raises(ValueError, match="cannot evaluate"):
        evaluate_formula(formula, {"a": np.ones(1)})


@pytest.mark.parametrize("snr", feynman.SNRS)
def test_a_feynman_problem_has_its_idle_inputs_and_its_noise(snr):
    data = feynman.draw_problem("toy", "b/a", {"b": [10, 20], "a": [1, 2]}, snr, 0)
    assert data.X.shape == (500, 102) and (data.X.min(axis=0) >= 10).sum() == 51
    a, b = np.sort(data.X[:, data.support], axis=1).T
    assert np.var(b / a) / np.var(data.y - b / a) == pytest.approx(snr, rel=0.25)
    selected = data.support ^ np.isin(
        np.arange(102), [data.support.argmax(), *np.flatnonzero(data.decoy)[:3]]
    )
    assert feynman.score_support(selected, data) == pytest.approx(
        {"f1": f1_score(data.support, selected), "tpr": recall_score(data.support, selected), "n_false": 3}
    )


def test_feynman(tmp_path, monkeypatch):
    monkeypatch.setattr(feynman, "ROWS", 80)
    monkeypatch.setattr(feynman, "IDLE_PER_INPUT", 1)
    equation = {"name": ["toy"], "formula": "2*a", "ranges": json.dumps({"a": [1, 5]})}
    write(pd.DataFrame(equation), tmp_path, "feynman/equations.csv")
    stored = pd.DataFrame(
        {"dataset_name": ["toy", "toy", "absent"], "SNR": [1.0, 10.0, 1.0], "F1": [0.6, 0.7, 0]}
    )
    stored = stored.assign(Algorithm="BART", p=51, p0=1, TPR=80, FPR=3, Runtime=9)
    write(stored, tmp_path, "feynman/stored.csv.gz")
    page, baseline = run(feynman, tmp_path, "--store")
    low, high = page.split("## SNR 10")
    assert "| BART | 1 | 0.600 | 0.800 | 1.500 | 9.0 |" in low and "| BART | 1 | 0.700 |" in high
    assert baseline[["method", "variant", "tpr"]].to_numpy().tolist() == [
        ["sparsegp", 1, 1],
        ["sparsegp", 10, 1],
    ]


def test_tabarena(tmp_path):
    frame = make_table().assign(kind=["a", "b", "c"] * 20, is_test=np.arange(60) % 4 == 0)
    names = ["airfoil_self_noise", "toy"]
    for name in names:
        write(frame, tmp_path, f"tabarena/{name}.csv.gz")
    stored = {
        "dataset": [*names, "classes"],
        "metric": ["rmse", "rmse", "roc_auc"],
        "metric_error": [2, 8, 1],
    }
    write(pd.DataFrame(stored).assign(method="CAT (tuned)"), tmp_path, "tabarena/stored.csv")
    page, baseline = run(tabarena, tmp_path, "--store")
    train, test = frame[~frame["is_test"]], frame[frame["is_test"]]
    model = SparseProjectionRegressor(random_state=1000).fit(train[["x", "kind"]], train["y"])
    rmse = np.sqrt(np.mean((model.predict(test[["x", "kind"]]) - test["y"]) ** 2))
    assert baseline["rmse"].tolist() == pytest.approx([rmse, rmse])
    assert f"| sparsegp | {rmse / 2:.3f}× | {rmse / 8:.3f}× | {rmse / 4:.3f}× | {rmse / 8:.3f}× |" in page


def test_unseen_tables(tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(unseen_tables, tmp_path)
    assert "holds no tables" in capsys.readouterr().err
    write(make_table(), tmp_path, "numbers/toy.csv.gz")
    page, baseline = run(unseen_tables, tmp_path, "--store")
    assert baseline[["method", "name", "rows", "inputs"]].to_numpy().tolist() == [["sparsegp", "toy", 48, 1]]
    assert baseline["error"].item() < 0.2 and f"| toy | 48 | {baseline['error'].item():.3f} |" in page
    page, _ = run(unseen_tables, tmp_path, "--selection", "lenient")
    assert "--selection lenient" in page and "of 1 runs" in page
    with pytest.raises(SystemExit):
        run(unseen_tables, tmp_path, "--selection", "lenient", "--store")
    with pytest.raises(SystemExit, match="No run of sparsegp"):  # So the option reaches the estimator.
        run(unseen_tables, tmp_path, "--selection", "no such thing")
