"""The working tree beside a stored baseline, on every kind of data, so that a gain never hides a loss."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import baseline, datasets, responses
from benchmarks.datasets import SCENARIOS, Dataset
from benchmarks.designs import DESIGNS, design
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.scoring import (
    BELIEVABLE,
    STATED_NOTE,
    TRUST_NOTE,
    average_runs,
    count_believable,
    score_fit,
    score_trust,
)
from benchmarks.tables import format_ratios, markdown

PARTS = (
    "simulation",
    "sharp",
    "stress",
    "noise",
    "wide",
    "designs",
    "responses",
    "tables",
    "decoys",
    "dense",
    "arms",
    "tall",
)
# For each column: the field of a row, and its format.
FIGURES = {
    "Error": ("error", ".3f"),
    "Missed": ("fnr", ".3f"),
    "False": ("fpr", ".3f"),
    "Kept": ("n_selected", ".1f"),
    "Rank": ("rank", ".1f"),
    "Rank right": ("rank_right", ".0%"),
    "Stated": ("stated", ".2f"),
    "Coverage": ("coverage", ".0%"),
    "Past 10 sd": ("far", ".2%"),
    "Contradicts": ("contradicts", ".0%"),
}
NOTES = f"""\
{baseline.CELL_NOTE}
Error is RMSE over the standard deviation: of the true function for `designs` and the simulated
`responses`, and otherwise of y. Where that function is constant, the standard deviation is y's.
Missed and False are shares of the relevant and of the idle inputs, or for a real table of the decoys.
{STATED_NOTE}
{TRUST_NOTE}
{baseline.TIME_NOTE}
In a part's summary, Error and Time are geometric means of the ratios of its lines."""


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
        case "responses":
            yield from ((2 * seeds, name, 0) for name in responses.SIMULATED)
            yield 2 * few, responses.CORROSION, 0
        case "tables":
            yield from ((seeds, name, 400) for name in datasets.ALL_UCI_TABLES)
        case "decoys":
            yield from ((2 * few, name, 400) for name in datasets.ALL_UCI_TABLES)
        case "dense":
            yield from ((2 * few, name, 100 if name == "lift" else 200) for name in datasets.DENSE_TABLES)
            yield 2 * few, "eyedata", 200
        case "arms":
            yield from ((seeds, name, 500) for name in ("kin8nm", "pumadyn"))
        case "tall":
            yield from ((few, name, 4000) for name in ("simulated", "pumadyn", "appliances"))


def list_settings(part: str, seeds: int, *, quick: bool) -> list[tuple[int, str, Any]]:
    """List a part's settings with their numbers of seeds.

    The quick form has the first seed of each setting, and only every other one of the many stresses.
    """
    settings = list(_settings(part, seeds))
    if not quick:
        return settings
    return [(1, name, variant) for _, name, variant in settings[:: 2 if part == "stress" else 1]]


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
        case "responses" if name == responses.CORROSION:
            return responses.split_corrosion(data_dir, seed)
        case "responses":
            return responses.draw_response(name, seed)
        case "tall" if name == "simulated":
            return datasets.tall_design(variant, seed)
    return datasets.real_split(
        name, data_dir, seed, variant, n_decoys=10 * (case["method"] in ("decoys", "arms"))
    )


def _measure(case: Case, data_dir: Path) -> Row:
    data = data_of(case, data_dir)
    model, cost = baseline.fit_beside_yardstick(case | {"method": "sparsegp"}, data)
    row = cost | score_fit(model, data) | score_trust(model, data)
    if case["name"] in responses.SYMPTOMS:
        row["symptom"] = responses.measure_symptom(case["name"], model, data)
    return row


def _format_figures(means: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({title: baseline.format_change(means, *figure) for title, figure in FIGURES.items()})


def _tabulate_symptoms(lines: pd.DataFrame) -> list[str]:
    lines = lines[lines.index.isin(responses.SYMPTOMS, level="name")].droplevel("method")
    if lines.empty:
        return []
    cells = [
        (name, responses.SYMPTOMS[name].words, f"{responses.SYMPTOMS[name].ideal:.2f}", figure)
        for name, figure in baseline.format_change(lines, "symptom", ".2f").items()
    ]
    return [
        "## Symptoms of particular responses",
        markdown(pd.DataFrame(cells, columns=["Setting", "Figure", "Ideal", "Measured"])),
    ]


def compare(paired: pd.DataFrame) -> list[str]:
    """Write the page's sections: what has changed, a summary of the parts, and a line for each setting."""
    if paired.empty:
        return [baseline.NO_PAIRS]
    fields = [*(field for field, _ in FIGURES.values()), "cost", "symptom"]
    lines = average_runs(paired, ["method", "name"]).reindex(
        columns=[field + end for field in fields for end in ("", "_before")]
    )
    ratios = pd.DataFrame({name: lines[name] / lines[f"{name}_before"] for name in ("error", "cost")})
    geometric = np.exp(np.log(ratios).groupby("method", sort=False).mean())
    summary = _format_figures(average_runs(lines.reset_index(), ["method"])).assign(
        Error=format_ratios(geometric["error"]), Time=format_ratios(geometric["cost"])
    )
    detail = _format_figures(lines).assign(Time=format_ratios(ratios["cost"]))
    real = lines[lines.index.isin(["tables", "dense"], level="method")]
    return [
        baseline.describe_changes(paired),
        f"All the fits together take {paired['cost'].sum() / paired['cost_before'].sum():.3f}× the "
        f"baseline's time. Stated is between {BELIEVABLE[0]} and {BELIEVABLE[1]} on "
        f"{count_believable(real['stated'])} lines of `tables` and `dense`, and in the baseline on "
        f"{count_believable(real['stated_before'])}.",
        NOTES,
        markdown(summary.rename_axis("Part").reset_index()),
        markdown(detail.rename_axis(["Part", "Setting"]).reset_index()),
        *_tabulate_symptoms(lines),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the scorecard and write its page."""
    parser = make_parser(__doc__, seeds=4, timed=False, tables=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="parts to run")
    parser.add_argument("--quick", action="store_true", help="run a fixed subset, with its page in runs/")
    baseline.add_store_option(parser)
    parser.set_defaults(first_seed=0, jobs=2)
    study = Study("scorecard", parser, argv)
    options, code = study.options, baseline.digest_source()
    for part in options.parts:
        for n_seeds, name, variant in list_settings(part, options.seeds, quick=options.quick):
            study.plan(part, n_seeds, name=name, variant=variant, code=code)
    rows = study.run(lambda case: [_measure(case, options.data_dir)])
    file = options.out / "runs" / "scorecard_quick.md" if options.quick else None
    study.publish("Scorecard", compare(baseline.pair_with_baseline(study, rows)), file)


if __name__ == "__main__":
    main()
