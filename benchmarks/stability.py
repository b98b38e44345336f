"""Whether a high selection frequency means a true variable, on the paper's scenarios."""

from collections.abc import Sequence

import pandas as pd

from benchmarks.datasets import SCENARIOS, Scenario, scenario_data
from benchmarks.methods import fit
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import table
from sparsegp.stability import stability_selection

BANDS = {"0 to 20%": 0.2, "over 20 to 50%": 0.5, "over 50 to 80%": 0.8, "over 80%": 1.0}
THRESHOLDS = (0.2, 0.5, 0.8)
BY_BAND = {
    "Inputs": ("frequency", "size", "d"),
    "Truly relevant": ("relevant", "mean", ".1%"),
    "Selected by one fit on all rows": ("selected", "mean", ".1%"),
}
BY_RULE = {"FPR": ("false_positive", "mean", ".3f"), "FNR": ("false_negative", "mean", ".3f")}
NOTE = """\
The paper's scenarios at N = {rows}, each refitted on {resamples} random halves of its rows. {share:.0%} of
the inputs are relevant; where fewer are, fewer in each band will be. Rates are pooled over all inputs."""


def measure(case: Case) -> list[Row]:
    """One row for each input of one data set."""
    data = scenario_data(Scenario(*case["scenario"]), case["seed"], case["rows"])
    model = fit(case, data)
    frequencies = stability_selection(
        model, data.X, data.y, n_resamples=case["resamples"], random_state=case["seed"]
    )
    inputs = zip(frequencies, data.support.tolist(), model.get_support().tolist(), strict=True)
    return [dict(zip(("frequency", "relevant", "selected"), values, strict=True)) for values in inputs]


def band_table(rows: pd.DataFrame) -> str:
    """The share of true variables at each level of frequency."""
    rows = rows.sort_values("frequency")
    bands = pd.cut(rows["frequency"], [-1, *BANDS.values()], labels=list(BANDS)).astype(str)
    return table(rows.assign(frequency=bands), ["frequency"], BY_BAND)


def rule_table(rows: pd.DataFrame) -> str:
    """The errors of keeping the inputs above a frequency, beside those of a single fit."""
    rules = {"one fit on all rows": rows["selected"]}
    rules |= {f"frequency over {threshold:.0%}": rows["frequency"] > threshold for threshold in THRESHOLDS}
    errors = pd.concat(
        pd.DataFrame(
            {
                "rule": rule,
                "false_positive": kept[~rows["relevant"]].astype(float),
                "false_negative": 1.0 - kept[rows["relevant"]],
            }
        )
        for rule, kept in rules.items()
    )
    return table(errors, ["rule"], BY_RULE)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=False)
    parser.add_argument("--rows", type=int, default=400, help="N of each data set")
    parser.add_argument("--resamples", type=int, default=12, help="halves of each data set")
    parser.add_argument("--scenarios", type=int, default=len(SCENARIOS), help="run only the first so many")
    study = Study("stability", parser, argv)
    options = study.options
    for scenario in SCENARIOS[: options.scenarios]:
        study.plan("sparsegp", rows=options.rows, resamples=options.resamples, scenario=scenario)
    rows = study.run(measure)
    note = NOTE.format(rows=options.rows, resamples=options.resamples, share=rows["relevant"].mean())
    study.publish("Stability selection", [note, band_table(rows), rule_table(rows)])


if __name__ == "__main__":
    main()
