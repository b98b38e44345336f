"""The classifier on real tables and simulated classes, beside CatBoost, logistic regression and Boruta."""

import time
import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import f1_score, log_loss, roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.datasets import SCENARIOS, Scenario, scenario_data
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tabarena import REFERENCE
from benchmarks.tables import RUNS, format_ratios, geometric_mean, markdown, table
from sparsegp import SparseProjectionClassifier

OURS = ("strict", "soft")
WIDE, PLANTED = ("colon", "prostate"), ("epistasis", "madelon")
_MAX_ROWS = 400
NOTES = f"""\
`strict` and `soft` are the classifier's selections. CatBoost is at its defaults. `logistic` and `L1 logistic`
have standardised inputs and a penalty chosen by cross-validated log loss. Unless a section says otherwise, a
table is split by class into three quarters for training, with at most {_MAX_ROWS} rows, and the rest for
testing. Figures are means over the splits. **The unseen tables and TabArena's were not tuned on.**"""


def make_model(method: str, seed: int, device: str) -> Any:
    """An unfitted classifier."""
    if method in OURS:
        return SparseProjectionClassifier(selection=method, device=device, random_state=seed)
    if method == "catboost":
        from catboost import CatBoostClassifier

        return CatBoostClassifier(thread_count=1, verbose=False, allow_writing_files=False, random_seed=seed)
    sparse = {"l1_ratios": [1], "solver": "liblinear"} if method == "L1 logistic" else {"max_iter": 500}
    return make_pipeline(
        StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss", random_state=seed, **sparse)
    )


def _split(case: Case, data_dir: Path) -> list[Any]:
    frame = pd.read_csv(data_dir / case["folder"] / f"{case['name']}.csv.gz")
    y = frame.pop("y").to_numpy()
    if "is_test" in frame:
        is_test = frame.pop("is_test").to_numpy(bool)
        return [frame[~is_test], frame[is_test], y[~is_test], y[is_test]]
    size = min(3 * len(y) // 4, len(y) if case["part"] == "planted" else _MAX_ROWS)
    return list(train_test_split(frame, y, train_size=size, stratify=y, random_state=case["seed"]))


def _score_table(case: Case, data_dir: Path) -> Row:
    X, queries, y, labels = _split(case, data_dir)
    model, start = make_model(case["method"], case["seed"], case["device"]), time.process_time()
    model.fit(X, y)
    row: Row = {"seconds": time.process_time() - start, "rows": len(y), "classes": len(model.classes_)}
    chances = model.predict_proba(queries)
    row["log_loss"] = log_loss(labels, chances, labels=model.classes_)
    row["error"] = float(np.mean(model.classes_[chances.argmax(axis=1)] != labels))
    # TabArena's error: 1 − AUC for two classes, and log loss for more.
    row["arena"] = 1 - roc_auc_score(labels, chances[:, 1]) if row["classes"] == 2 else row["log_loss"]
    if case["method"] in OURS:
        names = model.get_feature_names_out()
        stated = model._fitted.likelihood.calibration.log_loss
        row |= {"kept": len(names), "names": ", ".join(names[:8]), "stated": stated / row["log_loss"]}
    return row


def _score_selection(case: Case) -> Row:
    data, method, seed = (
        scenario_data(Scenario(*case["scenario"]), case["seed"], case["rows"]),
        case["method"],
        case["seed"],
    )
    y = data.y > np.median(data.y)
    if method == "Boruta":
        from boruta import BorutaPy

        forest = RandomForestClassifier(max_depth=5, class_weight="balanced")
        support = BorutaPy(forest, n_estimators="auto", random_state=seed).fit(data.X, y).support_
    else:
        model = make_model(method, seed, case["device"]).fit(data.X, y)
        support = model.get_support() if method in OURS else model[-1].coef_[0] != 0
    rates = {"fnr": 1 - support[data.support].mean(), "fpr": support[data.decoy].mean()}
    return rates | {"f1": f1_score(data.support, support, zero_division=0.0)}


def _measure(case: Case, data_dir: Path) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far rows, and the peers' notices.
        return _score_selection(case) if case["part"] == "scenarios" else _score_table(case, data_dir)


def _pivot(rows: pd.DataFrame, field: str) -> pd.DataFrame:
    return rows.pivot_table(field, "name", "method", sort=False).rename_axis("Table")


def _show_unseen(rows: pd.DataFrame) -> Iterator[str]:
    losses, seconds, strict = (
        _pivot(rows, "log_loss"),
        _pivot(rows, "seconds"),
        rows[rows["method"] == "strict"],
    )
    ratios = losses[list(OURS)].div(losses[["catboost", "logistic"]].min(axis=1), axis=0)
    ratios["Stated / held out"] = _pivot(strict, "stated")["strict"]
    is_binary = strict.groupby("name")["classes"].first() == 2
    ratios["Time / CatBoost's"] = (times := seconds["strict"] / seconds["catboost"])
    ratios.loc["Median"] = ratios.median()
    yield "## Unseen tables"
    yield "Log loss over that of the better of CatBoost and `logistic`. The last two columns are of `strict`."
    yield markdown(ratios.apply(format_ratios).reset_index())
    ratio = geometric_mean(times[is_binary])
    yield f"With two classes, a fit takes {ratio:.2f} times CatBoost's CPU time in the geometric mean."


def _show_tabarena(rows: pd.DataFrame, stored: pd.DataFrame) -> Iterator[str]:
    errors = _pivot(rows, "arena").join(stored)
    ratios = errors.div(errors[REFERENCE], axis=0).T
    ratios["Geometric mean"] = ratios.apply(geometric_mean, axis=1)
    yield (
        "## TabArena\n\nOn all the rows of its first split: 1 − AUC, or for more than two "
        f"classes log loss, over that of `{REFERENCE}`.\n"
        "**The peers were not run here.** Their errors are TabArena's stored ones, and one split is noisy."
    )
    yield markdown(
        ratios.sort_values("Geometric mean").apply(format_ratios).rename_axis("Method").reset_index()
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=5, timed=False, tables=True)
    parser.add_argument("--scenario-seeds", type=int, default=1, help="runs of each of the paper's scenarios")
    parser.add_argument("--scenario-rows", type=int, default=400, help="N for those")
    study = Study("classes", parser, argv)
    options = study.options
    stored = pd.read_csv(options.data_dir / "unseen/tabarena/stored.csv").query("metric != 'rmse'")
    stored = stored.pivot(index="dataset", columns="method", values="metric_error")
    unseen = [
        file.name.removesuffix(".csv.gz") for file in sorted(options.data_dir.glob("unseen/classes/*.gz"))
    ]
    for part, folder, names, methods, n_seeds in (
        ("unseen", "unseen/classes", unseen, (*OURS, "catboost", "logistic"), None),
        ("tabarena", "unseen/tabarena", stored.index, OURS, 1),
        ("wide", "classes", WIDE, ("strict", "L1 logistic"), None),
        ("planted", "classes", PLANTED, ("strict",), min(options.seeds, 2)),
    ):
        for name, method in product(names, methods):
            study.plan(method, n_seeds, part=part, folder=folder, name=name)
    for scenario, method in product(SCENARIOS, ("strict", "Boruta", "L1 logistic")):
        study.plan(
            method, options.scenario_seeds, part="scenarios", scenario=scenario, rows=options.scenario_rows
        )
    rows = study.run(lambda case: [_measure(case, options.data_dir)])

    parts, sections = dict(iter(rows.groupby("part"))), [NOTES]
    kept, seconds = {"Inputs kept": ("kept", "median", ".0f")}, {"CPU time, s": ("seconds", "mean", ".1f")}
    if "unseen" in parts:
        sections += _show_unseen(parts["unseen"])
    if "tabarena" in parts:
        sections += _show_tabarena(parts["tabarena"], stored)
    for part, title, by, columns in (
        (
            "wide",
            "Wide tuning tables",
            ["name", "method"],
            {"Log loss": ("log_loss", "mean", ".3f"), **kept, **seconds},
        ),
        (
            "planted",
            "Tuning tables with known inputs\n\nThese have all their training rows. "
            "Only P1 and P2 matter in `epistasis`, and 20 of 500 in `madelon`.",
            ["name", "seed"],
            {"Error": ("error", "mean", ".1%"), **kept, "Names": ("names", "first", "s"), **seconds},
        ),
        (
            "scenarios",
            "The paper's scenarios, with y cut at its median",
            ["method"],
            {**RUNS, **{field.upper(): (field, "mean", ".3f") for field in ("fnr", "fpr", "f1")}},
        ),
    ):
        if part in parts:
            sections += [f"## {title}", table(parts[part], by, columns)]
    study.publish("Classes", sections)


if __name__ == "__main__":
    main()
