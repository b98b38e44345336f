"""Small public tables, beside CatBoost, BoTorch's ARD GP and ridge, and again with decoy columns."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.datasets import (
    ALL_UCI_TABLES,
    DENSE_TABLES,
    PUBLISHED_TABLES,
    REAL_TABLES,
    mean_gradient,
    real_split,
)
from benchmarks.methods import fit, score, warm_up
from benchmarks.runner import Case, Row, Study, add_selection_option, make_parser
from benchmarks.scoring import MAX_TEST_ROWS
from benchmarks.tables import Columns, format_ratios, markdown, table

PEERS = ("catboost", "ard", "ridge")
TABLES = [*ALL_UCI_TABLES, *DENSE_TABLES, "wine", "kin8nm", "pumadyn", "diabetes", *PUBLISHED_TABLES]
_TIE = 0.03
OURS: Columns = {
    "Inputs kept": ("n_selected", "mean", ".1f"),
    "Rank": ("rank", "mean", ".1f"),
    "95% coverage": ("coverage", "mean", ".0%"),
    "RMSE with decoys": ("rmse_with_decoys", "mean", ".3f"),
    "Decoys kept": ("fpr_with_decoys", "mean", ".1%"),
}
WING: Columns = {"Highest rank": ("rank", "max", ".0f"), "Widest angle, degrees": ("angle", "max", ".1f")}
PEERS_NOTE = f"""\
Random 80/20 splits, with the training rows that each line gives and at most {MAX_TEST_ROWS:,} test rows.
Errors are RMSE / sd(y), as means over the splits. `catboost` is at its defaults. `ard` is BoTorch's
`SingleTaskGP` with Matérn 5/2 under its default priors. `ridge` has its penalty chosen by leave-one-out
error. The last column is sparsegp's error over the lowest of those three, picked with hindsight."""
NOTES = f"""\
{PEERS_NOTE}
`hitters`, `life` and `ames` have their numeric columns alone, with each gap at its column's median."""
NLPD_NOTE = "The negative log density of y / sd(y), under a normal with the predicted mean and sd."


def _measure(case: Case, data_dir: Path) -> Row:
    n_decoys = 10 * (case["method"] == "decoys")
    data = real_split(case["table"], data_dir, case["seed"], case["max_rows"], n_decoys)
    data = replace(data, X_test=data.X_test[:MAX_TEST_ROWS], y_test=data.y_test[:MAX_TEST_ROWS])
    warm_up(case["method"], case["device"])
    start = time.process_time()
    model = fit(case, data)
    row = {"seconds": time.process_time() - start, "rows": len(data.y)} | score(case["method"], model, data)
    if "nlpd" in row:
        row["scaled_nlpd"] = row["nlpd"] - float(np.log(data.y_test.std()))
    if case["method"] == "sparsegp" and case["table"] in ("lift", "drag") and model.rank_:
        first, gradient = model.projection_[0], mean_gradient(case["table"], data_dir)
        cosine = abs(first @ gradient) / np.linalg.norm(first) / np.linalg.norm(gradient)
        row["angle"] = float(np.degrees(np.arccos(cosine)))
    return row


def tabulate_standings(means: pd.DataFrame) -> str:
    """Tabulate sparsegp over each peer. ``means`` has a column of errors or of times for each method."""
    lines = []
    for peer in means.columns.drop("sparsegp"):
        ratios = (means["sparsegp"] / means[peer]).dropna()
        counts = [
            (ratios < 1 - _TIE).sum(),
            ratios.between(1 - _TIE, 1 + _TIE).sum(),
            (ratios > 1 + _TIE).sum(),
        ]
        lines.append([peer, f"{ratios.median():.3f}×", f"{np.exp(np.log(ratios).mean()):.3f}×", *counts])
    titles = ["Against", "Median ratio", "Geometric mean", "Wins", f"Within {_TIE:.0%}", "Losses"]
    return markdown(pd.DataFrame(lines, columns=titles))


def tabulate_errors(errors: pd.DataFrame) -> list[str]:
    """Tabulate each method's error on each table, then the standings against each peer and the best one."""
    best = errors[list(PEERS)].min(axis=1)
    cells = errors.map("{:.3f}".format, na_action="ignore")
    cells["Over the best"] = format_ratios(errors["sparsegp"] / best, 2)
    return [markdown(cells.reset_index()), tabulate_standings(errors.assign(best=best))]


def _sections(rows: pd.DataFrame) -> list[str]:
    def by_method(field: str) -> pd.DataFrame:
        means = rows.pivot_table(field, ["table", "rows"], "method", sort=False)
        return means.reindex(columns=["sparsegp", *PEERS]).rename_axis(["Table", "Rows"])

    ours, decoys = (rows[rows["method"] == method] for method in ("sparsegp", "decoys"))
    ours = ours.merge(decoys, "left", ["table", "rows", "seed"], suffixes=("", "_with_decoys"))
    kept = decoys.groupby(
        decoys["table"].isin(ALL_UCI_TABLES).map({True: "the `uci` tables", False: "the others"})
    )
    totals = [f"{part['n_false'].sum():.0f} of {10 * len(part)} on {name}" for name, part in kept]
    sections = [NOTES, *tabulate_errors(by_method("rmse"))]
    nlpd = by_method("scaled_nlpd")[["sparsegp", "ard"]]
    sections += [
        "## Intervals",
        NLPD_NOTE,
        markdown(nlpd.map("{:.2f}".format, na_action="ignore").reset_index()),
    ]
    sections += [
        "## CPU time of a fit",
        "sparsegp's includes its selection.",
        tabulate_standings(by_method("seconds")),
    ]
    sections += [
        "## What sparsegp selects",
        "A decoy is a shuffled copy of a real column, and ten are added.",
    ]
    sections += [table(ours, ["table", "rows"], OURS), f"Decoys kept: {', and '.join(totals)}."]
    if "angle" in ours:
        sections += ["The angle is between the first row of `projection_` and the wing's mean gradient."]
        sections += [table(ours.dropna(subset="angle"), ["table", "rows"], WING)]
    return sections


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    methods = ["sparsegp", "decoys", *PEERS]
    parser = make_parser(__doc__, seeds=4, timed=False, tables=True)
    parser.add_argument("--tables", nargs="+", choices=REAL_TABLES, default=TABLES, help="tables to use")
    parser.add_argument("--max-rows", type=int, default=400, help="most training rows")
    parser.add_argument("--parts", nargs="+", choices=methods, default=methods, help="methods to run now")
    add_selection_option(parser)
    study = Study("real_tables", parser, argv)
    options = study.options
    for name in options.tables:
        for max_rows in {"lift": (100, 200), "drag": (200,)}.get(name, (options.max_rows,)):
            for method in methods:
                study.plan(method, table=name, max_rows=max_rows)
    rows = study.run(
        lambda case: [_measure(case, options.data_dir)], lambda case: case["method"] in options.parts
    )
    study.publish("Real tables", _sections(rows))


if __name__ == "__main__":
    main()
