"""The choice of a likelihood: on noise of each kind, on responses that need one, and on clean normal data."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks.datasets import SCENARIOS, Scenario, scenario_data
from benchmarks.responses import CORROSION, SYMPTOMS, draw_response, measure_symptom, split_corrosion
from benchmarks.right_results import RIGHT_RESULTS, selects_exactly
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp.cli.tables.suspects import missing_marker_notes

NOISES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "balanced classes": lambda rng, n: rng.random(n) < 0.5,
    "rare classes (5%)": lambda rng, n: rng.permutation(n) < 0.05 * n,
    "four classes": lambda rng, n: rng.integers(4, size=n),
    "Poisson counts": lambda rng, n: rng.poisson(1.5, n),
    "overdispersed counts": lambda rng, n: rng.negative_binomial(1.5, 0.2, n),
    "80% zeros": lambda rng, n: (rng.random(n) < 0.2) * rng.lognormal(2.5, 0.5, n),
}
RESPONSES = tuple(RIGHT_RESULTS)
NOTES = """\
Noise has ten normal inputs and a y that ignores them. Classes go to the classifier, and the rest to the
regressor. The responses are the scorecard's, and its page says what each one's symptom measures. Clean data
is the paper's scenarios at N = 200, each fitted with `likelihood="auto"` and with `"gaussian"` in turn.
The corrosion table was tuned on, so only its splits are new. The station has two equal air pressures far
below 60 others, and the right result is that the command does not call them a marker for gaps."""


def _measure_noise(case: Case) -> Row:
    name, rng = case["method"], np.random.default_rng(case["seed"])
    kind = SparseProjectionClassifier if "classes" in name else SparseProjectionRegressor
    X = rng.standard_normal((case["rows"], 10))
    return {"empty": not kind(device=case["device"]).fit(X, NOISES[name](rng, len(X))).get_support().any()}


def _measure_response(data_dir: Path, case: Case) -> Row:
    seed, name = case["seed"], case["method"]
    data = split_corrosion(data_dir, seed) if name == CORROSION else draw_response(name, seed)
    gp = SparseProjectionRegressor(device=case["device"]).fit(data.X, data.y)
    return {
        "likelihood": gp.likelihood_,
        "exact": np.nan if name == CORROSION else float(selects_exactly(gp, data)),
        "symptom": measure_symptom(name, gp, data) if name in SYMPTOMS else np.nan,
        "right": bool(RIGHT_RESULTS[name].holds(gp, data)),
    }


def _measure_station(case: Case) -> Row:
    rng = np.random.default_rng(case["seed"])
    pressures = np.r_[rng.normal(1010, 7, 60), [rng.uniform(600, 750)] * 2].round(1)
    return {"right": not missing_marker_notes({"pressure": pd.Series(rng.permutation(pressures))})}


def _measure_clean(case: Case) -> Row:
    seed, gp = case["seed"], SparseProjectionRegressor(device=case["device"])
    data, seconds = scenario_data(Scenario(*case["scenario"]), seed, case["rows"]), {}
    for likelihood in ("auto", "gaussian")[:: 1 - 2 * (seed % 2)]:
        start = time.process_time()
        gp.set_params(likelihood=likelihood).fit(data.X, data.y)
        seconds[likelihood] = time.process_time() - start
        if likelihood == "auto":
            is_plain = gp.likelihood_ == "gaussian"
    return {"plain": is_plain, "time": seconds["auto"] / seconds["gaussian"]}


def _measure(data_dir: Path, case: Case) -> list[Row]:
    measures: dict[str, Callable[[Case], Row]] = {
        "noise": _measure_noise,
        "responses": partial(_measure_response, data_dir),
        "station": _measure_station,
        "clean": _measure_clean,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A few test rows are far out.
        return [measures[case["part"]](case)]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=20, timed=False, tables=True)
    parser.add_argument("--noise-rows", type=int, nargs="+", default=[100, 300], help="values of N for noise")
    parser.add_argument("--clean-seeds", type=int, default=2, help="runs of each clean scenario")
    study = Study("likelihoods", parser, argv)
    for name, n_rows in product(NOISES, study.options.noise_rows):
        study.plan(name, part="noise", rows=n_rows)
    for name in RESPONSES:
        study.plan(name, part="responses")
    study.plan("one_high_station", part="station")
    for scenario in SCENARIOS:
        study.plan("clean", study.options.clean_seeds, part="clean", scenario=scenario, rows=200)
    parts = dict(iter(study.run(partial(_measure, study.options.data_dir)).groupby("part")))
    layouts: dict[str, tuple[str, Columns]] = {
        "noise": ("Noise", {"Nothing selected": ("empty", "mean", ".0%")}),
        "responses": (
            "Responses",
            {
                "Commonest likelihood": ("likelihood", lambda names: names.mode()[0], "s"),
                "Exactly the true inputs": ("exact", "mean", ".0%"),
                "Symptom": ("symptom", "mean", ".3f"),
                "The right result": ("data", lambda names: RIGHT_RESULTS[names.iloc[0]].words, "s"),
                "Right": ("right", "mean", ".0%"),
            },
        ),
        "station": ("A real extreme value", {"Right": ("right", "mean", ".0%")}),
        "clean": (
            "Clean data",
            {"Plain likelihood": ("plain", "mean", ".0%"), "Time, median ratio": ("time", "median", ".2f")},
        ),
    }
    sections = [NOTES]
    for part, (title, columns) in layouts.items():
        if part in parts:
            sections += [
                f"## {title}",
                table(parts[part].rename(columns={"method": "data"}), ["data"], {**RUNS, **columns}),
            ]
    study.publish("The choice of a likelihood", sections)


if __name__ == "__main__":
    main()
