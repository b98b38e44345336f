"""TabArena's small regression tables, on its first split, beside its stored results."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import baseline
from benchmarks.datasets import Dataset
from benchmarks.runner import Case, Row, Study, add_selection_option, make_parser
from benchmarks.scoring import MAX_TEST_ROWS, STATED_NOTE, average_runs, score_fit
from benchmarks.tables import format_ratios, geometric_mean, markdown, tabulate_means

REFERENCE = "CAT (tuned)"
TUNED_ON = ("airfoil_self_noise", "concrete_compressive_strength")
_FOLDER = Path("unseen", "tabarena")
OURS = {
    "Rows": ("rows", ",.0f"),
    "RMSE": ("rmse", ".4g"),
    "Inputs kept": ("n_selected", ".1f"),
    "Stated": ("stated", ".2f"),
    "Coverage": ("coverage", ".0%"),
    "CPU time, s": ("seconds", ".1f"),
}
NOTES = f"""\
Each table is fitted as it comes, with its categories, on all the training rows of TabArena's first split.
**The peers were not run here.** Their errors are TabArena's stored ones, under its names: `CAT` is CatBoost
and `LR` a linear model. The split was rebuilt, and one split is noisy. **Airfoil and concrete are tuning
tables too,** so the last column leaves them out. Figures are RMSE over that of `{REFERENCE}`."""


def split_table(name: str, data_dir: Path) -> Dataset:
    """Split a table by its ``is_test`` column, as frames that keep their text."""
    frame = pd.read_csv(data_dir / _FOLDER / f"{name}.csv.gz")
    is_test, y = frame.pop("is_test").to_numpy(bool), frame.pop("y").to_numpy(float)
    no_decoys = np.zeros(frame.shape[1], bool)
    return Dataset(frame[~is_test], y[~is_test], frame[is_test], y[is_test], no_decoys, names=list(frame))


def read_stored(data_dir: Path) -> pd.DataFrame:
    """Read the stored RMSE of the regression tables, with a row for each table and a column for each peer."""
    stored = pd.read_csv(data_dir / _FOLDER / "stored.csv").query("metric == 'rmse'")
    return stored.pivot(index="dataset", columns="method", values="metric_error")


def _measure(case: Case, data_dir: Path) -> Row:
    data = split_table(case["name"], data_dir)
    if len(data.y_test) > MAX_TEST_ROWS:
        raise ValueError(f"{case['name']} has more test rows than are scored, unlike its stored results")
    model, cost = baseline.fit_beside_yardstick(case, data)
    row = cost | score_fit(model, data)
    return row | {"rows": len(data.y), "rmse": row["error"] * float(data.y_test.std())}


def _compare_with_peers(rmse: pd.Series, stored: pd.DataFrame) -> str:
    errors = stored.loc[rmse.index].assign(sparsegp=rmse)
    ratios = errors.div(errors[REFERENCE], axis=0)
    means = {
        "Geometric mean": ratios.apply(geometric_mean),
        "Without the tuning tables": ratios.mask(ratios.index.to_series().isin(TUNED_ON), axis=0).apply(
            geometric_mean
        ),
    }
    lines = ratios.T.assign(**means).sort_values("Geometric mean")
    return markdown(lines.apply(format_ratios).rename_axis("Method").reset_index())


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=False, tables=True)
    add_selection_option(parser)
    baseline.add_store_option(parser)
    study = Study("tabarena", parser, argv)
    data_dir, code = study.options.data_dir, baseline.digest_source()
    stored = read_stored(data_dir)
    for name in stored.index:
        study.plan("sparsegp", name=name, variant=0, code=code)
    rows = study.run(lambda case: [_measure(case, data_dir)])
    means = average_runs(rows, ["name"])
    study.publish(
        "TabArena's regression tables",
        [
            NOTES,
            _compare_with_peers(means["rmse"], stored),
            "## sparsegp's fits",
            STATED_NOTE,
            tabulate_means(means.rename_axis("Table"), OURS),
            "## Beside the baseline",
            *baseline.compare_tables(baseline.pair_with_baseline(study, rows)),
        ],
    )


if __name__ == "__main__":
    main()
