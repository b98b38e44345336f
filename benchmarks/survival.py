"""Harrell's C on three tables of times to an event, beside the stored results of 21 learners."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import markdown
from sparsegp import SparseProjectionSurvival

TABLES = {"gbsg": 15, "cost": 30, "uis": 30}
"""With the number of their folds."""
SELECTIONS = ("strict", "soft")
NOTE = """\
The folds are those of Burk et al. (arXiv 2406.04098), and each figure is the mean over them. **The peers were
not run here.** Their figures are that benchmark's own, for learners that were tuned on each training set."""


def measure(case: Case, folder: Path) -> Row:
    frame, folds = (pd.read_csv(folder / f"{name}.csv.gz") for name in (case["table"], "test_rows"))
    rows = folds[(folds["table"] == case["table"]) & (folds["iteration"] == case["fold"])]["row"]
    X, y, is_test = frame.drop(columns=["event", "time"]), frame[["event", "time"]], frame.index.isin(rows)
    gp, start = SparseProjectionSurvival(selection=case["method"], device=case["device"]), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        gp.fit(X[~is_test], y[~is_test])
        seconds = time.process_time() - start
        found = gp.score(X[is_test], y[is_test])
    return {"concordance": found, "seconds": seconds, "n_selected": int(gp.get_support().sum())}


def compare(rows: pd.DataFrame, stored: pd.DataFrame) -> str:
    """A line for each table, and their mean."""
    lines = rows.pivot_table("concordance", "table", "method", sort=False).add_prefix("sparsegp, ")
    lines["Cox"] = stored[stored["learner_id"] == "CPH"].groupby("task_id")["harrell_c"].max()
    lines["Best learner"] = stored.groupby("task_id")["harrell_c"].max()
    lines.loc["Mean"] = lines.mean()
    costs = rows[rows["method"] == SELECTIONS[0]].groupby("table")[["n_selected", "seconds"]].mean()
    costs = costs.set_axis(["Inputs selected", "Fit, s"], axis=1).map("{:.1f}".format)
    return markdown(lines.map("{:.4f}".format).join(costs).rename_axis("Table").reset_index())


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=False, tables=True)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="those to run")
    parser.add_argument("--folds", type=int, default=max(TABLES.values()), help="run only the first so many")
    study = Study("survival", parser, argv)
    options, folder = study.options, study.options.data_dir / "survival"
    for name in options.tables:
        for fold in range(1, 1 + min(TABLES[name], options.folds)):
            for selection in SELECTIONS:
                study.plan(selection, table=name, fold=fold)
    rows = study.run(lambda case: [measure(case, folder)])
    study.publish("Times to an event", [NOTE, compare(rows, pd.read_csv(folder / "stored.csv"))])


if __name__ == "__main__":
    main()
