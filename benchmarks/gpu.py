"""A GPU's accuracy and speed beside xRFM and an SVGP, how busy it is, and the time of its linear algebra."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks import standard_splits
from benchmarks.datasets import STANDARD_SPLITS, Dataset
from benchmarks.large_peers import list_installed
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import SparseProjectionRegressor
from sparsegp._objectives import cholesky
from sparsegp._posterior.exact import ExactPosterior

_SHAPES = ["400x10", "4000x10", "40000x10", "1000000x10", "500x10000", "20000x1000"]
_LINEAR_ALGEBRA = [
    (torch.linalg, "cholesky_ex"),
    (cholesky, "invert_triangle"),
    (cholesky, "multiply_out"),
    (ExactPosterior, "leave_out"),
]
FIGURES: Columns = {
    **RUNS,
    "RMSE": ("rmse", "mean", ".4f"),
    "Worst RMSE": ("rmse", "max", ".4f"),
    "Inputs": ("n_selected", "mean", ".1f"),
    "Fit, s": ("seconds", "median", ".2f"),
    "Slowest fit, s": ("seconds", "max", ".2f"),
    "Predict, s": ("predict_seconds", "median", ".2f"),
    "Peak memory, MB": ("peak_mb", "max", ".0f"),
}
PROFILE: Columns = {
    "Fit, s": ("seconds", "mean", ".2f"),
    "Device busy, s": ("busy_seconds", "mean", ".2f"),
    "Share": ("busy_share", "mean", ".0%"),
    "Factors and inverses, s": ("algebra_seconds", "mean", ".2f"),
}
FIGURES_NOTE = """\
A public table has its standard first split, with X and y standardised. A table named by its shape is
simulated: three inputs act through two directions, the noise has an sd of 0.1, and 2,000 test rows have none.
Times are medians over the seeds, after a warm-up on another table. Predictions include any sd."""
PROFILE_NOTE = """\
The first seed's fit, run twice more. The first time, PyTorch's profiler adds up the device's kernels and
copies. The second time, each Cholesky factor and inverse is timed by itself, with the queue drained before
and after. A fit that made the same ones and nothing else would take that long."""


@cache
def _load_table(name: str, data_dir: Path) -> Dataset:
    return standard_splits.load({"table": name, "seed": 0, "rows": None}, data_dir)


def _simulate(shape: str, seed: int) -> Dataset:
    (n_rows, n_inputs), rng = map(int, shape.split("x")), np.random.default_rng(seed)
    X = rng.uniform(-2, 2, size=(n_rows + 2000, n_inputs))
    f = np.sin(X[:, 0] - 0.7 * X[:, 1]) * (1 + 0.4 * X[:, 2])
    y = f[:n_rows] + 0.1 * rng.standard_normal(n_rows)
    return Dataset(X[:n_rows], y, X[n_rows:], f[n_rows:], np.arange(n_inputs) > 2)


def _time_kernels(fit: Callable[[], object]) -> float:
    with profile(activities=[ProfilerActivity.CUDA]) as profiler:
        fit()
    events = profiler.profiler.kineto_results.events()  # The public summary takes minutes for so many.
    return sum(own.duration_ns() for own in events if own.device_type().name == "CUDA") / 1e9


def _time_linear_algebra(fit: Callable[[], object], device: str) -> float:
    seconds = []

    def read_clock() -> float:
        if device.startswith("cuda"):
            torch.cuda.synchronize(device)
        return time.perf_counter()

    def time_calls(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start, result = read_clock(), function(*arguments, **options)
            seconds.append(read_clock() - start)
            return result

        return call

    # Graphs would hide the calls, and a second thread records none.
    with ExitStack() as patches, ThreadPoolExecutor(1) as thread:
        for owner, name in _LINEAR_ALGEBRA:
            patches.enter_context(mock.patch.object(owner, name, time_calls(getattr(owner, name))))
        thread.submit(fit).result()
    return sum(seconds)


def _profile(case: Case, data: Dataset) -> Row:
    def fit() -> None:
        SparseProjectionRegressor(random_state=case["seed"], device=case["device"]).fit(data.X, data.y)

    busy = _time_kernels(fit) if case["device"].startswith("cuda") else np.nan
    return {"busy_seconds": busy, "algebra_seconds": _time_linear_algebra(fit, case["device"])}


def _describe(rows: pd.DataFrame) -> list[str]:
    sections = [
        "## Accuracy and time",
        FIGURES_NOTE,
        table(rows[rows["method"] != "profile"], ["table", "method"], FIGURES),
    ]
    if len(profiles := rows[rows["method"] == "profile"].dropna(axis=1, how="all")):
        both = profiles.merge(rows.loc[rows["method"] == "sparsegp", ["table", "seed", "seconds"]])
        both["busy_share"] = both.get("busy_seconds", np.nan) / both["seconds"]
        sections += ["## Where the time goes", PROFILE_NOTE, table(both, ["table"], PROFILE)]
    return sections


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen parts, and write a page of every part that has run."""
    parser, methods = (
        make_parser(__doc__, seeds=3, timed=True, tables=True),
        ["sparsegp", "xrfm", "svgp", "profile"],
    )
    add, tables = parser.add_argument, [name for name in STANDARD_SPLITS if name != "keggdirected"]
    add("--parts", nargs="+", choices=methods, default=methods, help="parts to run now")
    add("--tables", nargs="*", choices=STANDARD_SPLITS, default=tables, help="tables with a standard split")
    add("--shapes", nargs="*", default=_SHAPES, help="simulated tables, as ROWSxINPUTS")
    add("--warm-up", default="6000x10", help="the simulated table on which each quick method first runs")
    study = Study("gpu", parser, argv)
    options = study.options
    for name in [*options.tables, *options.shapes]:
        study.plan("sparsegp", table=name)
        study.plan("profile", 1, table=name)
        if name in options.tables:
            if "xrfm" in list_installed():
                study.plan("xrfm", table=name)
            study.plan("svgp", 1, table=name)

    @cache
    def warm_up(method: str) -> None:
        case = {"method": method, "seed": 0, "device": options.device}
        standard_splits.measure(case, _simulate(options.warm_up, 0))

    def measure(case: Case) -> list[Row]:
        name, method = case["table"], case["method"]
        data = (
            _load_table(name, options.data_dir) if name in options.tables else _simulate(name, case["seed"])
        )
        if method == "profile":
            return [_profile(case, data)]
        if method != "svgp":  # All its steps have one shape, so the small warm-up of `measure` is enough.
            warm_up(method)
        return [standard_splits.measure(case, data)]

    # The profiler slows the calls that follow it, so it comes last.
    study.run(measure, lambda case: case["method"] in options.parts and case["method"] != "profile")
    options.redo = []
    rows = study.run(measure, lambda case: case["method"] in options.parts)
    place = (
        [f"The device is {torch.cuda.get_device_name(options.device)}."]
        if options.device.startswith("cuda")
        else []
    )
    study.publish("On a GPU", [*place, *_describe(rows)])


if __name__ == "__main__":
    main()
