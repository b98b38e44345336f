"""Sobol indices from a fit to a few runs of a simulator, beside the simulator's own."""

import math
import time
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import table
from sparsegp import SparseProjectionRegressor

N_IDLE, TARGET, MONTE_CARLO_ROWS = 10, 0.05, 2**18
KINDS = ("first_order", "total")
BY_RUN = {
    "Runs": ("error", "size", "d"),
    f"Within {TARGET}": ("met", "sum", "d"),
    "Largest error, median": ("error", "median", ".3f"),
    "Largest error, worst": ("error", "max", ".3f"),
    "Idle inputs kept": ("idle_kept", "mean", ".1f"),
    "Indices, s": ("seconds", "median", ".2f"),
}
COVERAGE = {
    "Indices": ("covered", "size", "d"),
    "95% coverage": ("covered", "mean", ".1%"),
    "Stated sd, mean": ("std", "mean", ".4f"),
    "Error, root mean square": ("error", lambda errors: math.sqrt((errors**2).mean()), ".4f"),
}
BY_INDEX = {
    "True": ("truth", "mean", "z.3f"),
    "Estimate, mean": ("estimate", "mean", ".3f"),
    "Largest error": ("error", "max", ".3f"),
}
NOTE = f"""\
Each simulator has {N_IDLE} idle inputs beside its own, and is run without noise at uniform random points.
Ishigami's indices are known in closed form. The borehole's come from Saltelli's design on the function
itself, with {MONTE_CARLO_ROWS:,} base rows. A run's error is the largest over all inputs and both kinds of
index, and the target is {TARGET}. "bounds" passes the true ranges to `sobol_indices`. "marginals" passes
nothing, so its errors include the gap between the sample's marginals and the uniform ones."""
COVERAGE_NOTE = """\
How often the estimate is within 1.96 stated standard deviations of the truth, for the selected inputs and
with bounds. An input that was not selected has indices of 0 and no stated doubt. {missed}"""


def ishigami(x: np.ndarray) -> np.ndarray:
    """With a = 7 and b = 0.1. ``x`` has a row for each input."""
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def borehole(x: np.ndarray) -> np.ndarray:
    """The flow of water through a borehole between two aquifers."""
    rw, r, Tu, Hu, Tl, Hl, L, Kw = x
    log = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


class Simulator(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]
    bounds: dict[str, tuple[float, float]]
    rows: int


SIMULATORS = {
    "ishigami": Simulator(ishigami, dict.fromkeys(["x1", "x2", "x3"], (-math.pi, math.pi)), 300),
    "borehole": Simulator(
        borehole,
        {
            "rw": (0.05, 0.15),
            "r": (100, 50_000),
            "Tu": (63_070, 115_600),
            "Hu": (990, 1110),
            "Tl": (63.1, 116),
            "Hl": (700, 820),
            "L": (1120, 1680),
            "Kw": (9855, 12_045),
        },
        80,
    ),
}


def monte_carlo_indices(simulator: Simulator, n_rows: int) -> np.ndarray:
    """A row of first-order indices and a row of total ones."""
    laws = [stats.uniform(low, high - low) for low, high in simulator.bounds.values()]
    found = stats.sobol_indices(func=simulator.function, n=n_rows, dists=laws, random_state=0)
    return np.array([found.first_order, found.total_order])


def true_indices(name: str) -> np.ndarray:
    """As `monte_carlo_indices`, but exact where a closed form is known."""
    if name != "ishigami":
        return monte_carlo_indices(SIMULATORS[name], MONTE_CARLO_ROWS)
    first, second, joint = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 7**2 / 8, 0.1**2 * math.pi**8 * 8 / 225
    return np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)


def measure(case: Case) -> list[Row]:
    """One row for each input, kind of index and choice of distribution."""
    simulator = SIMULATORS[case["simulator"]]
    bounds = simulator.bounds | {f"idle{j}": (0.0, 1.0) for j in range(N_IDLE)}
    low, high = np.array(list(bounds.values())).T
    X = np.random.default_rng(case["seed"]).uniform(low, high, (case["rows"], len(bounds)))
    gp = SparseProjectionRegressor(random_state=case["seed"], device=case["device"])
    if gp.fit(pd.DataFrame(X, columns=list(bounds)), simulator.function(X.T[:-N_IDLE])).interrupted_:
        raise KeyboardInterrupt
    truth, rows = np.pad(true_indices(case["simulator"]), ((0, 0), (0, N_IDLE))), []
    for over, given in (("bounds", bounds), ("marginals", None)):
        start = time.perf_counter()
        found = gp.sobol_indices(given)
        shared = {"over": over, "seconds": time.perf_counter() - start}
        for kind, true in zip(KINDS, truth, strict=True):
            own = pd.DataFrame({"estimate": found[kind], "std": found[f"{kind}_std"], "truth": true})
            own = own.assign(input=own.index, index=kind, selected=gp.get_support(), **shared)
            rows += own.to_dict("records")
    return rows


def sections(rows: pd.DataFrame) -> list[str]:
    """The errors by run, the coverage of the stated uncertainty, and the errors by index."""
    error, is_idle = (rows["estimate"] - rows["truth"]).abs(), rows["input"].str.startswith("idle")
    rows = rows.assign(
        error=error,
        covered=error <= NormalDist().inv_cdf(0.975) * rows["std"],
        idle_kept=is_idle & rows["selected"] & (rows["index"] == "total"),
    )
    keys = ["simulator", "rows", "over"]
    runs = rows.groupby([*keys, "seed"], sort=False, as_index=False).agg(
        {"error": "max", "idle_kept": "sum", "seconds": "first"}
    )
    bounded = rows[rows["over"] == "bounds"]
    lost = bounded[~bounded["selected"]]["truth"].to_numpy().max(initial=0)
    return [
        NOTE,
        table(runs.assign(met=runs["error"] <= TARGET), keys, BY_RUN),
        COVERAGE_NOTE.format(missed=f"The largest true index of such an input was {lost:.1e}."),
        table(bounded[bounded["selected"]], ["simulator", "index"], COVERAGE),
        "Each of the simulators' own inputs, with bounds:",
        table(bounded[~is_idle[bounded.index]], ["simulator", "index", "input"], BY_INDEX),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=10, timed=False)
    parser.add_argument(
        "--simulators", nargs="+", choices=SIMULATORS, default=list(SIMULATORS), help="to run"
    )
    parser.add_argument("--rows", type=int, help="runs of each simulator, in place of its own number")
    study = Study("sensitivity", parser, argv)
    for name in study.options.simulators:
        study.plan("sparsegp", simulator=name, rows=study.options.rows or SIMULATORS[name].rows)
    study.publish("Sobol indices", sections(study.run(measure)))


if __name__ == "__main__":
    main()
