"""The paper's simulation: rank, MSE of S, FNR and FPR on its 27 scenarios, and its ROC figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.baselines import select_with_baselines
from benchmarks.datasets import SCENARIOS, Scenario, scenario_data
from benchmarks.methods import fit, selection_scores
from benchmarks.metrics import projection_mse
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, markdown, summarise, table

PARAMETERS = {
    "default": {},
    "lenient": {"selection": "lenient"},
    "bic": {"criterion": "bic", "kernel": "exponential"},
}
SCENARIO = "(q, p₀, σ²)"

# The overall figures of Park et al., tables 1 to 4. Their own method is named FSEG here.
PAPER = pd.DataFrame(
    [
        {
            "method": "FSEG",
            "fnr": 0.05,
            "fpr": 0.08,
            "rank_right": 0.7963,
            "rank_near": 0.9556,
            "mse_of_s": 0.0137,
        },
        {"method": "KL-F", "fnr": 0.19, "fpr": 0.07},
        {"method": "KL-S", "fnr": 0.19, "fpr": 0.10},
        {"method": "VAM", "fnr": 0.19, "fpr": 0.08},
    ]
)
OVERALL = {
    "FNR": ("fnr", "mean", ".3f"),
    "FPR": ("fpr", "mean", ".3f"),
    "Rank right": ("rank_right", "mean", ".1%"),
    "Rank within one": ("rank_near", "mean", ".1%"),
    "MSE of S": ("mse_of_s", "mean", ".4f"),
}
NOTES = """\
`default` has no arguments, and `lenient` is `selection="lenient"`. `bic` is the paper's own method, which is
`criterion="bic", kernel="exponential"`.
KL-F, KL-S, VAM and ARD order the inputs of a Matérn 3/2 ARD GP, and BIC chooses how many to keep.
KL-F is a reconstruction that was not checked against its authors' text.

The paper states neither its N nor how it scales S. Here both matrices have unit Frobenius norm, the one of
lower rank is padded with zero rows, and row order and signs are matched."""


def measure(case: Case) -> list[Row]:
    """Run one method, or the four baselines, on one data set."""
    scenario = Scenario(*case["scenario"])
    data = scenario_data(scenario, case["seed"], case["rows"])
    if case["method"] == "baselines":
        selections = select_with_baselines(data.X, data.y)
        return [{"method": name} | selection_scores(mask, data) for name, mask in selections.items()]
    model = fit(case, data, **PARAMETERS[case["method"]])
    assert data.S is not None
    rank = int(model.rank_)
    structure = {
        "rank": rank,
        "rank_right": float(rank == scenario.rank),
        "rank_near": float(abs(rank - scenario.rank) <= 1),
        "mse_of_s": projection_mse(model.projection_, data.S),
    }
    return [selection_scores(model.get_support(), data) | structure]


def _overall(rows: pd.DataFrame) -> list[str]:
    paper = summarise(PAPER.assign(method=PAPER["method"] + ", in the paper"), ["method"], OVERALL)
    ours = summarise(rows, ["method"], {**RUNS, **OVERALL})
    sections = [markdown(pd.concat([ours, paper.assign(Runs="675")]))]
    shared = rows[rows.groupby([SCENARIO, "seed"])["method"].transform("size") == rows["method"].nunique()]
    if 0 < len(shared) < len(rows):
        sections += ["On the data sets that every method ran:"]
        sections += [markdown(summarise(shared, ["method"], {**RUNS, **OVERALL}))]
    if lines := list_shortfalls(rows):
        sections += ["Where the paper's methods, as run here, fall short of its table:", "\n".join(lines)]
    return sections


def list_shortfalls(rows: pd.DataFrame) -> list[str]:
    """A line for each of the paper's methods that does worse here than in the paper, with those figures."""
    lines = []
    for _, paper in PAPER.iterrows():
        method = "bic" if paper["method"] == "FSEG" else paper["method"]
        means = rows[rows["method"] == method].mean(numeric_only=True)
        worse = [
            f"{label}: {means[field]:{form}} against {paper[field]:{form}}."
            for label, (field, _, form) in OVERALL.items()
            if (means.get(field, np.nan) - paper[field]) * (-1 if field.startswith("rank") else 1) > 0
        ]
        if worse:
            lines.append(" ".join([f"- **{method}.**", *worse]))
    return lines


def _ranks(rows: pd.DataFrame) -> str:
    true_rank = rows["scenario"].str[0].rename("q")
    shares = pd.crosstab(
        [rows["method"].rename("Method"), true_rank], rows["rank"].astype(int), normalize="index"
    )
    return markdown(shares.map("{:.1%}".format).add_prefix("q* = ").reset_index())


def _by_sharpness(rows: pd.DataFrame) -> list[str]:
    """The default's results by the longest row of the true S, which does not depend on the method."""
    lengths = [
        np.linalg.norm(scenario_data(Scenario(*run.scenario), run.seed, run.rows).S, axis=1).max()  # type: ignore[arg-type]
        for run in rows.itertuples()
    ]
    bands = pd.cut(
        lengths, [0, 10, 30, 100, np.inf], labels=["under 10", "10 to 30", "30 to 100", "over 100"]
    )
    banded = rows.assign(longest_row=bands).sort_values("longest_row").astype({"longest_row": str})
    note = (
        "A row of length 100 has a correlation length of 0.01 on inputs of range 1: y is nearly white noise."
    )
    return [
        "### The default, by the longest row of S",
        note,
        table(banded, ["longest_row"], {**RUNS, **OVERALL}),
    ]


def _by_scenario(rows: pd.DataFrame, field: str, digits: int) -> str:
    def cell(values: pd.Series) -> str:
        spread = f" ({values.std():.{digits}f})" if len(values) > 1 else ""
        return f"{values.mean():.{digits}f}{spread}"

    rows = pd.concat([rows, rows.assign(**{SCENARIO: "Overall"})])
    return markdown(rows.pivot_table(field, SCENARIO, "method", cell)[rows["method"].unique()].reset_index())


def _draw_roc(rows: pd.DataFrame, file: Path) -> None:
    sizes = rows["rows"].unique()
    figure = Figure(figsize=(5.2 * len(sizes), 4.8), layout="constrained")
    methods = list(rows["method"].unique())
    for ax, size in zip(figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0], sizes, strict=True):
        for method, runs in rows[rows["rows"] == size].groupby("method", sort=False):
            index = methods.index(method)
            means, colour = runs.groupby(SCENARIO)[["fpr", "fnr"]].mean(), f"C{index}"
            ax.scatter(means["fpr"], 1 - means["fnr"], s=12, color=colour, alpha=0.4, linewidths=0)
            overall = runs["fpr"].mean(), 1 - runs["fnr"].mean()
            area = (17 - 2 * index) ** 2  # Ever smaller, so that methods that tie all stay visible.
            ax.scatter(*overall, s=area, color=colour, edgecolors="black", label=method, zorder=3)
        for marker, (_, paper) in zip("*sv^", PAPER.iterrows(), strict=True):
            point, label = (paper["fpr"], 1 - paper["fnr"]), f"{paper['method']}, in the paper"
            ax.scatter(*point, marker=marker, facecolors="none", edgecolors="black", label=label, zorder=4)
        ax.set(title=f"N = {size}", xlabel="False positive rate", ylabel="True positive rate")
    figure.axes[0].legend(loc="lower right", fontsize="small", markerscale=0.7)
    figure.savefig(file, dpi=120)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=25, timed=False)
    parser.add_argument("--lenient-seeds", type=int, default=5, help="runs of the lenient selection")
    parser.add_argument("--bic-seeds", type=int, default=2, help="runs of the paper's rule")
    parser.add_argument("--baselines-seeds", type=int, default=2, help="runs of the baselines")
    parser.add_argument("--rows", type=int, nargs="+", default=[400, 200], help="values of N")
    study = Study("simulation", parser, argv)
    options = study.options
    counts = {
        "default": options.seeds,
        "lenient": options.lenient_seeds,
        "bic": options.bic_seeds,
        "baselines": options.baselines_seeds,
    }
    for size in options.rows:
        for scenario in SCENARIOS:
            for method, n_seeds in counts.items():
                study.plan(method, n_seeds, rows=size, scenario=list(scenario))
    rows = study.run(measure)
    rows[SCENARIO] = [f"({q}, {p0}, {noise_std**2:.2f})" for q, p0, noise_std in rows["scenario"]]

    _draw_roc(rows, study.results / "simulation_roc.png")
    sections = [
        NOTES,
        "![ROC](simulation_roc.png)",
        "Small points are scenarios, and large ones overall means.",
    ]
    for size, runs in rows.groupby("rows", sort=False):
        sections += [f"## N = {size}", *_overall(runs)]
        if len(defaults := runs[runs["method"] == "default"]):
            sections += _by_sharpness(defaults)
        if len(projections := runs[runs["method"].isin(PARAMETERS)]):
            sections += ["### True rank q and estimated rank q*", _ranks(projections)]
            sections += ["### MSE of S: mean (sd)", _by_scenario(projections, "mse_of_s", 4)]
        for field in ("fnr", "fpr"):
            sections += [f"### {field.upper()}: mean (sd)", _by_scenario(runs, field, 2)]
    study.publish("The paper's simulation", sections)


if __name__ == "__main__":
    main()
