"""Each study, from its options to its page, on a few rows."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import (
    appliances,
    cases,
    classes,
    false_discoveries,
    fit_time,
    gpu,
    grades,
    hard_cases,
    inference,
    large,
    large_peers,
    likelihoods,
    measured_data,
    outputs,
    own_models,
    own_training,
    real_tables,
    robustness,
    simulation,
    speed,
    standard_splits,
    survival,
    whole_tables,
    wide,
)
from benchmarks.datasets import Scenario


@pytest.fixture
def run(tmp_path):
    def run(module, options, *more):
        name = module.__name__.partition(".")[2]
        module.main([*options.split(), *more, "--seeds", "1", "--out", str(tmp_path)])
        records = [
            json.loads(line) for line in (tmp_path / "runs" / f"{name}.jsonl").read_text().splitlines()
        ]
        page = (tmp_path / "results" / f"{name}.md").read_text(encoding="utf-8")
        assert not [record for record in records if "error" in record]
        assert str(tmp_path) not in page
        return pd.DataFrame(record["case"] | row for record in records for row in record["rows"]), page

    return run


@pytest.fixture
def tables(tmp_path):
    """A table in which only T1 matters, under two of the public tables' names."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(100, 2)), columns=["T1", "rv1"])
    y = np.sin(4 * frame["T1"]) + 0.05 * rng.normal(size=100)
    np.savetxt(tmp_path / "concrete.txt", np.c_[frame, y])
    frame.assign(date=pd.date_range("2016", periods=100), Appliances=np.exp(y)).to_csv(
        tmp_path / "energydata_complete.zip", index=False
    )
    return "--threads", "1", "--data-dir", str(tmp_path)


def test_only_figures_worse_than_the_papers_are_shortfalls():
    rows = pd.DataFrame(
        [
            {"method": "bic", "fnr": 0.1, "fpr": 0.0, "rank_right": 0.5, "rank_near": 1.0, "mse_of_s": 0.0},
            {"method": "KL-S", "fnr": 0.0, "fpr": 0.0},
            {"method": "VAM", "fnr": 0.0, "fpr": 0.2},
        ]
    )
    assert simulation.list_shortfalls(rows) == [
        "- **bic.** FNR: 0.100 against 0.050. Rank right: 50.0% against 79.6%.",
        "- **VAM.** FPR: 0.200 against 0.080.",
    ]


def test_simulation(run, monkeypatch, tmp_path):
    monkeypatch.setattr(simulation, "SCENARIOS", [Scenario(1, 3, 0.1)])
    rows, page = run(simulation, "--rows 50 --lenient-seeds 1 --bic-seeds 1 --baselines-seeds 2")
    assert set(rows["method"]) == {"default", "lenient", "bic", "KL-F", "KL-S", "VAM", "ARD"}
    assert f"| VAM | 2 | {rows.groupby('method')['fnr'].mean()['VAM']:.3f} |" in page
    assert "every method ran" in page
    assert (tmp_path / "results" / "simulation_roc.png").read_bytes().startswith(b"\x89PNG")


def test_likelihoods(run, monkeypatch):
    monkeypatch.setattr(likelihoods, "SCENARIOS", [Scenario(1, 3, 0.1)])
    monkeypatch.setattr(likelihoods, "RESPONSES", ["small_counts"])
    rows, page = run(likelihoods, "--noise-rows 40 --clean-seeds 1")
    assert len(rows) == len(likelihoods.NOISES) + 3
    assert "| one_high_station | 1 | 100% |" in page
    assert "| small_counts | 1 | counts |" in page and "| clean | 1 | 100% |" in page


def test_inference(run, monkeypatch, tmp_path):
    def list_settings(part, *_):
        return list(settings(part, 1, tmp_path))[:1]

    settings = inference._list_settings
    monkeypatch.setattr(inference, "_list_settings", list_settings)
    rows, page = run(inference, "--parts scenarios noise twins coverage")
    counts, chances, truths = np.sum(rows["bins"][0], axis=1)
    assert (counts, truths) == (10, 3) and 0 < chances < 10
    assert "| All |" in page and "| line shape | 2 |" in page
    assert (tmp_path / "results" / "inference_calibration.png").read_bytes().startswith(b"\x89PNG")


def test_cases(tmp_path):
    (file := tmp_path / "own.py").write_text(
        "def even(seed):\n    return seed % 2 == 0, 'odd'\nCASES = [even]"
    )
    cases.main(["--file", str(file), "--seeds", "4", "--out", str(tmp_path)])
    page = (tmp_path / "runs" / "cases.md").read_text()
    assert "| even | 4 | 50% |" in page and "- even(1003): odd" in page


def test_classes(run, monkeypatch, tmp_path):
    x = np.random.default_rng(0).normal(size=(2, 60))
    frame = pd.DataFrame({"P1": x[0], "y": x[0] + x[1] > 0})
    for name, own in {
        "classes/wide": frame,
        "unseen/classes/new": frame,
        "unseen/tabarena/arena": frame.assign(is_test=frame.index % 3 == 0),
    }.items():
        (file := tmp_path / f"{name}.csv.gz").parent.mkdir(parents=True, exist_ok=True)
        own.to_csv(file, index=False)
    stored = "dataset,method,metric,metric_error\narena,CAT (tuned),roc_auc,0.5\n"
    (tmp_path / "unseen/tabarena/stored.csv").write_text(stored)
    for name, value in {"WIDE": ["wide"], "PLANTED": ["wide"], "SCENARIOS": []}.items():
        monkeypatch.setattr(classes, name, value)
    rows, page = run(classes, "--data-dir", str(tmp_path))
    losses = rows.query("part == 'unseen'").set_index("method")["log_loss"]
    assert f"| new | {losses['strict'] / losses[['catboost', 'logistic']].min():.3f}× |" in page
    arena = rows.query("part == 'tabarena' and method == 'soft'")["arena"].item()
    assert f"| soft | {arena / 0.5:.3f}× |" in page and "| P1 |" in page


def test_robustness(run, monkeypatch):
    monkeypatch.setattr(robustness, "SCENARIOS", [Scenario(1, 3, 0.1)])
    rows, page = run(
        robustness,
        "--noise-rows 50 --noise-inputs 2 --stress-rows 30 --stress-seeds 1 --wave-inputs 3 --wave-seeds 1",
    )
    assert rows["gap"].max() < 1e-6
    assert "| 50 | 2 | 1 | 100% |" in page
    assert "| skewed | 1 |" in page and "| 30 | 3 | 1 |" in page


def test_measured_data(run, monkeypatch):
    measure, _, *rest = measured_data.PARTS["gross errors"]
    monkeypatch.setattr(measured_data, "PARTS", {"gross errors": (measure, ["typos, 1%"], *rest)})
    rows, page = run(measured_data, "--parts", "gross errors")
    assert (rows["aside"].item(), rows["ratio"].item()) == (2, pytest.approx(1, abs=0.5))
    assert "| typos, 1% | 1 |" in page


def test_whole_tables(run, monkeypatch):
    monkeypatch.setattr(whole_tables, "SCENARIOS", [Scenario(1, 3, 0.1)])
    monkeypatch.setattr(whole_tables, "_ROWS", 80)
    rows, page = run(whole_tables, "--parts gaps --gap-seeds 1")
    assert rows["coverage"].item() > 0.8 and "| gaps | 1 |" in page


def test_own_models(run, monkeypatch):
    monkeypatch.setattr(own_models, "SCENARIOS", [Scenario(1, 3, 0.1)])
    monkeypatch.setattr(own_models, "INDUCING_POINTS", 2)
    rows, page = run(own_models, "--rows 30 --noise-rows 20 --noise-seeds 1 --variant-rows 10")
    assert set(rows["method"]) == {"plain", *own_models.VARIANTS}
    assert f"| 30 | plain | 1 | {rows['fnr'][0]:.3f} |" in page


def test_own_training(run, monkeypatch):
    monkeypatch.setattr(own_training, "INDUCING_POINTS", 8)
    rows, page = run(own_training, "--parts minibatches --rows 100")
    assert rows["n_selected"][0] == 20 > rows["n_selected"][1]
    assert "| minibatches | 100 | dense | 1 | 0% | 20.0 |" in page


def test_real_tables(run, tables):
    rows, page = run(real_tables, "--tables concrete", *tables[2:])
    errors = rows.set_index("method")["rmse"]
    assert errors.drop("ridge").max() < 0.3 < errors["ridge"]
    assert f"| {errors['sparsegp'] / errors[['ard', 'catboost']].min():.2f}× |" in page
    assert f"| ridge | {errors['sparsegp'] / errors['ridge']:.3f}× |" in page
    assert "Decoys kept: 0 of 10 on the others." in page


def test_wide(run):
    rows, page = run(wide, "--threads 1 --scale 0.06 --botorch-seeds 0 --big-seeds 0")
    assert rows["inputs"].tolist() == [6, 60, 60, 600, 12, 120]
    assert f"| {rows['seconds'][1] / rows['seconds'][0]:.1f} |" in page


def test_large(run, tables):
    options = "--tables concrete --rows 40 60 --time-limit 0"
    assert "Growth with the rows" not in run(large, f"{options} --parts peers predictors", *tables)[1]
    rows, page = run(large, f"{options} --parts scaling", *tables)
    predictors = rows[rows["part"] == "predictors"]
    assert (len(predictors), predictors["seconds"].nunique()) == (3, 1)
    assert predictors["rmse"].max() < 0.3
    assert "8 of 8 planned runs" in page
    assert "gpboost was unfinished after 0 s" in page


def test_standard_splits(run, tables, tmp_path, monkeypatch):
    monkeypatch.setattr(large_peers, "find_spec", lambda name: name == "catboost")
    (tmp_path / "large").mkdir()
    np.savetxt(tmp_path / "large/kin40k.csv.gz", np.loadtxt(tmp_path / "concrete.txt"), delimiter=",")
    np.savetxt(tmp_path / "large/kin40k.mask.gz", np.arange(100) % 5 == 0)
    rows, page = run(standard_splits, "--tables kin40k --other-tables concrete --rows 40 900", *tables)
    assert rows["training_rows"].tolist() == [80, 80, 80, 80, 40, 40] and rows["rmse"].max() < 0.6
    assert set(rows.dropna(subset="coverage")["method"]) == {"sparsegp", "svgp"}
    whole, few = rows.query("table == 'kin40k' and method == 'sparsegp'")["rmse"]
    assert f"| kin40k | {few:.4f} | {whole:.4f} | {whole / few:.3f}× |" in page
    assert "sparsegp over catboost" in page and "Not installed: xrfm." in page


def test_false_discoveries(run):
    rows, page = run(false_discoveries, "--designs linear")
    own = rows[rows["method"] == "sparsegp"]
    assert own["rate"].tolist() == [0.1, 0.2] and own["power"].is_monotonic_increasing
    assert (
        own["power"].min() > 0.5
        and f"| 0.2 | linear | sparsegp | 1 | {own['false_share'].iloc[1]:.3f} |" in page
    )


def test_gpu(run):
    rows, page = run(gpu, "--tables --shapes 80x4 --warm-up 30x3 --threads 1")
    fit, profile = (rows.set_index("method").loc[name] for name in ("sparsegp", "profile"))
    assert fit["n_selected"] == 3 and fit["rmse"] < 0.15 and profile["algebra_seconds"] > 0
    assert f"| 80x4 | {fit['seconds']:.2f} |" in page and f"| {profile['algebra_seconds']:.2f} |" in page


def test_appliances(run, tables, tmp_path):
    rows, page = run(appliances, "--blocks 2", *tables)
    assert rows["selected"].tolist() == [["T1"], ["T1", "rv1"]] * 2
    assert "(appliances_path_time_1000.png)" in page
    assert (tmp_path / "results" / "appliances_path_time_1000.png").exists()


def test_speed(run):
    rows, page = run(speed, "--scale 0.1 --patience 1 --threads 1")
    assert rows["method"].value_counts().to_dict() == {"likelihood": 3, "path": 2}
    assert f"| 40 | 36 | {rows['ours'][2]:.1f} | {rows['over_floor'][2]:.2f} |" in page


def test_optimisation(run):
    from benchmarks import optimisation  # It needs a newer BoTorch than `make test-lowest` has.

    rows, page = run(optimisation, "--rounds 1 --problems", "hartmann alone")
    assert set(rows["method"]) == set(optimisation.MODELS) and rows["gap"].between(0, 3.33).all()
    assert "Seeds lost to map-saas" in page
    problem = optimisation.PROBLEMS["branin on directions in 30"]
    used = torch.randperm(30, generator=torch.Generator().manual_seed(0))[:8]
    best = torch.rand(1, 30, dtype=torch.float64)
    best[0, used] = torch.tensor([(np.pi + 5) / 15] * 4 + [2.275 / 15] * 4, dtype=torch.float64)
    assert optimisation.objective(problem, 0)(best).item() == pytest.approx(0, abs=1e-5)


def test_fit_time(run, tables):
    options = "--parts small large own --small concrete --large concrete --own-rows 20 --scenarios 1"
    rows, page = run(fit_time, options, *tables)
    small, large, own = (rows[rows["method"] == part].iloc[0] for part in ("small", "large", "own"))
    assert f"| {small['seconds'] / small['catboost']:.2f} |" in page and small["importance"] > 0
    assert f"| {large['seconds'] / large['threaded']:.2f} | yes |" in page
    assert f"{own['fseg'] / own['seconds']:.2f} times" in page


def test_hard_cases(run):
    rows, page = run(hard_cases, "--problems", "few exact points", "a sharp peak")
    for problem, solved in zip(rows["problem"], rows["solved"], strict=True):
        assert f"| {problem} | 1 | {solved:.0%} |" in page


def test_outputs(run, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    x, idle, first, second = rng.normal(size=(4, 40))
    (tmp_path / "outputs").mkdir()
    table = pd.DataFrame({"x": x, "idle": idle, "y_a": x + 0.1 * first, "y_b": 100 * x + 10 * second})
    table.to_csv(tmp_path / "outputs/slump.csv.gz", index=False)
    monkeypatch.setattr(outputs, "_FOLDS", 2)
    rows, page = run(outputs, "--designs slump --data-dir", str(tmp_path))
    errors = rows.groupby("method")["error"].mean()
    assert errors[["together", "separate", "MultiTaskLassoCV"]].between(0.05, 0.2).all()
    assert f"| slump | {errors['together']:.3f} |" in page
    monkeypatch.setattr(outputs, "_DRAWS", 1)
    monkeypatch.setattr(outputs, "METHODS", ("together",))  # Separate fits have just been run.
    rows, page = run(outputs, "--data-dir", str(tmp_path), "--designs", "independent errors")
    assert rows["Third found"].dropna().all() and "Exactly the two" in page


def test_grades_and_survival(run, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    u = x + 0.5 * rng.normal(size=80)
    tables = {
        "ordinal/tae.csv.gz": {
            "x": x,
            "sign": 1 * (x > 0),
            "other": 1 * (x <= 0),
            "y": 1 + np.digitize(u, [-0.5, 0.5]),
        },
        "survival/uis.csv.gz": {"x": x, "time": np.exp(u), "event": 1 * (np.arange(80) % 4 > 0)},
        "survival/test_rows.csv.gz": {"table": "uis", "iteration": 1, "row": range(30)},
        "survival/stored.csv": {"task_id": "uis", "learner_id": ["CPH", "AFT"], "harrell_c": [0.6, 0.7]},
    }
    for name, columns in tables.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
    rows, _ = run(grades, "--tables tae --data-dir", str(tmp_path))
    assert len(rows) == 3 and (rows["log_loss"] < np.log(3)).all()
    rows, page = run(survival, "--tables uis --folds 1 --data-dir", str(tmp_path))
    assert (rows["concordance"] > 0.7).all() and "| 0.6000 | 0.7000 |" in page
