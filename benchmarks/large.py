"""Large tables: growth with the rows, GPBoost and boosted trees beside sparsegp, and its predictors."""

import argparse
from collections.abc import Sequence
from copy import deepcopy
from functools import lru_cache
from typing import Any

import pandas as pd

from benchmarks.datasets import REAL_TABLES, Dataset, real_split, tall_design
from benchmarks.methods import evaluate, prediction_scores, score, timed_fit
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import COST, COST_NOTE, PREDICTION, RUNS, Columns, ratio_table, table
from benchmarks.vecchia import run_gpboost

PREDICTORS = ("exact", "neighbours", "patchwork")
SCALING: Columns = {
    "Time growth": ("growth", "median", ".1f"),
    "Process peak, MB": ("process_mb", "max", ".0f"),
    "Missed": ("n_missed", "max", "g"),
    "False": ("n_false", "max", "g"),
}
PREDICTOR_COST: Columns = {
    "Predict, s": ("predict_seconds", "median", ".2f"),
    "Memory, MB": ("predict_added_mb", "max", ".0f"),
}
SCALING_NOTE = """\
27 uniform inputs, of which six act through two directions. Growth is the ratio to the line above. The
process's peak covers the fit and the prediction of 2,000 rows, with Python, the libraries and the data."""
PEERS_NOTE = """\
Random 80/20 splits. `gpboost` is a Vecchia GP with an ARD Matérn 3/2 kernel and 20 neighbours, and `trees` is
`HistGradientBoostingRegressor` at its defaults. sparsegp's time includes its selection."""


class _Measure:
    """Measures any case, and keeps the latest fit to a table so that the predictors can share it."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._fit = lru_cache(maxsize=1)(self._fit_sparsegp)

    def _data(self, name: str, seed: int) -> Dataset:
        return real_split(name, self._options.data_dir, seed, self._options.max_rows, n_decoys=0)

    def _fit_sparsegp(self, name: str, seed: int) -> tuple[Any, Row]:
        case = {"method": "sparsegp", "seed": seed, "device": self._options.device}
        return timed_fit(case, self._data(name, seed))

    def __call__(self, case: Case) -> list[Row]:
        if case["part"] == "scaling":
            return [evaluate(case, tall_design(case["rows"], case["seed"]))]
        data = self._data(case["table"], case["seed"])
        return [{"rows": len(data.y)} | self._on_table(case, data)]

    def _on_table(self, case: Case, data: Dataset) -> Row:
        if case["method"] == "trees":
            return evaluate(case, data)
        if case["method"] == "gpboost":
            limit = self._options.time_limit
            result = run_gpboost(
                data.X, data.y, data.X_test, seed=case["seed"], threads=case["threads"], time_limit=limit
            )
            if result is None:
                return {"unfinished_after": limit}
            mean, std, cost = result
            return cost | prediction_scores(data.y_test, mean, std)
        model, cost = self._fit(case["table"], case["seed"])
        # A copy, so that no predictor profits from what another has prepared.
        return cost | score(
            "sparsegp", deepcopy(model).set_params(predictor=case.get("predictor", "auto")), data
        )


def _scaling(rows: pd.DataFrame) -> list[str]:
    rows = rows.assign(
        growth=rows["seconds"] / rows.groupby("seed")["seconds"].shift(),
        process_mb=rows[["peak_mb", "predict_peak_mb"]].max(axis=1),
    )
    return [
        "## Growth with the rows",
        SCALING_NOTE,
        table(rows, ["rows"], {**RUNS, **PREDICTION, **COST, **SCALING}),
    ]


def _peers(rows: pd.DataFrame) -> list[str]:
    facts = []
    for run in rows.to_dict("records"):
        if pd.notna(limit := run.get("unfinished_after")):
            facts.append(f"- {run['table']}, seed {run['seed']}: gpboost was unfinished after {limit:g} s.")
        elif run["method"] == "sparsegp":
            facts.append(
                f"- {run['table']}, seed {run['seed']}: sparsegp chose rank {run['rank']:g}, {run['kernel']} "
                f"and {len(run['selected'])} inputs: {', '.join(run['selected'])}."
            )
    scores = table(rows, ["table", "rows", "method"], {**RUNS, **PREDICTION, **COST})
    return [
        "## Beside other methods",
        PEERS_NOTE,
        scores,
        ratio_table(rows, "table", "gpboost"),
        "\n".join(facts),
    ]


def _predictors(rows: pd.DataFrame) -> list[str]:
    scores = table(rows, ["table", "rows", "predictor"], {**RUNS, **PREDICTION, **PREDICTOR_COST})
    return ["## Three predictors on one fit", "Time and memory include each predictor's preparation.", scores]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen parts, and write a page of every part that has run."""
    parts = {"scaling": _scaling, "peers": _peers, "predictors": _predictors}
    parser = make_parser(__doc__, seeds=1, timed=True, tables=True)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=list(parts), help="parts to run now")
    add(
        "--tables", nargs="+", choices=REAL_TABLES, default=["kin8nm", "pumadyn", "appliances"], help="tables"
    )
    add("--max-rows", type=int, help="most training rows of a table")
    add("--rows", type=int, nargs="+", default=[10**4, 10**5, 10**6], help="sizes of the simulated table")
    add("--time-limit", type=float, default=600.0, help="seconds that GPBoost may take on a table")
    study = Study("large", parser, argv)
    options = study.options
    for n_rows in sorted(options.rows):
        study.plan("sparsegp", part="scaling", rows=n_rows)
    for name in options.tables:
        for method in ("sparsegp", "gpboost", "trees"):
            study.plan(method, part="peers", table=name, max_rows=options.max_rows)
        for predictor in PREDICTORS:
            study.plan(
                "sparsegp", part="predictors", table=name, max_rows=options.max_rows, predictor=predictor
            )
    rows = study.run(_Measure(options), wanted=lambda case: case["part"] in options.parts)

    sections = [text for part, runs in rows.groupby("part", sort=False) for text in parts[part](runs)]
    study.publish("Large tables", [COST_NOTE, *sections])


if __name__ == "__main__":
    main()
