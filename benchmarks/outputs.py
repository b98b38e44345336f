"""Several outputs in one fit, beside a fit for each: real tables, weak shared inputs, and the time."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import MultiTaskLassoCV
from sklearn.model_selection import KFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import markdown
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor

TABLES = ("slump", "jura", "wq", "atp1d")
METHODS = ("together", "separate", "MultiTaskLassoCV", "ExtraTrees")
WEAK = {"independent errors": 0.0, "errors that correlate at 0.5": 0.5}
FAMILIES = {"lines": 16, "mixtures": 16, "a curve": 16, "unrelated": 16, "a long curve": 200}
"""With their numbers of outputs."""
_FOLDS, _ROWS, _SEPARATE_FITS, _DRAWS = 5, 300, 16, 10
NOTES = (
    f"""\
The mean over the outputs of the RMSE over that of the training mean, in {_FOLDS} shuffled folds with seed 0.
Both of our columns have `selection="soft"`.""",
    """\
Ten outputs, 80 rows and 30 inputs. Two inputs have a slope of 0.3 noise sd in every output, and a third may
have a slope of 1 in the first output alone.
The shares are of fits, or of the pairs of an input and an output.""",
    f"""\
{_ROWS} rows of 12 inputs. The processor time, and the error in the noiseless function, are over the means
of {_SEPARATE_FITS} separate fits. Unrelated outputs each have three inputs of their own.""",
    f"{_ROWS} rows of 12 inputs, in three of which each class lies around a point of its own.",
)


def make_model(method: str, device: str) -> Any:
    ours = SparseProjectionRegressor(selection="soft", device=device)
    return {
        "together": ours,
        "separate": MultiOutputRegressor(ours),
        "MultiTaskLassoCV": make_pipeline(StandardScaler(), MultiTaskLassoCV()),
        "ExtraTrees": ExtraTreesRegressor(random_state=0),
    }[method]


def measure_table(case: Case, data_dir: Path) -> Row:
    frame = pd.read_csv(data_dir / "outputs" / f"{case['design']}.csv.gz")
    is_output = frame.columns.str.startswith("y_")
    X, Y = frame.loc[:, ~is_output].to_numpy(float), frame.loc[:, is_output].to_numpy(float)
    train, test = list(KFold(_FOLDS, shuffle=True, random_state=0).split(X))[case["part"]]
    centre, scale = Y[train].mean(axis=0), Y[train].std(axis=0)
    if case["method"] in METHODS[2:]:  # These weigh the outputs by their units.
        Y, centre = Y / scale, centre / scale
    predicted = make_model(case["method"], case["device"]).fit(X[train], Y[train]).predict(X[test])
    ours, constant = (np.sqrt(np.square(own - Y[test]).mean(axis=0)) for own in (predicted, centre))
    return {"error": float((ours / constant).mean())}


def measure_selection(case: Case) -> Row:
    random, shared = np.random.default_rng([case["seed"], case["part"]]), WEAK[case["design"]]
    X, own, common = (random.standard_normal((80, width)) for width in (30, 10, 1))
    Y = 0.3 * (X[:, :1] + X[:, 1:2]) + np.sqrt(1 - shared) * own + np.sqrt(shared) * common
    model = SparseProjectionRegressor(device=case["device"])
    model = model if case["method"] == "together" else MultiOutputRegressor(model)

    def select(Y: np.ndarray) -> np.ndarray:
        return np.array([each.get_support() for each in model.fit(X, Y).estimators_])

    weak, with_third = select(Y), select(Y + X[:, 2:3] * (np.arange(10) == 0))
    return {
        "Exactly the two": np.flatnonzero(weak.any(axis=0)).tolist() == [0, 1],
        "Their pairs found": weak[:, :2].mean(),
        "Third found": bool(with_third[0, 2]),
        "Third claimed for another": with_third[1:, 2].mean(),
    }


def simulate(family: str, X: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count, t = FAMILIES[family], np.linspace(0, 1, FAMILIES[family])
    if family == "lines":
        return np.asarray(X[:, :4] @ random.standard_normal((4, count)))
    if family == "mixtures":
        shapes = np.column_stack([np.sin(2 * X[:, 0]), X[:, 1] * X[:, 2], X[:, 3]])
        return np.asarray(shapes @ random.standard_normal((3, count)))
    if family == "unrelated":
        triples = (X[:, random.permutation(8)[:3]].T for _ in range(count))
        return np.column_stack([np.sin(a + b) + c**2 / 2 for a, b, c in triples])
    return np.asarray(np.exp(-t * (1 + X[:, :1] / 2)) * np.sin(6 * t + X[:, 1:2]) + 0.3 * t * X[:, 2:3])


def measure_time(case: Case) -> Row:
    random = np.random.default_rng(case["seed"])
    X = random.uniform(-1.7, 1.7, (3 * _ROWS, 12))
    F = simulate(case["design"], X, random)
    Y = (F := F / F.std(axis=0)) + 0.3 * random.standard_normal(F.shape)
    ours, figures = SparseProjectionRegressor(device=case["device"]), []
    for model, count in ((ours, Y.shape[1]), (MultiOutputRegressor(ours), _SEPARATE_FITS)):
        start = time.process_time()
        model.fit(X[:_ROWS], Y[:_ROWS, :count])
        seconds, errors = time.process_time() - start, model.predict(X[_ROWS:]) - F[_ROWS:, :count]
        figures.append((seconds, np.sqrt(np.square(errors[:, :_SEPARATE_FITS]).mean(axis=0)).mean()))
    (seconds, error), (in_turn, alone) = figures
    ratio = seconds * _SEPARATE_FITS / in_turn
    return {"Seconds": seconds, "Over one output's": ratio, "Error": error / alone}


def measure_classes(case: Case) -> Row:
    random = np.random.default_rng(case["seed"])
    y, X = np.arange(3 * _ROWS) % 30, random.standard_normal((3 * _ROWS, 12))
    X[:, :3] += 3 * random.standard_normal((30, 3))[y]
    start = time.process_time()
    model = SparseProjectionClassifier(device=case["device"]).fit(X[:_ROWS], y[:_ROWS])
    seconds, chances = time.process_time() - start, model.predict_proba(X[_ROWS:])
    return {
        "Seconds": seconds,
        "Exactly the three": model.get_support(indices=True).tolist() == [0, 1, 2],
        "Log loss": -np.log(chances[np.arange(2 * _ROWS), y[_ROWS:]]).mean(),
    }


def measure(case: Case, data_dir: Path) -> Row:
    with warnings.catch_warnings(action="ignore"):
        if case["design"] in TABLES:
            return measure_table(case, data_dir)
        if case["design"] in WEAK:
            return measure_selection(case)
        return measure_time(case) if case["design"] in FAMILIES else measure_classes(case)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=3, timed=False, tables=True)
    designs = [*TABLES, *WEAK, *FAMILIES, "30 classes"]
    parser.add_argument("--designs", nargs="+", choices=designs, default=designs, help="those to run")
    study = Study("outputs", parser, argv)
    for name in study.options.designs:
        methods = METHODS if name in TABLES else METHODS[: 1 + (name in WEAK)]
        for part in range(_FOLDS if name in TABLES else _DRAWS if name in WEAK else 1):
            for method in methods:
                study.plan(method, design=name, part=part, n_seeds=1 if name in TABLES else None)
    rows = study.run(lambda case: [measure(case, study.options.data_dir)])
    parts = []
    if len(real := rows[rows["design"].isin(TABLES)]):
        errors = real.pivot_table("error", "design", "method", sort=False)
        errors.loc["Mean"] = errors.mean()
        parts += [NOTES[0], markdown(errors.map("{:.3f}".format).rename_axis("Table").reset_index())]
    for names, note in zip((WEAK, FAMILIES, ["30 classes"]), NOTES[1:], strict=True):
        if len(own := rows[rows["design"].isin(names)].dropna(axis=1, how="all")):
            figures = [name for name in own if name[0].isupper()]
            means = own.groupby(["design", "method"], sort=False)[figures].mean().astype(float)
            parts += [note, markdown(means.map("{:.2f}".format).reset_index().rename(columns=str.capitalize))]
    study.publish("Several outputs", parts)


if __name__ == "__main__":
    main()
