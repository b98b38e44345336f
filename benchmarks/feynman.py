"""Selection on the Feynman equations, among 50 idle inputs for each true one, beside stored BART results."""

import json
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import baseline
from benchmarks.datasets import Dataset, shuffled_split
from benchmarks.formulas import evaluate_formula
from benchmarks.methods import selection_scores
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.scoring import score_fit
from benchmarks.tables import markdown, table

ROWS, IDLE_PER_INPUT, SNRS = 500, 50, (1, 10)
_FOLDER = Path("unseen", "feynman")
_HINDSIGHT = "The best stored F1 on each equation"
FIGURES = {"F1": ("f1", ".3f"), "TPR": ("tpr", ".3f"), "False inputs a fit": ("n_false", ".3f")}
NOTES = f"""\
Each problem has {ROWS} rows. Every input of the equation is uniform on its range, and has {IDLE_PER_INPUT}
idle inputs with the same range. The noise is normal, with the variance of the function over the
signal-to-noise ratio (SNR). TPR is the share of the true inputs that were selected. Figures are means over
the equations, and times are medians.

**The peers were not run here.** Their figures are the stored ones of arXiv 2509.07121, as means over its
seeds, and their times are from its authors' machines. **The design was rebuilt,** so the draws differ from
theirs, and that the idle inputs share the true ones' ranges is an assumption. sparsegp's time is CPU time."""


def draw_problem(name: str, formula: str, ranges: dict[str, list[float]], snr: float, seed: int) -> Dataset:
    """Draw the rows of one equation with its idle inputs, in shuffled columns and with no test rows."""
    rng = np.random.default_rng([seed, round(100 * snr), *name.encode()])
    lower, upper = np.tile(np.array(list(ranges.values())).T, 1 + IDLE_PER_INPUT)
    X = rng.uniform(lower, upper, (ROWS, len(lower)))
    f = evaluate_formula(formula, dict(zip(ranges, X.T, strict=False)))
    return shuffled_split(X, f + np.sqrt(f.var() / snr) * rng.standard_normal(ROWS), ROWS, len(ranges), rng)


def score_support(selected: np.ndarray, data: Dataset) -> Row:
    """Score a boolean mask of the inputs by its F1, its true positive rate and its count of false inputs."""
    counts, n_true = selection_scores(selected, data), int(data.support.sum())
    n_found = n_true - counts["n_missed"]
    f1 = 2 * n_found / (n_true + counts["n_selected"])
    return {"f1": f1, "tpr": n_found / n_true, "n_false": counts["n_false"]}


def read_stored(data_dir: Path) -> pd.DataFrame:
    """Read the peers' results in this study's fields. The file has its rates in per cent."""
    stored = pd.read_csv(data_dir / _FOLDER / "stored.csv.gz")
    return pd.DataFrame(
        {
            "method": stored["Algorithm"],
            "name": stored["dataset_name"],
            "variant": stored["SNR"],
            "f1": stored["F1"],
            "tpr": stored["TPR"] / 100,
            "n_false": stored["FPR"] / 100 * (stored["p"] - stored["p0"]),
            "seconds": stored["Runtime"],
        }
    )


def _compare_with_peers(rows: pd.DataFrame, stored: pd.DataFrame) -> str:
    """``rows`` and ``stored`` are of one SNR."""
    ours = rows.groupby(["method", "name"], as_index=False)[["f1", "tpr", "n_false", "seconds"]].mean()
    stored = stored[stored["name"].isin(ours["name"])]
    stored = stored.loc[stored.groupby("method")["f1"].transform("mean").sort_values(ascending=False).index]
    best = stored.groupby("name", as_index=False)["f1"].max().assign(method=_HINDSIGHT)
    columns = {"Equations": ("name", "size", "d")}
    columns |= {title: (field, "mean", spec) for title, (field, spec) in FIGURES.items()}
    return table(
        pd.concat([ours, stored, best]), ["method"], columns | {"Fit, s": ("seconds", "median", ".1f")}
    )


def _compare_with_baseline(paired: pd.DataFrame) -> list[str]:
    if paired.empty:
        return [baseline.NO_PAIRS]
    means = paired.groupby("variant").mean(numeric_only=True)
    cells = pd.DataFrame({title: baseline.format_change(means, *figure) for title, figure in FIGURES.items()})
    cells["Time"] = (means["cost"] / means["cost_before"]).map("{:.3f}×".format)
    return [
        baseline.describe_changes(paired),
        f"{baseline.CELL_NOTE}\n{baseline.TIME_NOTE}",
        markdown(cells.rename_axis("SNR").reset_index()),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=False, tables=True)
    baseline.add_store_option(parser)
    study = Study("feynman", parser, argv)
    data_dir, code = study.options.data_dir, baseline.digest_source()
    equations = pd.read_csv(data_dir / _FOLDER / "equations.csv", index_col="name")
    for name, snr in product(equations.index, SNRS):
        study.plan("sparsegp", name=name, variant=snr, code=code)

    def measure(case: Case) -> list[Row]:
        formula, ranges = equations.loc[case["name"], ["formula", "ranges"]]
        data = draw_problem(case["name"], formula, json.loads(ranges), case["variant"], case["seed"])
        model, cost = baseline.fit_beside_yardstick(case, data)
        return [cost | score_fit(model, data) | score_support(model.get_support(), data)]

    rows, stored, sections = study.run(measure), read_stored(data_dir), [NOTES]
    for snr, part in rows.groupby("variant"):
        sections += [
            f"## SNR {snr}",
            _compare_with_peers(part, stored[stored["variant"] == snr]),
            f"sparsegp selects exactly the true inputs in {(part['f1'] == 1).sum()} of {len(part)} fits, and "
            f"keeps {part['n_false'].sum()} false input(s) in all.",
        ]
    sections += ["## Beside the baseline", *_compare_with_baseline(baseline.pair_with_baseline(study, rows))]
    study.publish("The Feynman equations", sections)


if __name__ == "__main__":
    main()
