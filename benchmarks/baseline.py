"""Stores a study's runs as its baseline, and sets the working tree's runs beside them."""

import argparse
import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import sparsegp
from benchmarks.datasets import Dataset
from benchmarks.methods import fit, warm_up
from benchmarks.runner import Case, Row, Study
from benchmarks.scoring import average_runs
from benchmarks.tables import format_ratios, geometric_mean, markdown
from sparsegp._files.atomic import write_atomically

KEY = ["method", "name", "variant", "seed"]
"""The fields that name a run in every baseline."""
NO_PAIRS = "The baseline has none of these runs. `--store` adds them to it."
CELL_NOTE = """\
Each cell is the baseline's mean, then the working tree's, over the runs that both have. One figure means that
they agree."""
TIME_NOTE = """\
Time over the baseline's is a ratio of CPU times. Each is in units of a fixed workload that was timed beside
the fit, which takes out most of the difference between machines."""
_WATCHED = {"error": "error", "noise_std": "the fitted noise"}
_MAX_NAMED = 10


def add_store_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--store``, which `pair_with_baseline` obeys."""
    parser.add_argument("--store", action="store_true", help="make these runs the baseline")


def digest_source() -> str:
    """Digest the package's code. Planned with every run, it keeps a log from mixing two states of it."""
    files = sorted(Path(sparsegp.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _time_yardstick() -> float:
    """Time a fixed mix of factorisations and small tensor operations, as in a fit."""
    matrix, start = torch.eye(300, dtype=torch.float64) + 0.5, time.process_time()
    for _ in range(10):
        vector = torch.cholesky_inverse(torch.linalg.cholesky(matrix))[0]
        for _ in range(100):
            vector = vector.square().clamp_max(1)
    return time.process_time() - start


def fit_beside_yardstick(case: Case, data: Dataset) -> tuple[Any, Row]:
    """Fit after a warm-up, and return the model with its CPU time and that of a fixed workload."""
    warm_up(case["method"], case["device"])
    yardstick, start = _time_yardstick(), time.process_time()
    model = fit(case, data)
    return model, {"seconds": time.process_time() - start, "yardstick": yardstick}


def pair_with_baseline(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Return `pair_runs` of the study's baseline and ``rows``, which ``--store`` first adds to it."""
    file = study.results / f"{study.name}_baseline.csv"
    baseline = pd.read_csv(file, dtype={"code": str, "support": str}) if file.exists() else rows[:0]
    if study.options.store:
        stored = rows.drop(columns=["device", "selection"], errors="ignore")
        baseline = pd.concat([baseline, stored]) if len(baseline) else stored
        baseline = baseline.drop_duplicates(KEY, keep="last")
        write_atomically(
            file, baseline.to_csv(index=False, float_format="%.9g", lineterminator="\n").encode()
        )
    return pair_runs(baseline, rows)


def pair_runs(baseline: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Join the runs that both have. The baseline's fields end in ``_before``, and ``cost`` is added.

    ``cost`` is the CPU time in units of the median yardstick of the run's method.
    """
    fields = rows.columns.union(baseline.columns).union(list(_WATCHED))
    paired = rows.reindex(columns=fields).merge(
        baseline.reindex(columns=fields), on=KEY, suffixes=("", "_before")
    )
    for end in ("", "_before"):
        yardstick = paired.groupby("method")[f"yardstick{end}"].transform("median")
        paired[f"cost{end}"] = paired[f"seconds{end}"] / yardstick
    return paired


def describe_changes(paired: pd.DataFrame) -> str:
    """Say in how many runs the selection differs from the baseline's, and how far any error has moved."""
    names = "`" + paired[KEY].astype(str).agg(", ".join, axis=1) + "`"
    differs = paired["support"] != paired["support_before"]
    sentences = [f"The selection differs from the baseline's in {differs.sum()} of {len(paired)} runs."]
    for field, words in _WATCHED.items():
        now, before = paired[field], paired[f"{field}_before"]
        change = ((now - before) / before).abs().mask(now == before, 0.0)
        change = change.mask(now.isna() != before.isna(), np.inf).dropna()
        if len(change):  # The baseline has nine digits, so a smaller change than 1e-8 cannot be told.
            size = "under 1e-08" if change.max() < 1e-8 else f"{change.max():.2g} ({names[change.idxmax()]})"
            sentences.append(f"The largest relative change in {words} is {size}.")
    before, now = (", ".join(paired[field].unique()) for field in ("code_before", "code"))
    parts = [
        " ".join(sentences),
        f"The digest of the package's code is `{before}` in the baseline, and `{now}` in the working tree.",
    ]
    if differs.any():
        parts.append(f"The first runs that select otherwise: {'; '.join(names[differs][:_MAX_NAMED])}.")
    return "\n\n".join(parts)


def format_change(means: pd.DataFrame, field: str, spec: str) -> pd.Series:
    """Format the baseline's and the working tree's ``field`` as "a → b", or as one figure if they agree."""
    before, now = (
        means[field + end].map(lambda value: "–" if pd.isna(value) else format(value, spec))
        for end in ("_before", "")
    )
    return now.where((now == before) | (before == "–"), before + " → " + now)


def compare_tables(paired: pd.DataFrame) -> list[str]:
    """Write the sections that set real tables beside the baseline: what has changed, and a line for each."""
    if paired.empty:
        return [NO_PAIRS]
    means = average_runs(paired, ["name"])
    errors, costs = (means[field] / means[f"{field}_before"] for field in ("error", "cost"))
    cells = {
        "RMSE / sd(y)": format_change(means, "error", ".3f"),
        "RMSE over the baseline's": format_ratios(errors),
        "Stated": format_change(means, "stated", ".2f"),
        "Coverage": format_change(means, "coverage", ".0%"),
        "Time over the baseline's": format_ratios(costs),
    }
    return [
        describe_changes(paired),
        f"RMSE over the baseline's is {errors.median():.3f}× in the median, {geometric_mean(errors):.3f}× in "
        f"the geometric mean and {errors.max():.3f}× at worst. Time over the baseline's is "
        f"{geometric_mean(costs):.3f}× in the geometric mean.",
        f"{CELL_NOTE}\n{TIME_NOTE}",
        markdown(pd.DataFrame(cells).rename_axis("Table").reset_index()),
    ]
