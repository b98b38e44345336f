"""Designs with hundreds of irrelevant inputs, beside BoTorch's ARD GP, and the same with more of them."""

from collections.abc import Sequence

from benchmarks.datasets import WIDE_DESIGNS, wide_design
from benchmarks.methods import evaluate
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import COST, COST_NOTE, RUNS, ratio_table, table

ACCURACY = {
    "NMSE": ("nmse", "median", ".3f"),
    "Exact support": ("exact", "mean", ".0%"),
    "Missed": ("n_missed", "median", "g"),
    "False": ("n_false", "median", "g"),
}
GROWTH = {
    "Time growth": ("seconds_growth", "median", ".1f"),
    "Memory growth": ("added_mb_growth", "median", ".1f"),
}
NOTES = """\
- `sines`: normal inputs, Σ sin(a_j x_j) over five with a from 1 to 0.5, noise sd 0.25 sd(f).
- `additive`: uniform inputs, x₁ + x₂ + x₃ + x₄ + sin 3x₅ + sin 5x₆, noise sd 0.05.
- `friedman`: uniform inputs, Friedman's first function of five, noise sd 0.5 sd(f).

Columns are shuffled. NMSE is MSE / var(y) on 1,000 test rows. It and the counts of inputs are medians."""


def measure(case: Case) -> list[Row]:
    """Fit one design at one size."""
    return [
        evaluate(
            case, wide_design(case["design"], case["seed"], n_rows=case["rows"], n_inputs=case["inputs"])
        )
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=10, timed=True)
    add = parser.add_argument
    add("--botorch-seeds", type=int, default=2, help="runs of BoTorch")
    add("--tenfold-seeds", type=int, default=1, help="runs with ten times the inputs")
    add("--big-seeds", type=int, default=1, help="runs of friedman with 5,000 rows and 1,000 inputs")
    add("--scale", type=float, default=1.0, help="multiply every N and p by this, for a quick look")
    study = Study("wide", parser, argv)
    options = study.options

    def plan(method: str, n_seeds: int, part: str, design: str, n_rows: int, n_inputs: int) -> None:
        n_rows, n_inputs = round(options.scale * n_rows), round(options.scale * n_inputs)
        study.plan(method, n_seeds, part=part, design=design, rows=n_rows, inputs=n_inputs)

    for design, (n_rows, n_inputs) in WIDE_DESIGNS.items():
        plan("sparsegp", options.seeds, "designs", design, n_rows, n_inputs)
        plan("botorch", options.botorch_seeds, "designs", design, n_rows, n_inputs)
        plan("sparsegp", options.tenfold_seeds, "tenfold", design, n_rows, 10 * n_inputs)
    plan("sparsegp", options.big_seeds, "big", "friedman", 5000, 1000)
    rows = study.run(measure)

    designs, tenfold, big = (rows[rows["part"] == part] for part in ("designs", "tenfold", "big"))
    by, columns = ["design", "rows", "inputs"], {**RUNS, **ACCURACY, **COST}
    sections = [NOTES, COST_NOTE]
    if len(designs):
        sections += [table(designs, [*by, "method"], columns), ratio_table(designs, "design", "botorch")]
    if len(tenfold):
        paired = tenfold.merge(designs, "left", ["design", "method", "seed"], suffixes=("", "_before"))
        for field in ("seconds", "added_mb"):
            paired[f"{field}_growth"] = paired[field] / paired[f"{field}_before"]
        sections += ["## Ten times the inputs", "Growth is the ratio to the run above with the same seed."]
        sections += [table(paired, by, {**columns, **GROWTH})]
    if len(big):
        sections += ["## Many rows and many inputs", table(big, by, columns)]
    study.publish("Wide data", sections)


if __name__ == "__main__":
    main()
