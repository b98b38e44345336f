"""Summaries of a study's rows, as Markdown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# For each column of a table: the field of a row, how to aggregate it, and the format of the result.
Columns = Mapping[str, tuple[str, Any, str]]

RUNS: Columns = {"Runs": ("seed", "size", "d")}
COST: Columns = {
    "Fit, s": ("seconds", "median", ".2f"),
    "Predict, s": ("predict_seconds", "median", ".2f"),
    "Fit memory, MB": ("added_mb", "max", ".0f"),
}
PREDICTION: Columns = {
    "RMSE / sd(y)": ("rmse", "mean", ".3f"),
    "NLPD": ("nlpd", "mean", ".3f"),
    "95% coverage": ("coverage", "mean", ".1%"),
}
COST_NOTE = (
    "Methods run one after another, after a warm-up. Times are medians. "
    "Fit memory is the largest rise in the process's resident memory during a fit."
)


def markdown(frame: pd.DataFrame) -> str:
    """A table of the frame's columns, with a dash for what is missing."""
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.astype(object).fillna("–").to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def format_ratios(ratios: pd.Series, digits: int = 3) -> pd.Series:
    """Format ratios with a times sign, and leave missing ones missing."""
    return ratios.map(f"{{:.{digits}f}}×".format, na_action="ignore")


def geometric_mean(ratios: pd.Series) -> float:
    """The geometric mean of the ratios that are not missing."""
    return float(np.exp(np.log(ratios).mean()))


def tabulate_means(means: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> str:
    """Format figures that are already aggregated. ``columns`` gives each title's field and format."""
    cells = {
        title: means[field].map(f"{{:{spec}}}".format, na_action="ignore")
        for title, (field, spec) in columns.items()
    }
    return markdown(pd.DataFrame(cells).reset_index())


def summarise(rows: pd.DataFrame, by: list[str], columns: Columns) -> pd.DataFrame:
    """Formatted aggregates, one line for each group of ``by``. A field that no row has is left empty."""
    rows = rows.reindex(columns=rows.columns.union(list({field for field, _, _ in columns.values()})))
    groups = rows.groupby(by, sort=False)
    cells = {
        title: groups[field].agg(how).map(f"{{:{spec}}}".format, na_action="ignore")
        for title, (field, how, spec) in columns.items()
    }
    return pd.DataFrame(cells).rename_axis([name.replace("_", " ").capitalize() for name in by]).reset_index()


def table(rows: pd.DataFrame, by: list[str], columns: Columns) -> str:
    """`summarise`, as Markdown."""
    return markdown(summarise(rows, by, columns))


def ratios(rows: pd.DataFrame, by: str, field: str, peer: str) -> pd.Series:
    """For each value of ``by``, sparsegp's mean ``field`` over the peer's, on the seeds that both have."""
    paired = rows.pivot_table(field, [by, "seed"], "method", sort=False)
    means = paired.reindex(columns=["sparsegp", peer]).dropna().groupby(by, sort=False).mean()
    return means["sparsegp"] / means[peer]


def ratio_table(rows: pd.DataFrame, by: str, peer: str) -> str:
    """sparsegp's RMSE and time to fit as multiples of the peer's, with their geometric means."""
    both = pd.DataFrame(
        {"RMSE": ratios(rows, by, "rmse", peer), "Fit time": ratios(rows, by, "seconds", peer)}
    )
    if both.empty:
        return f"No run of sparsegp has a finished run of {peer} beside it."
    both.loc["Geometric mean"] = both.prod() ** (1 / len(both))
    lines = both.map("{:.3f}×".format).rename_axis(by.capitalize()).reset_index()
    return f"sparsegp over {peer}, on the seeds that both ran:\n\n{markdown(lines)}"
