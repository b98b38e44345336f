"""Tables as they are published, with their gaps and categories, beside boosted trees."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.datasets import SCENARIOS, published_table
from benchmarks.metrics import false_negative_rate, false_positive_rate
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import SparseProjectionRegressor
from sparsegp.simulation import simulate

_ROWS, _SHARE_MISSING = 400, 0.1
TABLES: Columns = {
    "sparsegp": ("rmse", "mean", ".3f"),
    "Trees": ("trees", "mean", ".3f"),
    "Mean ratio": ("ratio", "mean", ".2f"),
    "95% coverage": ("coverage", "mean", ".0%"),
    "Inputs kept": ("kept", "mean", ".1f"),
    "CPU time, s": ("seconds", "mean", ".0f"),
    "Time over the trees'": ("time_ratio", "mean", ".0f"),
}
GAPS: Columns = {
    "FPR": ("fpr", "mean", ".3f"),
    "FNR": ("fnr", "mean", ".3f"),
    "95% coverage": ("coverage", "mean", ".0%"),
    "Coverage with a selected input missing": ("gap_coverage", "mean", ".0%"),
    "Gaps called informative": ("informative", "mean", ".0%"),
}
TABLES_NOTE = """\
Every column but the target is an input. The errors are RMSE / sd(y) on all the other rows that have a target.
The trees are scikit-learn's `HistGradientBoostingRegressor`, with its own handling of gaps and categories."""
GAPS_NOTE = f"""\
The paper's 27 scenarios at N = {_ROWS}, with {_SHARE_MISSING:.0%} of the cells missing at random, in the test
rows too."""


def _published(case: Case, data_dir: Path) -> Row:
    X, y = published_table(case["table"], data_dir)
    X = X.astype(dict.fromkeys(X.columns.difference(X.select_dtypes("number").columns), "category"))
    order = np.random.default_rng(case["seed"]).permutation(len(y))
    train, test = np.split(order, [case["rows"] or round(0.8 * len(y))])
    models, seconds = (SparseProjectionRegressor(), HistGradientBoostingRegressor(random_state=0)), []
    for model in models:
        start = time.process_time()
        model.fit(X.iloc[train], y.iloc[train])
        seconds.append(time.process_time() - start)
    queries, observed = X.iloc[test], y.iloc[test]
    ours, trees = (
        np.sqrt(np.mean((model.predict(queries) - observed) ** 2)) / observed.std() for model in models
    )
    return {
        "training_rows": len(train),
        "rmse": ours,
        "trees": trees,
        "ratio": ours / trees,
        "coverage": observed.between(*models[0].predict_interval(queries)).mean(),
        "kept": int(models[0].get_support().sum()),
        "seconds": seconds[0],
        "time_ratio": seconds[0] / seconds[1],
    }


def _with_gaps(case: Case) -> Row:
    rank, n_relevant, noise_std = SCENARIOS[case["scenario"]]
    rng = np.random.default_rng([case["seed"], case["scenario"]])
    data = simulate(2 * _ROWS, n_relevant=n_relevant, rank=rank, noise_std=noise_std, random_state=rng)
    X = np.where(rng.random(data.X.shape) < _SHARE_MISSING, np.nan, data.X)
    gp = SparseProjectionRegressor().fit(X[:_ROWS], data.y[:_ROWS])
    covered = pd.Series(data.y[_ROWS:]).between(*gp.predict_interval(X[_ROWS:]))
    lacking = np.isnan(X[_ROWS:, gp.get_support()]).any(axis=1)
    return {
        "fpr": false_positive_rate(gp.get_support(), data.support),
        "fnr": false_negative_rate(gp.get_support(), data.support),
        "coverage": covered.mean(),
        "gap_coverage": covered[lacking].mean(),
        "informative": "being missing" in gp.summary(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=5, timed=False, tables=True)
    parts = ["small", "full", "gaps"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="parts to run now")
    parser.add_argument("--gap-seeds", type=int, default=2, help="runs of each scenario with gaps")
    study = Study("whole_tables", parser, argv)
    options = study.options
    study.plan("full", 1, table="ames", rows=None)
    for name in ("life", "ames"):
        study.plan("small", table=name, rows=_ROWS)
    for scenario in range(len(SCENARIOS)):
        study.plan("gaps", options.gap_seeds, scenario=scenario)

    def measure(case: Case) -> list[Row]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*far outside|.*never saw")
            return [_with_gaps(case) if case["method"] == "gaps" else _published(case, options.data_dir)]

    rows, sections = study.run(measure, lambda case: case["method"] in options.parts), []
    if "table" in rows:
        tables = rows.dropna(subset="table").astype({"training_rows": int})
        sections += [
            "## Published tables",
            TABLES_NOTE,
            table(tables, ["table", "training_rows"], {**RUNS, **TABLES}),
        ]
    if "scenario" in rows:
        sections += [
            "## Gaps at random",
            GAPS_NOTE,
            table(rows.dropna(subset="scenario"), ["method"], {**RUNS, **GAPS}),
        ]
    study.publish("Whole tables", sections)


if __name__ == "__main__":
    main()
