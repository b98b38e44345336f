"""Large public tables on a given device: beside CatBoost, xRFM and an SVGP, and as their rows grow."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.datasets import STANDARD_SPLITS, Dataset, real_split, standard_split
from benchmarks.large_peers import PEERS, Predictor, list_installed
from benchmarks.resources import measured
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.scoring import share_far_off
from benchmarks.tables import RUNS, Columns, geometric_mean, markdown, ratio_table, table
from sparsegp import SparseProjectionRegressor
from sparsegp.validation import predictive_scores

OTHER_TABLES = ["kin8nm", "pumadyn", "appliances", "uci/parkinsons", "uci/skillcraft"]
FIGURES: Columns = {
    **RUNS,
    "RMSE": ("rmse", "mean", ".4f"),
    "Worst RMSE": ("rmse", "max", ".4f"),
    "Log loss": ("nlpd", "mean", ".3f"),
    "95% coverage": ("coverage", "mean", ".1%"),
    "Past 10 sd": ("far", "mean", ".2%"),
    "Fit, s": ("seconds", "mean", ".1f"),
    "Predict, s": ("predict_seconds", "mean", ".2f"),
    "Peak memory, MB": ("peak_mb", "max", ".0f"),
}
OWN: Columns = {
    "Inputs": ("n_selected", "mean", ".1f"),
    "Rank": ("rank", "mean", ".1f"),
    "Stated error / held-out": ("stated", "mean", ".2f"),
    "Predict / fit": ("predict_share", "mean", ".2f"),
}
PEERS_NOTE = """\
Each table's standard first split, with X and y standardised. A seed sets each method's random state. Log loss
and coverage are those of a normal with the predicted mean and sd. Peak memory is the most that the fit or the
prediction added: to the process on the CPU, and to PyTorch's allocations on CUDA, which miss CatBoost's."""
GROWTH_NOTE = """\
The RMSE of sparsegp from nested random sets of the training rows, on the same test rows. A table without a
standard split has a random 80/20 one. The last column is the largest ratio of an RMSE to the one before."""


def load(case: Case, data_dir: Path) -> Dataset:
    """The case's rows, standardised by all the training rows."""
    name = case["table"]
    data = (
        standard_split(name, data_dir)
        if name in STANDARD_SPLITS
        else real_split(name, data_dir, case["seed"], None, 0)
    )
    rows = np.sort(np.random.default_rng(case["seed"]).permutation(len(data.y))[: case["rows"]])
    spread = np.where(data.X.std(axis=0) > 0, data.X.std(axis=0), 1.0)
    X, X_test = ((own - data.X.mean(axis=0)) / spread for own in (data.X[rows], data.X_test))
    y, y_test = ((own - data.y.mean()) / data.y.std() for own in (data.y[rows], data.y_test))
    return Dataset(X, y, X_test, y_test, data.decoy)


@contextmanager
def _measured_on(device: str) -> Iterator[Row]:
    """`measured`, with a GPU's queue drained and its own memory in place of the host's."""
    if is_cuda := device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
    with measured() as cost:
        yield cost
        if is_cuda:
            torch.cuda.synchronize(device)
    if is_cuda:
        cost["added_mb"] = (torch.cuda.max_memory_allocated(device) - before) / 1e6


def _fit(method: str, X: np.ndarray, y: np.ndarray, seed: int, device: str) -> tuple[Predictor, Row]:
    if method in PEERS:
        return PEERS[method](X, y, seed, device), {}
    gp = SparseProjectionRegressor(random_state=seed, device=device).fit(X, y)
    if gp.interrupted_:
        raise KeyboardInterrupt  # The estimator survives Ctrl-C, but half a fit is no result.
    likelihood = gp._fitted.likelihood  # The summary states this error too, after many refits.
    error = likelihood.target.scale * (
        likelihood.calibration.whole_error or likelihood.calibration.error or np.nan
    )
    facts = {"n_selected": int(gp.get_support().sum()), "rank": gp.rank_, "stated_error": error}
    return lambda queries: gp.predict(queries, return_std=True), facts  # type: ignore[return-value]


@cache
def _warm_up(method: str, device: str) -> None:
    X = np.random.default_rng(0).normal(size=(60, 3))
    _fit(method, X, np.sin(X[:, 0]) + 0.1 * X[:, 1], 0, device)[0](X)


def measure(case: Case, data: Dataset) -> Row:
    """The errors and the costs of the case's method."""
    method, device = case["method"], case["device"]
    _warm_up(method, device)
    with _measured_on(device) as fitting:
        predict, facts = _fit(method, data.X, data.y, case["seed"], device)
    with _measured_on(device) as predicting, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside")
        mean, std = predict(data.X_test)
    row = facts | {
        "training_rows": len(data.y),
        "rmse": float(np.sqrt(np.mean((mean - data.y_test) ** 2))),
        "seconds": fitting["seconds"],
        "predict_seconds": predicting["seconds"],
        "peak_mb": max(fitting["added_mb"], predicting["added_mb"]),
    }
    if std is None:
        return row
    row["far"] = share_far_off(data.y_test, mean, std)
    return row | predictive_scores(data.y_test, mean, std)._asdict()


def _describe_peers(rows: pd.DataFrame) -> list[str]:
    own = rows[rows["method"] == "sparsegp"]
    own = own.assign(
        stated=own["stated_error"] / own["rmse"], predict_share=own["predict_seconds"] / own["seconds"]
    )
    ratios = [ratio_table(rows, "table", peer) for peer in PEERS if peer in set(rows["method"])]
    return [
        "## Beside other methods",
        PEERS_NOTE,
        table(rows, ["table", "method"], FIGURES),
        table(own, ["table"], OWN),
        *ratios,
    ]


def _describe_growth(rows: pd.DataFrame) -> list[str]:
    sizes = rows["rows"].map("{:,.0f} rows".format, na_action="ignore").fillna("All rows")
    ordered = rows.assign(size=sizes).sort_values("rows")
    errors = ordered.pivot_table("rmse", "table", "size", aggfunc=geometric_mean, sort=False)
    rises = (errors / errors.ffill(axis=1).shift(axis=1)).max(axis=1).map("{:.3f}×".format)
    lines = (
        errors.map("{:.4f}".format, na_action="ignore")
        .assign(**{"Largest step": rises})
        .rename_axis("Table")
        .reset_index()
    )
    return ["## As the rows grow", GROWTH_NOTE, markdown(lines)]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen parts, and write a page of every part that has run."""
    parser, parts = make_parser(__doc__, seeds=1, timed=True, tables=True), ["peers", "growth"]
    add, tables = parser.add_argument, [name for name in STANDARD_SPLITS if name != "keggdirected"]
    add("--parts", nargs="+", choices=parts, default=parts, help="parts to run now")
    add("--tables", nargs="+", choices=STANDARD_SPLITS, default=tables, help="tables with a standard split")
    add("--other-tables", nargs="*", default=OTHER_TABLES, help="further tables, for the growth alone")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="those of them that are installed run")
    add("--rows", type=int, nargs="+", default=[1000, 3000, 8000], help="sizes before the whole table")
    study = Study("standard_splits", parser, argv)
    options = study.options
    peers = [name for name in options.peers if name in list_installed()]
    for name in options.tables:
        study.plan("sparsegp", table=name, rows=None)
        for method in peers:
            study.plan(method, 1, table=name, rows=None)
    for name in options.other_tables:
        study.plan("sparsegp", 1, table=name, rows=None)
    for name in [*options.tables, *options.other_tables]:
        n_rows = len(load({"table": name, "seed": 0, "rows": None}, options.data_dir).y)
        for size in (size for size in sorted(options.rows) if size < n_rows):
            study.plan("sparsegp", 1, table=name, rows=size)

    def is_beside_peers(case: Case) -> bool:
        return case["rows"] is None and case["table"] in options.tables

    rows = study.run(
        lambda case: [measure(case, load(case, options.data_dir))],
        lambda case: ("peers" if is_beside_peers(case) else "growth") in options.parts,
    )
    is_whole, sections = rows["rows"].isna(), []
    if len(beside := rows[is_whole & rows["table"].isin(options.tables)]):
        sections += _describe_peers(beside)
        if absent := [name for name in options.peers if name not in peers]:
            sections.append(f"Not installed: {', '.join(absent)}.")
    if not is_whole.all():
        sections += _describe_growth(
            rows[(rows["method"] == "sparsegp") & (rows["seed"] == options.first_seed)]
        )
    if options.device.startswith("cuda") and torch.cuda.is_available():
        sections.insert(0, f"The device is {torch.cuda.get_device_name(options.device)}.")
    study.publish("Large tables on their standard splits", sections)


if __name__ == "__main__":
    main()
