"""Probabilities, credible sets, intervals of effects and interactions, beside the truth."""

import io
import json
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import logit, ndtr

from benchmarks import exposures, feynman
from benchmarks.datasets import SCENARIOS, Dataset, pure_noise, scenario_data, standard_split
from benchmarks.methods import warm_up
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.scoring import TRUST_NOTE, score_trust
from benchmarks.tables import RUNS, Columns, markdown, table
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp._checks.vectors import Z_95
from sparsegp._files.atomic import write_atomically

PARTS = (
    "scenarios",
    "feynman",
    "weak",
    "noise",
    "twins",
    "copies",
    "coverage",
    "contrasts",
    "pairs",
    "niehs",
    "large",
)
_EDGES = (0.0, 0.05, 0.2, 0.5, 0.9, 1.0)
NOTES = """\
The designs are those of `benchmarks/exposures.py`, the paper's scenarios, and the Feynman equations as in
their own study. `classes` is the same y cut at its median, for the classifier."""
_CALIBRATION = """\
## Calibration

Each cell has the inputs' mean probability, the share of them that is true, and their number. `Sets` is the
share of 95% sets that hold a true input. `Other side` is the share of inputs whose side of 0.5 is not the
strict selection's."""


def _fit(case: Case, X: Any, y: np.ndarray, **options: Any) -> tuple[Any, Row]:
    """The model, and the CPU time of its `importance` and `credible_sets` over that of its fit."""
    of_classes = case["name"].endswith("classes")
    kind = SparseProjectionClassifier if of_classes else SparseProjectionRegressor
    warm_up("sparsegp", case["device"])
    start = time.process_time()
    gp = kind(device=case["device"], **options).fit(X, y > np.median(y) if of_classes else y)
    fitted = time.process_time()
    gp.importance(), gp.credible_sets()
    return gp, {"time": (time.process_time() - fitted) / (fitted - start)}


def _draw_known(case: Case, rng: np.random.Generator, data_dir: Path) -> tuple[Any, np.ndarray, np.ndarray]:
    """X, y and a mask of the true inputs."""
    seed, variant = case["seed"], case["variant"]
    if case["method"] == "weak":
        own = exposures.draw_weak_effects(rng, variant) if variant else exposures.draw_power_law(rng)
        return own.X, own.y, np.arange(own.X.shape[1]) < own.n_true
    if case["method"] == "feynman":
        formula, ranges = _read_equations(data_dir).loc[variant[0], ["formula", "ranges"]]
        data = feynman.draw_problem(variant[0], formula, json.loads(ranges), variant[1], seed)
    elif case["method"] == "noise":
        data = pure_noise(variant[0], variant[1], seed)
    else:
        data = scenario_data(SCENARIOS[variant[0]], seed, variant[1])
    return data.X, data.y, data.support


def _read_equations(data_dir: Path) -> pd.DataFrame:
    return pd.read_csv(data_dir / "unseen" / "feynman" / "equations.csv", index_col="name")


def _measure_probabilities(case: Case, rng: np.random.Generator, data_dir: Path) -> Row:
    X, y, is_true = _draw_known(case, rng, data_dir)
    gp, row = _fit(case, X, y)
    chances, names = gp.importance()["probability"].to_numpy(), np.array(gp.variable_names())
    bins = np.digitize(chances, _EDGES[1:-1], right=True)
    sums = [np.bincount(bins, own, len(_EDGES) - 1).tolist() for own in (None, chances, is_true)]
    held = [bool(set(own) & set(names[is_true])) for own in gp.credible_sets()]
    disagree = int(((chances > 0.5) != gp.get_support()).sum())
    return row | {"bins": sums, "quiet": bool(chances.max() <= 0.5), "held": held, "disagree": disagree}


def _measure_twins(case: Case, rng: np.random.Generator) -> Row:
    data = exposures.draw_twins(rng, *case["variant"])
    gp, row = _fit(case, data.X, data.y)
    own = [names for names in gp.credible_sets() if "x0" in names]
    is_sure = gp.importance()["probability"].iloc[7:].max() > 0.9
    return row | {"holds": bool(own), "size": len(own[0]) if own else np.nan, "sure": bool(is_sure)}


def _measure_coverage(case: Case, rng: np.random.Generator) -> Row:
    data = exposures.draw_confounded(rng, case["variant"])
    gp, row = _fit(case, data.X, data.y, adjust=[8])
    found = gp.coefficients()
    truths = pd.Series(data.f(np.eye(9)) - data.f(np.zeros((1, 9))), gp.variable_names())[found.index]
    covers = (found["lower"] <= truths) & (truths <= found["upper"])
    row |= {"covariate": bool(covers["x8"])}
    if case["variant"] == "line" and len(covers) > 1:
        row["trend"] = float(covers.drop("x8").mean())
    for name, columns in {"first": [0], "weak": [2], "idle": [3], "together": [0, 1, 2]}.items():
        X1, X0 = data.X.copy(), data.X.copy()
        X1[:, columns], X0[:, columns] = np.quantile(data.X[:, columns], [0.9, 0.4], axis=0)
        mean, std = gp.contrast(X1, X0)
        row[name] = bool(abs(mean - np.mean(data.f(X1) - data.f(X0))) <= Z_95 * std)
    return row


def _measure_copies(case: Case, rng: np.random.Generator) -> Row:
    data = exposures.draw_block_of_copies(rng, case["variant"])
    gp, row = _fit(case, data.X, data.y)
    block = gp.importance().iloc[[0, *range(40, data.X.shape[1])]]
    sets = [own for own in gp.credible_sets() if own[0] in block.index]
    found = {"sum": block["probability"].sum(), "kept": int(block["selected"].sum()), "sets": len(sets)}
    return row | found | {"holds": any("x0" in own for own in sets)}


def _measure_contrast(case: Case, rng: np.random.Generator) -> Row:
    """The true inputs of a family, or else the first input, move between their quartiles."""
    shape, size = case["variant"]
    data = (
        exposures.draw_family(rng, size) if shape == "family" else exposures.draw_one_curve(rng, shape, size)
    )
    (gp, row), X1, X0 = _fit(case, data.X, data.y), data.X.copy(), data.X.copy()
    moved = slice(data.n_true if shape == "family" else 1)
    X1[:, moved], X0[:, moved] = 0.674, -0.674
    if not case["name"].endswith("classes"):
        (mean, std), truth = gp.contrast(X1, X0), np.mean(data.f(X1) - data.f(X0))
        return row | {
            "covers": bool(abs(mean - truth) <= Z_95 * std),
            "share": mean / truth,
            "width": std / truth,
        }
    *sides, chances = (ndtr(data.f(X) - np.median(data.y)) for X in (X1, X0, data.X))
    truth, (odds, low, high) = logit(sides[0].mean()) - logit(sides[1].mean()), np.log(gp.odds_ratio(X1, X0))
    lower, upper = (end[:, 1] for end in gp.predict_proba_interval(data.X))
    row["rows"] = float(np.mean((lower <= chances) & (chances <= upper)))
    return row | {
        "covers": bool(low <= truth <= high),
        "share": odds / truth,
        "width": (high - odds) / Z_95 / truth,
    }


def _measure_pairs(case: Case, rng: np.random.Generator) -> Row:
    data = exposures.draw_pair(rng, case["variant"])
    gp, row = _fit(case, data.X, data.y)
    pairs = list(gp.interactions().index)
    right = [("x0", "x1")] * bool(case["variant"])
    return row | {"right": pairs[:1] == right, "further": bool(set(pairs) - set(right))}


def _measure(case: Case, data_dir: Path) -> Row:
    rng = np.random.default_rng([case["seed"], *case["name"].encode()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far rows, and chance likeness between neighbouring ones.
        if case["method"] == "niehs":
            frame = pd.read_csv(data_dir / "niehs.csv.gz")
            gp, row = _fit(case, frame.drop(columns="y"), frame["y"].to_numpy(), adjust=["Z"])
            return row | {"chances": gp.importance()["probability"].drop("Z").to_dict()}
        if case["method"] == "large":
            data = _split_afresh(standard_split(case["name"], data_dir), rng)
            gp, row = _fit(case, data.X, data.y, random_state=case["seed"])
            chances, kept = gp.importance()["probability"], gp.get_support()
            return row | score_trust(gp, data) | {"least": chances[kept].min(), "most": chances[~kept].max()}
        measures = {"twins": _measure_twins, "coverage": _measure_coverage, "pairs": _measure_pairs}
        measures |= {"copies": _measure_copies, "contrasts": _measure_contrast}
        own = measures.get(case["method"])
        return own(case, rng) if own else _measure_probabilities(case, rng, data_dir)


def _list_settings(part: str, seeds: int, data_dir: Path) -> Iterator[tuple[str, Any, int]]:
    """The name, the variant and the number of seeds of each of a part's settings."""
    few, numbers = max(1, seeds // 10), range(len(SCENARIOS))
    match part:
        case "scenarios":
            yield from ((f"scenarios, N = {n}", (i, n), few) for n, i in product((100, 200), numbers))
            yield from (("scenarios, N = 200, classes", (i, 200), max(1, few // 2)) for i in numbers)
        case "feynman":
            pairs = product((0.5, 1), _read_equations(data_dir).index)
            yield from ((f"Feynman, SNR {snr}", (name, snr), 1) for snr, name in pairs)
        case "weak":
            yield from (("weak curves", "any", 2 * seeds), ("weak lines", "line", seeds))
            yield from (("weak curves, classes", "any", seeds), ("power laws", None, seeds))
        case "noise":
            yield from ((f"{n} × {p}", (n, p), seeds) for n, p in ((40, 10), (100, 4), (100, 50), (300, 10)))
            yield "150 × 10, classes", (150, 10), seeds
        case "twins":
            pairs = product((0.95, 0.995), ("line", "any"))
            yield from ((f"r = {r}, {shape} shape", (r, shape), seeds) for r, shape in pairs)
            yield "r = 0.95, classes", (0.95, "any"), seeds
        case "coverage":
            yield from ((f"{shape} shape", shape, 2 * seeds) for shape in ("line", "any"))
        case "copies":
            yield from ((f"{count} copies", count, 2 * seeds) for count in (10, 60))
        case "contrasts":
            for own in (
                ("family", 0.08),
                ("family", 0.2),
                ("plateau", 0.3),
                ("plateau", 0.8),
                ("line", 0.15),
                ("line", 0.5),
            ):
                yield f"{own[0]} of {own[1]}", own, 2 * seeds
            yield from (
                (f"{own[0]} of {own[1]}, classes", own, seeds) for own in (("family", 0.1), ("plateau", 0.5))
            )
        case "pairs":
            yield from ((name, name, seeds) for name in exposures.PAIRS)
            yield from (("additive", None, 2 * seeds), ("additive, classes", None, seeds))
        case "niehs":
            yield "NIEHS", None, 1
        case "large":
            yield from ((name, None, max(1, few // 2)) for name in ("keggdirected", "elevators"))


def _split_afresh(data: Dataset, rng: np.random.Generator) -> Dataset:
    """The same numbers of training and test rows, at random. The standard split was tuned on."""
    X, y = np.r_[data.X, data.X_test], np.r_[data.y, data.y_test]
    train, test = np.split(rng.permutation(len(y)), [len(data.y)])
    return replace(data, X=X[train], y=y[train], X_test=X[test], y_test=y[test])


def _sum_bins(rows: pd.DataFrame) -> np.ndarray:
    """For each bin: its inputs, their mean probability, and the share of them that is true."""
    counts, chances, truths = np.sum(rows["bins"].tolist(), axis=0)
    return np.stack(
        [counts, *(np.divide(own, np.where(counts, counts, np.nan)) for own in (chances, truths))]
    )


def _show_calibration(rows: pd.DataFrame, folder: Path) -> Iterator[str]:
    families = {**dict(iter(rows.groupby("name", sort=False))), "All": rows}
    figure = Figure(figsize=(7.4, 4.6), layout="constrained")
    ax, lines = figure.subplots(), []
    ax.fill_between([0, 1], [-0.15, 0.85], [0.15, 1.15], color="#eeeeee")
    ax.plot([0, 1], [0, 1], "--", color="grey")
    for name, own in families.items():
        counts, chances, shares = _sum_bins(own)
        style = {"color": "black", "linewidth": 2.5} if name == "All" else {"linewidth": 1}
        ax.plot(chances, shares, "o-", markersize=4, label=name, **style)
        cells = [
            f"{c:.3f}, {s:.3f} ({n:,.0f})" if n else "–"
            for n, c, s in zip(counts, chances, shares, strict=True)
        ]
        held, share = np.concatenate(own["held"].tolist()), own["disagree"].sum() / counts.sum()
        lines.append([name, *cells, f"{held.mean():.1%}" if len(held) else "–", f"{share:.1%}"])
    ax.set(xlim=(0, 1.01), ylim=(0, 1.01), xlabel="Mean probability", ylabel="Share of true inputs")
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
    write_atomically(folder / "inference_calibration.png", picture.getvalue())
    titles = [f"{low:g} to {high:g}" for low, high in pairwise(_EDGES)]
    yield _CALIBRATION
    yield markdown(pd.DataFrame(lines, columns=["Data", *titles, "Sets", "Other side"]))
    yield "![True inputs against their probability, in a band of ±0.15](inference_calibration.png)"


def _shares(**titles: str) -> Columns:
    return {**RUNS, **{title: (field, "mean", ".0%") for field, title in titles.items()}}


_LAYOUTS: dict[str, tuple[str, Columns]] = {
    "noise": ("Pure noise", _shares(quiet="No input above 0.5")),
    "twins": (
        "A true input with idle twins",
        {
            **_shares(holds="A 95% set holds it", sure="A twin is above 0.9"),
            "Its size": ("size", "mean", ".1f"),
        },
    ),
    "coverage": (
        "Coverage of 95% intervals\n\nThe last four are contrasts, from the 40th to the 90th percentile.",
        _shares(
            covariate="Covariate",
            trend="Trend's slopes",
            first="Its correlated input",
            weak="A weak input",
            idle="An idle input",
            together="Three inputs",
        ),
    ),
    "copies": (
        "A true input among near copies",
        {
            **_shares(holds="A 95% set holds it"),
            "Sum of their probabilities": ("sum", "mean", ".2f"),
            "Largest sum": ("sum", "max", ".2f"),
            "Selected": ("kept", "mean", ".1f"),
            "Sets": ("sets", "mean", ".1f"),
        },
    ),
    "contrasts": (
        "Contrasts of weak and bent effects\n\nInputs move between quartiles. Classes have a log odds ratio.",
        {
            **_shares(covers="The 95% interval holds it", rows="Rows' probabilities held"),
            "Estimate / truth": ("share", "mean", ".2f"),
            "Its spread": ("share", "std", ".2f"),
            "Stated sd / truth": ("width", "mean", ".2f"),
        },
    ),
    "pairs": (
        "Interactions",
        _shares(right="The pair is first, or rightly none is named", further="A false pair is named"),
    ),
    "large": (
        f"Large tables\n\nEach run has a random split of its own. {TRUST_NOTE}",
        {
            **_shares(contradicts="Contradicts"),
            "Least probability selected": ("least", "min", ".3f"),
            "Greatest rejected": ("most", "max", ".3f"),
        },
    ),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=40, timed=False, tables=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="parts to run")
    study = Study("inference", parser, argv)
    options = study.options
    for part in options.parts:
        for name, variant, n_seeds in _list_settings(part, options.seeds, options.data_dir):
            study.plan(part, n_seeds, name=name, variant=variant)
    rows = study.run(lambda case: [_measure(case, options.data_dir)])
    parts, sections = dict(iter(rows.groupby("method"))), [NOTES]
    if len(known := rows[rows["method"].isin(PARTS[:3])]):
        sections += _show_calibration(known, study.results)
    for part, (title, columns) in _LAYOUTS.items():
        if part in parts:
            sections += [f"## {title}", table(parts[part], ["name"], columns)]
    if "niehs" in parts:
        chances = pd.DataFrame(parts["niehs"]["chances"].tolist()).map("{:.3f}".format)
        sections += ["## NIEHS, adjusted for Z\n\nX3 and X6 are the idle exposures.", markdown(chances)]
    times: Columns = {"Median": ("time", "median", ".2f"), "Largest": ("time", "max", ".2f")}
    times = {**RUNS, **times, "Above 1": ("time", lambda own: (own > 1).mean(), ".0%")}
    sections += [
        "## Time\n\nThe CPU time of the first `importance()` and `credible_sets()`, over that of the fit.",
        table(rows.rename(columns={"method": "part"}), ["part"], times),
    ]
    study.publish("Probabilities, sets, effects and interactions", sections)


if __name__ == "__main__":
    main()
