"""The working tree beside a stored baseline, on every kind of data, so that a gain never hides a loss."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import sparsegp
from benchmarks import datasets
from benchmarks.datasets import SCENARIOS, Dataset
from benchmarks.designs import DESIGNS, design
from benchmarks.methods import fit, selection_scores, warm_up
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import markdown

PARTS = (
    "simulation",
    "sharp",
    "stress",
    "noise",
    "wide",
    "designs",
    "tables",
    "decoys",
    "dense",
    "arms",
    "tall",
)
KEY = ["method", "name", "variant", "seed"]
# For each column: the field of a row, and its format.
FIGURES = {
    "Error": ("error", ".3f"),
    "Missed": ("fnr", ".3f"),
    "False": ("fpr", ".3f"),
    "Kept": ("n_selected", ".1f"),
    "Rank": ("rank", ".1f"),
    "Rank right": ("rank_right", ".0%"),
    "Coverage": ("coverage", ".0%"),
}
NOTES = """\
Each cell is the baseline's mean, then the working tree's, over the runs that both have. One figure means that
they agree. Error is RMSE over the standard deviation: of the true function for `designs`, and otherwise of y.
Missed and False are shares of the relevant and of the idle inputs, or for a real table of the decoys. Time is
the working tree's CPU time over the baseline's. Each is in units of a fixed workload that was timed beside
the fit, which takes out most of the difference between machines. In a part's summary, Error and Time are
geometric means of the ratios of its lines."""


def _settings(part: str, seeds: int) -> Iterator[tuple[int, str, Any]]:
    """The number of seeds, the name and the variant of each of a part's settings."""
    few = max(1, seeds // 4)
    match part:
        case "simulation":
            yield from ((seeds, f"N = {n}", i) for n, i in product((400, 200), range(len(SCENARIOS))))
        case "sharp":
            yield from ((seeds, "N = 400", i) for i in range(1, len(SCENARIOS), 6))
        case "stress":
            yield from ((few, name, i) for name, i in product(datasets.STRESSES, range(len(SCENARIOS))))
        case "noise":
            yield from ((2 * seeds, f"N = {n}", p) for n, p in product((40, 100, 400), (10, 50)))
        case "wide":
            yield from ((seeds, name, 0) for name in datasets.WIDE_DESIGNS)
        case "designs":
            yield from ((seeds, name, 0) for name in DESIGNS)
        case "tables":
            yield from ((seeds, name, 400) for name in datasets.UCI_TABLES)
        case "decoys":
            yield from ((2 * few, name, 400) for name in datasets.UCI_TABLES)
        case "dense":
            yield from ((2 * few, name, 100 if name == "lift" else 200) for name in datasets.DENSE_TABLES)
        case "arms":
            yield from ((seeds, name, 500) for name in ("kin8nm", "pumadyn"))
        case "tall":
            yield from ((few, name, 4000) for name in ("simulated", "pumadyn", "appliances"))


def data_of(case: Case, data_dir: Path) -> Dataset:
    """The data of one run. ``variant`` is a scenario's number, a number of inputs or a limit on the rows."""
    name, variant, seed = case["name"], case["variant"], case["seed"]
    match case["method"]:
        case "simulation":
            return datasets.scenario_data(SCENARIOS[variant], seed, int(name.removeprefix("N = ")))
        case "sharp":
            return datasets.sharp_data(SCENARIOS[variant], seed)
        case "stress":
            return datasets.scenario_data(SCENARIOS[variant], seed, 300, name)
        case "noise":
            return datasets.pure_noise(int(name.removeprefix("N = ")), variant, seed)
        case "wide":
            return datasets.wide_design(name, seed)
        case "designs":
            return design(name, seed)
        case "tall" if name == "simulated":
            return datasets.tall_design(variant, seed)
    return datasets.real_split(
        name, data_dir, seed, variant, n_decoys=10 * (case["method"] in ("decoys", "arms"))
    )


def scores(model: Any, data: Dataset) -> Row:
    """What a fit got right and wrong. A real table has no known relevant inputs to miss."""
    chosen = selection_scores(model.get_support(), data)
    row = {"n_selected": chosen["n_selected"], "rank": int(model.rank_)}
    if data.decoy.any():
        row["fpr"] = chosen["fpr"]
    if data.support.any() and not data.names:
        row["fnr"] = chosen["fnr"]
    if data.S is not None:
        row["rank_right"] = float(model.rank_ == len(data.S))
    if len(y := data.y_test[:2000]):
        mean, std = model.predict(data.X_test[:2000], return_std=True)
        truth = y if data.f_test is None else data.f_test
        row["error"] = float(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std())
        row["coverage"] = float(np.mean(np.abs(mean - y) < 1.96 * std))
    return row


def _yardstick() -> float:
    """The CPU time of a fixed mix of factorisations and small tensor operations, as in a fit."""
    matrix, start = torch.eye(300, dtype=torch.float64) + 0.5, time.process_time()
    for _ in range(10):
        vector = torch.cholesky_inverse(torch.linalg.cholesky(matrix))[0]
        for _ in range(100):
            vector = vector.square().clamp_max(1)
    return time.process_time() - start


def _source_digest() -> str:
    """Logged with every run, so that a resumed scorecard never mixes two states of the code."""
    files = sorted(Path(sparsegp.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def comparison(baseline: pd.DataFrame, rows: pd.DataFrame) -> list[str]:
    """A summary of the parts, then a line for each setting."""
    fields = [field for field, _ in FIGURES.values()] + ["seconds", "yardstick"]
    paired = rows.reindex(columns=KEY + fields).merge(
        baseline.reindex(columns=KEY + fields), on=KEY, suffixes=("", "_before")
    )
    if paired.empty:
        return ["The baseline has none of these runs. `--store` adds them to it."]
    for suffix in ("", "_before"):
        paired[f"seconds{suffix}"] /= paired.groupby("method")[f"yardstick{suffix}"].transform("median")
    lines = paired.drop(columns=["variant", "seed"]).groupby(["method", "name"], sort=False).mean()
    ratios = pd.DataFrame({name: lines[name] / lines[f"{name}_before"] for name in ("error", "seconds")})

    def cells(means: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for title, (field, spec) in FIGURES.items():
            before, now = (means[field + end].map(f"{{:{spec}}}".format) for end in ("_before", ""))
            columns[title] = now.where(now == before, before + " → " + now).where(means[field].notna())
        return pd.DataFrame(columns)

    def as_ratio(values: pd.Series) -> pd.Series:
        return values.map("{:.3f}×".format, na_action="ignore")

    geometric = np.exp(np.log(ratios).groupby("method", sort=False).mean())
    summary = cells(lines.groupby("method", sort=False).mean()).assign(
        Error=as_ratio(geometric["error"]), Time=as_ratio(geometric["seconds"])
    )
    detail = cells(lines).assign(Time=as_ratio(ratios["seconds"]))
    return [
        NOTES,
        markdown(summary.rename_axis("Part").reset_index()),
        markdown(detail.rename_axis(["Part", "Setting"]).reset_index()),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the scorecard and write its page."""
    parser = make_parser(__doc__, seeds=4, timed=False, tables=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="parts to run")
    parser.add_argument("--store", action="store_true", help="make these runs the baseline")
    parser.set_defaults(first_seed=0, jobs=2)
    study = Study("scorecard", parser, argv)
    options, code = study.options, _source_digest()
    for part in options.parts:
        for n_seeds, name, variant in _settings(part, options.seeds):
            study.plan(part, n_seeds, name=name, variant=variant, code=code)

    def measure(case: Case) -> list[Row]:
        data = data_of(case, options.data_dir)
        warm_up("sparsegp", case["device"])
        yardstick, start = _yardstick(), time.process_time()
        model = fit(case, data)
        return [{"seconds": time.process_time() - start, "yardstick": yardstick} | scores(model, data)]

    rows = study.run(measure).drop(columns=["code", "device"])
    file = study.results / "scorecard_baseline.csv"
    baseline = pd.read_csv(file) if file.exists() else rows[:0]
    if options.store:
        baseline = pd.concat([baseline, rows]).drop_duplicates(KEY, keep="last")
        baseline.to_csv(file, index=False, float_format="%.6g")
    study.publish("Scorecard", comparison(baseline, rows))


if __name__ == "__main__":
    main()
