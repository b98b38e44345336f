"""Small regression tables that nothing was tuned on, beside CatBoost, BoTorch's ARD GP and ridge."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks import baseline
from benchmarks.datasets import UNSEEN_FOLDER, real_split
from benchmarks.methods import score
from benchmarks.real_tables import PEERS, PEERS_NOTE, tabulate_errors, tabulate_standings
from benchmarks.runner import Case, Row, Study, add_selection_option, make_parser
from benchmarks.scoring import (
    BELIEVABLE,
    MAX_TEST_ROWS,
    STATED_NOTE,
    TRUST_NOTE,
    average_runs,
    count_believable,
    score_fit,
    score_trust,
)
from benchmarks.tables import geometric_mean, tabulate_means

OURS = {
    "Inputs": ("inputs", ".0f"),
    "Inputs kept": ("n_selected", ".1f"),
    "Stated": ("stated", ".2f"),
    "Coverage": ("coverage", ".0%"),
    "Past 10 sd": ("far", ".2%"),
    "Contradicts": ("contradicts", ".0%"),
    "CPU time, s": ("seconds", ".1f"),
    "Over CatBoost's": ("over_catboost", ".2f"),
}
NOTES = f"""\
**These tables are for reporting, never for tuning.** Judge a change by the aggregates: several tables have
only a few dozen test rows or fewer, so one line is noisy.

{PEERS_NOTE}"""


def _measure(case: Case, data_dir: Path) -> Row:
    data = real_split(f"{UNSEEN_FOLDER}/{case['name']}", data_dir, case["seed"], case["variant"], n_decoys=0)
    data = replace(data, X_test=data.X_test[:MAX_TEST_ROWS], y_test=data.y_test[:MAX_TEST_ROWS])
    model, cost = baseline.fit_beside_yardstick(case, data)
    row = cost | {"rows": len(data.y), "inputs": data.X.shape[1]}
    if case["method"] in PEERS:
        return row | {"error": score(case["method"], model, data)["rmse"]}
    return row | score_fit(model, data) | score_trust(model, data)


def _compare_with_peers(rows: pd.DataFrame) -> list[str]:
    def by_method(field: str) -> pd.DataFrame:
        means = rows.pivot_table(field, ["name", "rows"], "method", sort=False)
        return means.reindex(columns=["sparsegp", *PEERS]).rename_axis(["Table", "Rows"])

    seconds = by_method("seconds")
    ours = average_runs(rows[rows["method"] == "sparsegp"], ["name"]).rename_axis("Table")
    ours["over_catboost"] = (seconds["sparsegp"] / seconds["catboost"]).droplevel("Rows")
    ours = ours.reindex(columns=[field for field, _ in OURS.values()])
    return [
        *tabulate_errors(by_method("error")),
        "## Stated errors, intervals and time",
        STATED_NOTE,
        TRUST_NOTE,
        tabulate_means(ours, OURS),
        f"Stated is between {BELIEVABLE[0]} and {BELIEVABLE[1]} on {count_believable(ours['stated'])} "
        f"tables, and is {geometric_mean(ours['stated']):.2f} in the geometric mean. The mean coverage "
        f"is {ours['coverage'].mean():.1%}.",
        "The CPU time of a fit, with sparsegp's selection included, over each peer's:",
        tabulate_standings(seconds),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=5, timed=False, tables=True)
    methods = ["sparsegp", *PEERS]
    parser.add_argument("--max-rows", type=int, default=400, help="most training rows")
    parser.add_argument("--parts", nargs="+", choices=methods, default=methods, help="methods to run now")
    add_selection_option(parser)
    baseline.add_store_option(parser)
    study = Study("unseen_tables", parser, argv)
    options, code = study.options, baseline.digest_source()
    if not (files := sorted((options.data_dir / UNSEEN_FOLDER).glob("*.csv.gz"))):
        parser.error(f"{options.data_dir / UNSEEN_FOLDER} holds no tables")
    for name in (file.name.removesuffix(".csv.gz") for file in files):
        study.plan("sparsegp", name=name, variant=options.max_rows, code=code)
        for peer in PEERS:  # Without the digest, so that a change to the package does not run them again.
            study.plan(peer, name=name, variant=options.max_rows)
    rows = study.run(
        lambda case: [_measure(case, options.data_dir)], lambda case: case["method"] in options.parts
    )
    if (ours := rows[rows["method"] == "sparsegp"]).empty:
        raise SystemExit("No run of sparsegp has finished with this code and these options.")
    paired = baseline.pair_with_baseline(study, ours)
    study.publish(
        "Unseen tables",
        [NOTES, *_compare_with_peers(rows), "## Beside the baseline", *baseline.compare_tables(paired)],
    )


if __name__ == "__main__":
    main()
