"""The time of a whole fit: beside CatBoost's, on more threads, and beside FSEG on a plain GP."""

import argparse
from collections.abc import Sequence

import numpy as np
import pandas as pd

from benchmarks import datasets, tabarena
from benchmarks.datasets import SCENARIOS, UCI_TABLES, UNSEEN_FOLDER, Dataset, real_split, scenario_data
from benchmarks.methods import timed_fit
from benchmarks.own_models import select_inputs
from benchmarks.resources import limited_threads, measured
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import geometric_mean, markdown

LARGE_TABLES = ("kin8nm", "pumadyn", "appliances", "uci/pol", "uci/keggdirected")
NOTE = """\
The methods take turns on each split, and use one thread unless a column says otherwise. CatBoost is at its
defaults, and is told which columns are categories. Times are means over the splits."""
SECTIONS = {
    "unseen": ("Unseen tables", "At most 400 training rows."),
    "small": ("Small tuning tables", "At most 400 training rows."),
    "whole": ("Tables as they come", "TabArena's on its first split, and Ames on 80% of its rows."),
    "large": ("Large tables", "80% of the rows. A result is the same if its S is equal to the last bit."),
}


def _split(case: Case, options: argparse.Namespace) -> Dataset:
    name, folder = case["table"], options.data_dir
    if case["method"] != "whole":
        return real_split(name, folder, case["seed"], None if case["method"] == "large" else 400, n_decoys=0)
    if name != "ames":
        return tabarena.split_table(name, folder)
    X, y = datasets.published_table(name, folder)
    train, test = np.split(np.random.default_rng(case["seed"]).permutation(len(y)), [round(0.8 * len(y))])
    target, no_decoys = y.to_numpy(float), np.zeros(X.shape[1], bool)
    return Dataset(X.iloc[train], target[train], X.iloc[test], target[test], no_decoys, names=list(X))


def _time_table(case: Case, options: argparse.Namespace) -> Row:
    data, ours = _split(case, options), case | {"method": "sparsegp"}
    with limited_threads(1):
        model, cost = timed_fit(ours, data)
        theirs = timed_fit(case | {"method": "catboost"}, data)[1]
        row = {"rows": len(data.y), "seconds": cost["seconds"], "catboost": theirs["seconds"]}
        if case["method"] == "small":
            with measured() as importance:
                model.importance()
            row["importance"] = importance["seconds"]
    if case["method"] == "large":
        with limited_threads(case["threads"]):
            again, cost = timed_fit(ours, data)
        row |= {"threaded": cost["seconds"], "same": np.array_equal(again.projection_, model.projection_)}
    return row


def _time_own_model(case: Case) -> Row:
    data, plain = scenario_data(SCENARIOS[case["scenario"]], case["seed"], case["rows"]), {"method": "plain"}
    with limited_threads(1):
        select_inputs(case | plain, scenario_data(SCENARIOS[0], 0, 10))  # First imports.
        with measured() as fseg:
            select_inputs(case | plain, data)
        ours = timed_fit(case | {"method": "sparsegp"}, data)[1]
    return {"seconds": ours["seconds"], "fseg": fseg["seconds"]}


def _tabulate(rows: pd.DataFrame, threads: int) -> str:
    rows = rows.dropna(axis=1, how="all")
    fields = rows.columns.intersection(["rows", "seconds", "catboost", "importance", "threaded", "same"])
    means = rows[fields].astype(float).groupby(rows["table"], sort=False).mean()
    times = {
        "Fit, s": means["seconds"],
        "CatBoost, s": means["catboost"],
        "Fit / CatBoost": means["seconds"] / means["catboost"],
    }
    if "importance" in means:
        times["`importance()` / fit"] = means["importance"] / means["seconds"]
    if "threaded" in means:
        times[f"Speed-up on {threads} threads"] = means["seconds"] / means["threaded"]
    lines = pd.DataFrame(times)
    lines.loc["Geometric mean"] = lines.apply(geometric_mean)
    lines = lines.map("{:.2f}".format)
    lines.insert(0, "Rows", means["rows"].map("{:,.0f}".format))
    if "same" in means:
        lines["Same result"] = (means["same"] == 1).map({True: "yes", False: "no"})
    return markdown(
        lines.fillna("–").rename(lambda name: name.split("/")[-1]).rename_axis("Table").reset_index()
    )


def _describe_own_models(rows: pd.DataFrame) -> str:
    ratios = rows["fseg"] / rows["seconds"]
    return (
        f"On {len(rows)} of the paper's scenarios at N = {rows['rows'].max():.0f}, FSEG on the plain "
        f"`ExactGP` of `own_models`\ntakes {geometric_mean(ratios):.2f} times as long as the estimator in "
        f"the geometric mean, and {ratios.max():.2f} times at most."
    )


def _plan(study: Study) -> None:
    options = study.options
    if "unseen" in options.parts:
        for file in sorted((options.data_dir / UNSEEN_FOLDER).glob("*.csv.gz")):
            study.plan("unseen", table=f"{UNSEEN_FOLDER}/{file.name.removesuffix('.csv.gz')}")
    for name in options.small if "small" in options.parts else ():
        study.plan("small", table=name)
    for name in [*tabarena.read_stored(options.data_dir).index, "ames"] if "whole" in options.parts else ():
        study.plan("whole", 1, table=name)
    for name in options.large if "large" in options.parts else ():
        study.plan("large", options.large_seeds, table=name)
    for scenario in range(options.scenarios) if "own" in options.parts else ():
        study.plan("own", 1, scenario=scenario, rows=options.own_rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen parts, and write their page."""
    parser, parts = make_parser(__doc__, seeds=2, timed=True, tables=True), [*SECTIONS, "own"]
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=parts, help="parts to run")
    add("--small", nargs="+", default=list(UCI_TABLES), help="the small tuning tables")
    add("--large", nargs="+", default=list(LARGE_TABLES), help="the large tables")
    add("--large-seeds", type=int, default=1, help="splits of each large table")
    add("--scenarios", type=int, default=len(SCENARIOS), help="run FSEG on only the first so many")
    add("--own-rows", type=int, default=400, help="N for FSEG")
    study = Study("fit_time", parser, argv)
    options = study.options
    _plan(study)
    rows = study.run(
        lambda case: [_time_own_model(case) if case["method"] == "own" else _time_table(case, options)]
    )

    sections = [NOTE]
    for part, (title, note) in SECTIONS.items():
        if len(own := rows[rows["method"] == part]):
            sections += [f"## {title}", note, _tabulate(own, options.threads)]
    if len(own := rows[rows["method"] == "own"]):
        sections += ["## FSEG", _describe_own_models(own)]
    study.publish("The time of a fit", sections)


if __name__ == "__main__":
    main()
