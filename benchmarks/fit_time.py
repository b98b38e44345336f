"""The time of a whole fit: beside CatBoost on small tables, and beside an earlier commit on large ones."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.datasets import UCI_TABLES, real_split
from benchmarks.methods import timed_fit
from benchmarks.resources import limited_threads, measured
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import markdown

ROOT = Path(__file__).parents[1]
LARGE_TABLES = ("kin8nm", "pumadyn", "appliances", "uci/keggdirected")
SMALL_NOTE = """\
At most 400 training rows, no decoys, and one thread. The two methods take turns on each split. Times are
means over the splits, and the last line has geometric means."""
LARGE_NOTE = """\
Random 80/20 splits, scored on at most 3,000 test rows. Each fit has a process of its own, and the working
tree and commit {commit} take turns. Times and errors are means over the splits."""


def _small(case: Case, options: argparse.Namespace) -> Row:
    data = real_split(case["table"], options.data_dir, case["seed"], 400, n_decoys=0)
    with limited_threads(1):
        model, ours = timed_fit(case | {"method": "sparsegp"}, data)
        with measured() as importance:
            model.importance()
        theirs = timed_fit(case | {"method": "catboost"}, data)[1]
    return {"seconds": ours["seconds"], "importance": importance["seconds"], "catboost": theirs["seconds"]}


def _large(case: Case, options: argparse.Namespace) -> Row:
    data = real_split(case["table"], options.data_dir, case["seed"], case["max_rows"], n_decoys=0)
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", case["commit"], "sparsegp"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        file = Path(earlier, "table.npz")
        np.savez(file, X=data.X, y=data.y, X_test=data.X_test[:3000], y_test=data.y_test[:3000])

        def run(source: Path | str, threads: int, prefix: str) -> Row:
            command = [sys.executable, "-P", str(ROOT / "benchmarks/fit_once.py"), str(file), case["device"]]
            settings = {"PYTHONPATH": str(source), "OMP_NUM_THREADS": str(threads)}
            found = json.loads(subprocess.check_output(command, env=os.environ | settings))
            return {prefix + name: value for name, value in found.items()}

        runs = run(ROOT, case["threads"], "") | run(earlier, case["threads"], "earlier_")
        return {"rows": len(data.y)} | runs | run(ROOT, 1, "single_") | run(earlier, 1, "earlier_single_")


def _small_table(rows: pd.DataFrame) -> str:
    means = rows.groupby("table", sort=False)[["seconds", "importance", "catboost"]].mean()
    columns = {
        "Fit, s": means["seconds"],
        "CatBoost, s": means["catboost"],
        "Fit / CatBoost": means["seconds"] / means["catboost"],
        "`importance()` / fit": means["importance"] / means["seconds"],
    }
    lines = pd.DataFrame(columns)
    lines.loc["All"] = np.exp(np.log(lines).mean())
    return markdown(lines.map("{:.2f}".format).rename_axis("Table").reset_index())


def _large_table(rows: pd.DataFrame) -> str:
    means = rows.groupby("table", sort=False).mean(numeric_only=True)
    columns = {
        "Rows": means["rows"].map("{:,.0f}".format),
        "Fit, s": means["seconds"].map("{:.1f}".format),
        "Earlier, s": means["earlier_seconds"].map("{:.1f}".format),
        "Time / earlier": (means["seconds"] / means["earlier_seconds"]).map("{:.2f}".format),
        "The same on one thread": (means["single_seconds"] / means["earlier_single_seconds"]).map(
            "{:.2f}".format
        ),
        "RMSE / sd(y)": means["rmse"].map("{:.3f}".format),
        "RMSE / earlier": (means["rmse"] / means["earlier_rmse"]).map("{:.3f}".format),
        "Speed-up over one thread": (means["single_seconds"] / means["seconds"]).map("{:.2f}".format),
    }
    return markdown(pd.DataFrame(columns).rename_axis("Table").reset_index())


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen parts, and write a page of every part that has run."""
    parts = {"small": _small, "large": _large}
    parser = make_parser(__doc__, seeds=2, timed=True, tables=True)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=list(parts), help="parts to run now")
    add("--small", nargs="+", default=list(UCI_TABLES), help="the small tables")
    add("--large", nargs="+", default=list(LARGE_TABLES), help="the large tables")
    add("--large-seeds", type=int, default=1, help="splits of each large table")
    add("--max-rows", type=int, help="most training rows of a large table")
    add("--commit", default="a2d8244", help="the earlier commit, which the clone must have")
    study = Study("fit_time", parser, argv)
    options = study.options
    for name in options.small:
        study.plan("small", table=name)
    for name in options.large:
        study.plan("large", options.large_seeds, table=name, max_rows=options.max_rows, commit=options.commit)
    rows = study.run(
        lambda case: [parts[case["method"]](case, options)], lambda case: case["method"] in options.parts
    )

    small, large = (rows[rows["method"] == part] for part in parts)
    sections = ["## Small tables", SMALL_NOTE, _small_table(small)] if len(small) else []
    if len(large):
        sections += ["## Large tables", LARGE_NOTE.format(commit=options.commit), _large_table(large)]
    study.publish("The time of a fit", sections)


if __name__ == "__main__":
    main()
