"""The default estimator on pure noise, and on the paper's scenarios with an assumption broken."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from benchmarks.datasets import SCENARIOS, STRESSES, Scenario, hidden_wave, pure_noise, scenario_data
from benchmarks.methods import fit, selection_scores
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, table

NOISE = {
    "Nothing selected": ("exact", "mean", ".0%"),
    "Mean selected": ("n_selected", "mean", ".2f"),
    "Largest gap to the mean": ("gap", "max", ".1e"),
}
STRESS = {"FPR": ("fpr", "mean", ".3f"), "FNR": ("fnr", "mean", ".3f")}
WAVE = {"Exact support": ("exact", "mean", ".0%")}
WAVE_NOTE = """\
y is sin(7 (a − b + c)) with noise of sd 0.2, for three of `Width` inputs that are uniform on (−1, 1). No
input or pair of inputs shows it."""
NOISE_NOTE = (
    "The gap is between a prediction and the mean of y, in sd(y), over the runs that selected nothing."
)
STRESS_NOTE = """\
The 27 scenarios at N = {rows}. `correlated`: every pair of inputs has correlation 0.9. `student_t`: the noise
has 3 degrees of freedom and the same variance. `skewed`: y is exp(the standardised response)."""


def measure(case: Case) -> list[Row]:
    """Fit one data set of noise, one hidden wave or one stressed scenario."""
    if "stress" in case:
        data = scenario_data(Scenario(*case["scenario"]), case["seed"], case["rows"], case["stress"])
        return [selection_scores(fit(case, data).get_support(), data)]
    if "width" in case:
        data = hidden_wave(case["rows"], case["width"], case["seed"])
        return [selection_scores(fit(case, data).get_support(), data)]
    data = pure_noise(case["rows"], case["inputs"], case["seed"])
    model = fit(case, data)
    row = selection_scores(model.get_support(), data)
    if not row["selected"]:
        row["gap"] = float(np.abs(model.predict(data.X_test) - data.y.mean()).max() / data.y.std())
    return [row]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=25, timed=False)
    parser.add_argument("--noise-rows", type=int, nargs="+", default=[100, 400], help="values of N for noise")
    parser.add_argument("--noise-inputs", type=int, nargs="+", default=[10, 50], help="values of p for noise")
    parser.add_argument("--stress-seeds", type=int, default=2, help="runs of each stressed scenario")
    parser.add_argument("--stress-rows", type=int, default=400, help="N of the stressed scenarios")
    parser.add_argument(
        "--wave-inputs", type=int, nargs="+", default=[10, 16, 17, 24, 48], help="values of p"
    )
    parser.add_argument("--wave-seeds", type=int, default=8, help="runs of the hidden wave at each p")
    study = Study("robustness", parser, argv)
    options = study.options
    for n_rows, n_inputs in product(options.noise_rows, options.noise_inputs):
        study.plan("sparsegp", rows=n_rows, inputs=n_inputs)
    for scenario, stress in product(SCENARIOS, STRESSES):
        study.plan(
            "sparsegp", options.stress_seeds, rows=options.stress_rows, stress=stress, scenario=scenario
        )
    for width in options.wave_inputs:
        study.plan("sparsegp", options.wave_seeds, rows=options.stress_rows, width=width)
    rows = study.run(measure)

    sections = []
    if "inputs" in rows:
        noise = rows.dropna(subset="inputs").astype({"inputs": int})
        sections += ["## Pure noise", NOISE_NOTE, table(noise, ["rows", "inputs"], {**RUNS, **NOISE})]
    if "stress" in rows:
        sections += ["## Broken assumptions", STRESS_NOTE.format(rows=options.stress_rows)]
        sections += [table(rows, ["stress"], {**RUNS, **STRESS})]
    if "width" in rows:
        waves = rows.dropna(subset="width").astype({"width": int})
        sections += ["## The blind search", WAVE_NOTE, table(waves, ["rows", "width"], {**RUNS, **WAVE})]
    study.publish("Noise and broken assumptions", sections)


if __name__ == "__main__":
    main()
