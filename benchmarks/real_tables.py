"""Small public tables with decoy columns, beside BoTorch's ARD GP and scikit-learn's boosted trees."""

from collections.abc import Sequence

from benchmarks.datasets import REAL_TABLES, real_split
from benchmarks.methods import evaluate
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import COST, COST_NOTE, PREDICTION, RUNS, ratio_table, table

SELECTION = {"Inputs kept": ("n_selected", "mean", ".1f"), "Decoys kept": ("fpr", "mean", ".1%")}
NOTES = """\
Random 80/20 splits, with at most {rows} training rows and 10 decoys: shuffled copies of real columns.
`botorch` is `SingleTaskGP` at its defaults, with normalised inputs and a standardised outcome. `trees` is
`HistGradientBoostingRegressor` at its defaults, which gives no intervals. Neither selects inputs.
Scores are means over the splits, and sparsegp's time includes its selection."""


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=5, timed=True, tables=True)
    small = ["concrete", "wine", "kin8nm", "pumadyn", "diabetes"]
    parser.add_argument("--tables", nargs="+", choices=REAL_TABLES, default=small, help="tables to use")
    parser.add_argument("--max-rows", type=int, default=500, help="most training rows")
    study = Study("real_tables", parser, argv)
    options = study.options
    for name in options.tables:
        for method in ("sparsegp", "botorch", "trees"):
            study.plan(method, table=name, max_rows=options.max_rows)

    def measure(case: Case) -> list[Row]:
        return [evaluate(case, real_split(case["table"], options.data_dir, case["seed"], case["max_rows"]))]

    rows = study.run(measure)
    sections = [
        NOTES.format(rows=options.max_rows),
        COST_NOTE,
        table(rows, ["table", "method"], {**RUNS, **PREDICTION, **SELECTION, **COST}),
        ratio_table(rows, "table", "botorch"),
    ]
    if "n_false" in rows:
        kept = rows["n_false"].dropna()
        sections.append(f"In all, sparsegp kept {kept.sum():.0f} of {10 * len(kept)} decoys.")
    study.publish("Real tables", sections)


if __name__ == "__main__":
    main()
