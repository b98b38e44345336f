"""The choice of a likelihood: on noise of each kind, on responses that need one, and on clean normal data."""

import time
import warnings
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from numpy.random import Generator

from benchmarks.datasets import SCENARIOS, Scenario, scenario_data
from benchmarks.responses import SYMPTOMS, draw_response, measure_symptom
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor

NOISES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "balanced classes": lambda rng, n: rng.random(n) < 0.5,
    "rare classes (5%)": lambda rng, n: rng.permutation(n) < 0.05 * n,
    "four classes": lambda rng, n: rng.integers(4, size=n),
    "Poisson counts": lambda rng, n: rng.poisson(1.5, n),
    "overdispersed counts": lambda rng, n: rng.negative_binomial(1.5, 0.2, n),
    "80% zeros": lambda rng, n: (rng.random(n) < 0.2) * rng.lognormal(2.5, 0.5, n),
}
RESPONSES = ("mostly_zero_noise", "zero_or_one", "small_counts", "uneven_noise")
NOTES = """\
Noise has ten normal inputs and a y that ignores them. Classes go to the classifier, and the rest to the
regressor. The responses are the scorecard's, and its page says what each one's symptom measures. Clean data
is the paper's scenarios at N = 200, each fitted with `likelihood="auto"` and with `"gaussian"` in turn."""


def _measure(case: Case) -> Row:
    seed, name = case["seed"], case["method"]
    gp = SparseProjectionRegressor(device=case["device"])
    if name in NOISES:
        rng, kind = np.random.default_rng(seed), SparseProjectionClassifier if "classes" in name else type(gp)
        X = rng.standard_normal((case["rows"], 10))
        return {
            "empty": not kind(device=case["device"]).fit(X, NOISES[name](rng, len(X))).get_support().any()
        }
    if name in RESPONSES:
        data = draw_response(name, seed)
        gp.fit(data.X, data.y)
        is_exact = bool((gp.get_support() == data.support).all())
        symptom = measure_symptom(name, gp, data) if name in SYMPTOMS else np.nan
        return {"likelihood": gp.likelihood_, "exact": is_exact, "symptom": symptom}
    data, seconds = scenario_data(Scenario(*case["scenario"]), seed, case["rows"]), {}
    for likelihood in ("auto", "gaussian")[:: 1 - 2 * (seed % 2)]:
        start = time.process_time()
        gp.set_params(likelihood=likelihood).fit(data.X, data.y)
        seconds[likelihood] = time.process_time() - start
        if likelihood == "auto":
            is_plain = gp.likelihood_ == "gaussian"
    return {"plain": is_plain, "time": seconds["auto"] / seconds["gaussian"]}


def _quietly(case: Case) -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A few test rows are far out.
        return [_measure(case)]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=20, timed=False)
    parser.add_argument("--noise-rows", type=int, nargs="+", default=[100, 300], help="values of N for noise")
    parser.add_argument("--clean-seeds", type=int, default=2, help="runs of each clean scenario")
    study = Study("likelihoods", parser, argv)
    for name, n_rows in product(NOISES, study.options.noise_rows):
        study.plan(name, part="noise", rows=n_rows)
    for name in RESPONSES:
        study.plan(name, part="responses")
    for scenario in SCENARIOS:
        study.plan("clean", study.options.clean_seeds, part="clean", scenario=scenario, rows=200)
    parts = dict(iter(study.run(_quietly).groupby("part")))
    layouts: dict[str, tuple[str, Columns]] = {
        "noise": ("Noise", {"Nothing selected": ("empty", "mean", ".0%")}),
        "responses": (
            "Responses",
            {
                "Commonest likelihood": ("likelihood", lambda names: names.mode()[0], "s"),
                "Exactly the true inputs": ("exact", "mean", ".0%"),
                "Symptom": ("symptom", "mean", ".3f"),
            },
        ),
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
