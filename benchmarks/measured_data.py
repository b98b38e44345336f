"""Data as it is measured: with gross errors, long tails, uneven noise, batches and drift."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from benchmarks.datasets import SCENARIOS, real_split, scenario_data
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import SparseProjectionRegressor

_ROWS, _TEST_ROWS, _INPUTS, _RELEVANT, _NOISE = 200, 1000, 12, 3, 0.1
_ALL_ROWS = _ROWS + _TEST_ROWS
_SET_ASIDE = ", with `robust=True`"


def _response(X: np.ndarray, seed: int) -> np.ndarray:
    """Curves, a direction or an interaction in the first three inputs, by turns."""
    a, b, c = X[:, :_RELEVANT].T
    kinds = (np.cos(3 * a) + b + c**2, 1.5 * np.sin(1.5 * (a - b + 0.7 * c)), 2 * a * b + np.tanh(2 * c))
    return 6 + kinds[seed % len(kinds)]


def _fitted(
    X: np.ndarray, y: np.ndarray, robust: Any = "auto", **facts: Any
) -> tuple[SparseProjectionRegressor, bool]:
    """A fit, and whether it warned of dependent rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gp = SparseProjectionRegressor(robust=robust).fit(X, y, **facts)
    if gp.interrupted_:
        raise KeyboardInterrupt
    return gp, any("order=" in str(warning.message) for warning in caught)


def _error(model: Any, X: np.ndarray, f: np.ndarray) -> float:
    return float(np.sqrt(np.mean((model.predict(X[-_TEST_ROWS:]) - f[-_TEST_ROWS:]) ** 2)) / f.std())


def _scores(gp: SparseProjectionRegressor, X: np.ndarray, y: np.ndarray, f: np.ndarray) -> Row:
    (lower, upper), observed = gp.predict_interval(X[-_TEST_ROWS:]), y[-_TEST_ROWS:]
    return {
        "error": _error(gp, X, f),
        "fpr": float(gp.get_support()[_RELEVANT:].mean()),
        "aside": len(gp.outliers_),
        "coverage": float(np.mean((lower <= observed) & (observed <= upper))),
    }


def _gross(case: Case, rng: Generator) -> Row:
    X = rng.uniform(-1, 1, (_ALL_ROWS, _INPUTS))
    f = _response(X, case["seed"])
    kind, _, percent = (name := case["name"].removesuffix(_SET_ASIDE)).partition(", ")
    if kind == "Cauchy":
        y = f + (noise := _NOISE * rng.standard_cauchy(len(f)))
        bad = np.abs(noise) > 5 * _NOISE
    else:
        y = f + _NOISE * rng.standard_normal(len(f))
        bad = np.tile(rng.permutation(_ROWS), _ALL_ROWS // _ROWS) < _ROWS * int(percent[:-1]) / 100
        errors = {
            "wide": 6 * rng.standard_normal(len(f)),
            "one-sided": rng.uniform(1, 3, len(f)),
            "typos": 9 * y,
        }
        y = y + bad * errors[kind]
    good = np.flatnonzero(~bad[:_ROWS])
    row = _scores(_fitted(X[:_ROWS], y[:_ROWS], name != case["name"] or "auto")[0], X, y, f)
    return row | {"ratio": row["error"] / _error(_fitted(X[good], y[good])[0], X, f)}


def _real_features(case: Case, rng: Generator) -> Row:
    X = rng.uniform(-1, 1, (_ALL_ROWS, _INPUTS))
    f, noise = _response(X, case["seed"]), _NOISE * rng.standard_normal(len(X))
    match case["name"]:
        case "peak in one input":
            f = f + 4 * np.exp(-(((X[:, 0] - 0.3) / 0.04) ** 2))
        case "peak in two inputs":
            f = f + 4 * np.exp(-((X[:, :2] - 0.3) ** 2).sum(axis=1) / 0.2**2)
        case "exponential noise":
            noise = 3 * _NOISE * (rng.exponential(size=len(X)) - 1)
        case "growing noise":
            noise *= np.exp(1.5 * X[:, 1] + 0.5)
        case "log-normal y":
            f, noise = np.exp(f + 0.3**2 / 2), np.exp(f + 3 * noise) - np.exp(f + 0.3**2 / 2)
    row = _scores(_fitted(X[:_ROWS], (y := f + noise)[:_ROWS])[0], X, y, f)
    plain = SparseProjectionRegressor(robust=False).fit(X[:_ROWS], y[:_ROWS])
    return row | {"ratio": row["error"] / _error(plain, X, f)}


def _clean(case: Case, rng: Generator) -> Row:
    data = scenario_data(SCENARIOS[rng.integers(len(SCENARIOS))], case["seed"], int(case["name"].split()[0]))
    gp, warned = _fitted(data.X, data.y)
    return {"none_aside": not len(gp.outliers_), "warned": warned}


def _weights(case: Case, rng: Generator) -> Row:
    X = rng.uniform(-1, 1, (_ALL_ROWS, _INPUTS))
    f, spreads = _response(X, case["seed"]), np.where(rng.random(len(X)) < 0.3, 40 * _NOISE, _NOISE)
    y = f + spreads * rng.standard_normal(len(X))
    gp, _ = _fitted(X[:_ROWS], y[:_ROWS], sample_weight=spreads[:_ROWS] ** -2)
    kernel = ConstantKernel() * Matern(np.ones(_INPUTS), nu=2.5)
    peer = GaussianProcessRegressor(kernel, alpha=spreads[:_ROWS] ** 2).fit(X[:_ROWS], y[:_ROWS] - f.mean())
    row = _scores(gp, X, f + _NOISE * rng.standard_normal(len(X)), f)
    return row | {"ratio": row["error"] / _error(peer, X, f - f.mean())}


def _dependent(case: Case, rng: Generator) -> Row:
    kind, _, signal = case["name"].partition(", ")
    if kind.endswith("batches"):
        n_batches = int(kind.split()[0])
        groups = np.arange(_ROWS) * n_batches // _ROWS
        facts, shared = {"groups": groups}, rng.standard_normal((n_batches, _INPUTS + 1))[groups]
        shared += 0.3 * rng.standard_normal(shared.shape)
    else:
        facts, shared = {"order": np.arange(_ROWS)}, rng.standard_normal((_ROWS, _INPUTS + 1)).cumsum(axis=0)
        shared = shared.cumsum(axis=0) if kind == "smooth drifts" else shared
        shared = (shared - shared.mean(axis=0)) / shared.std(axis=0)
        shared += 0.05 * rng.standard_normal(shared.shape) * (kind == "smooth drifts")
    X, y = shared[:, 1:], shared[:, 0]
    if signal:
        y = y + 2 * X[:, 0]
    support, (unasked, warned) = _fitted(X, y, **facts)[0].get_support(), _fitted(X, y)
    exact = np.arange(_INPUTS) < bool(signal)
    return {
        "exact": (support == exact).all().item(),
        "safe": warned or not (unasked.get_support() & ~exact).any(),
    }


def _appliances(data_dir: Path, seed: int) -> Row:
    data = real_split("appliances", data_dir, seed, max_rows=None, n_decoys=0, by_time=True)
    gp, _ = _fitted(data.X, data.y, order=np.arange(len(data.y)))
    (lower, upper), y = gp.predict_interval(data.X_test), data.y_test
    ratio = np.sqrt(np.mean((gp.predict(data.X_test) - y) ** 2) / np.mean((data.y.mean() - y) ** 2))
    coverage = np.mean((lower <= y) & (y <= upper))
    return {"ratio": float(ratio), "coverage": float(coverage), "kept": int(gp.get_support().sum())}


_SCORES: Columns = {
    "Error": ("error", "mean", ".3f"),
    "Mean ratio": ("ratio", "mean", ".2f"),
    "Worst ratio": ("ratio", "max", ".2f"),
    "FPR": ("fpr", "mean", ".3f"),
    "Rows set aside": ("aside", "mean", ".1f"),
    "95% coverage": ("coverage", "mean", ".0%"),
}
# For each part: how it is measured, its settings, its columns and its text.
PARTS: dict[str, tuple[Callable[[Case, Generator], Row], list[str], Columns, str]] = {
    "gross errors": (
        _gross,
        [
            "wide, 1%",
            "wide, 5%",
            "wide, 10%",
            "one-sided, 10%",
            "typos, 1%",
            "typos, 10%",
            "Cauchy",
            f"one-sided, 10%{_SET_ASIDE}",
        ],
        _SCORES,
        "The ratio is to a fit without the bad rows, which for Cauchy noise are those beyond five scales. "
        "`wide` errors have sd 6, `one-sided` ones add 1 to 3, and `typos` multiply y by ten. The test rows "
        "have gross errors too. By default one-sided errors count as a tail, whose mean the true function "
        "lacks.",
    ),
    "real features": (
        _real_features,
        ["peak in one input", "peak in two inputs", "exponential noise", "growing noise", "log-normal y"],
        _SCORES,
        "Nothing here is a gross error. The ratio is to a fit with `robust=False`.",
    ),
    "clean data": (
        _clean,
        ["30 rows", "60 rows", "100 rows", "200 rows", "400 rows"],
        {"No row set aside": ("none_aside", "mean", ".0%"), "Warned of drift": ("warned", "mean", ".0%")},
        "Scenarios of the paper's simulation, drawn at random.",
    ),
    "weights": (
        _weights,
        ["30% of rows 40 times noisier"],
        _SCORES,
        "The ratio is to scikit-learn's ARD GP with Matérn 5/2, given the true mean and `alpha`.",
    ),
    "dependent rows": (
        _dependent,
        [
            "10 batches",
            "40 batches",
            "random walks",
            "smooth drifts",
            "40 batches, one effect",
            "random walks, one effect",
        ],
        {"Exact support": ("exact", "mean", ".0%"), "Unasked: right or warned": ("safe", "mean", ".0%")},
        "The inputs and y each have batch effects or a drift of their own. With `one effect`, y also "
        "depends on one input, and otherwise the exact support is empty. The last column is for a fit "
        "without `groups` or `order`, which must select no false input or else warn.",
    ),
}
NOTES = f"""\
Unless a section says otherwise, there are {_ROWS} rows, {_INPUTS} uniform inputs of which {_RELEVANT}
matter, and noise of sd {_NOISE}. Error is the RMSE against the true function, over its sd.
Coverage is that of `predict_interval`."""
APPLIANCES: Columns = {
    "RMSE over the training mean's": ("ratio", "mean", ".3f"),
    "Inputs kept": ("kept", "mean", ".0f"),
    "95% coverage": ("coverage", "mean", ".0%"),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=20, timed=False, tables=True)
    parts = [*PARTS, "appliances"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="parts to run now")
    study = Study("measured_data", parser, argv)
    options = study.options
    for part, (_, names, *_) in PARTS.items():
        for name in names:
            study.plan(part, name=name)
    study.plan("appliances", 1, name="the last fifth, with `order`")

    def measure(case: Case) -> list[Row]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*far outside|.*optimal value found|.*failed to converge")
            if case["method"] == "appliances":
                return [_appliances(options.data_dir, case["seed"])]
            run, names, *_ = PARTS[case["method"]]
            return [run(case, np.random.default_rng([case["seed"], names.index(case["name"])]))]

    rows, sections = study.run(measure, lambda case: case["method"] in options.parts), [NOTES]
    for part, found in rows.groupby("method", sort=False):
        columns, text = (
            PARTS[part][2:] if part in PARTS else (APPLIANCES, "The log of the energy used, in full.")
        )
        sections += [f"## {part.capitalize()}", text, table(found, ["name"], {**RUNS, **columns})]
    study.publish("Measured data", sections)


if __name__ == "__main__":
    main()
