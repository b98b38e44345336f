"""The share of false inputs and the power of `fdr=`, beside knockpy and hidimstat."""

import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.datasets import real_split
from benchmarks.exposures import SHAPES
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor

DESIGNS = ("linear", "non-linear", "correlated", "binary")
TABLES = ("uci/airfoil", "uci/autompg", "concrete", "uci/skillcraft")
RATES = (0.1, 0.2)
_ROWS, _INPUTS, _TRUE, _DECOYS = 200, 30, 10, 15
NOTES = f"""\
A simulated table has {_ROWS} rows and {_INPUTS} normal inputs, of which {_TRUE} act, with sizes from 0.15 to
0.6 of the noise's. `non-linear` gives each a random shape, `correlated` links neighbouring inputs at 0.6, and
`binary` cuts y at its median. A real table has up to {_ROWS} rows and {_DECOYS} decoys. There only the decoys
count as false, and power is the share of the real inputs that is selected. The false share is the mean over
runs, with 0 for a run that selects nothing. `knockpy` is its knockoff filter with Gaussian knockoffs and the
lasso. `hidimstat` is its desparsified lasso with the Benjamini-Hochberg procedure."""
FIGURES: Columns = {
    **RUNS,
    "False share": ("false_share", "mean", ".3f"),
    "Its standard error": ("false_share", "sem", ".3f"),
    "Power": ("power", "mean", ".2f"),
}


def _simulate(design: str, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and a mask of the true inputs."""
    lags = abs(np.subtract.outer(np.arange(_INPUTS), np.arange(_INPUTS)))
    X = rng.multivariate_normal(np.zeros(_INPUTS), (0.6 * (design == "correlated")) ** lags, _ROWS)
    true, y = rng.permutation(_INPUTS)[:_TRUE], rng.standard_normal(_ROWS)
    for j in true:
        shape = SHAPES[rng.choice(list(SHAPES)) if design == "non-linear" else "line"]
        y += rng.choice([-1, 1]) * rng.uniform(0.15, 0.6) * shape(X[:, j])
    return X, (y > np.median(y)).astype(float) if design == "binary" else y, np.isin(np.arange(_INPUTS), true)


def _select_ours(X: np.ndarray, y: np.ndarray, seed: int) -> list[np.ndarray]:
    kind = SparseProjectionClassifier if len(np.unique(y)) == 2 else SparseProjectionRegressor
    return [kind(fdr=rate).fit(X, y).get_support() for rate in RATES]


def _select_by_knockoffs(X: np.ndarray, y: np.ndarray, seed: int) -> list[np.ndarray]:
    from knockpy import KnockoffFilter

    np.random.seed(seed)  # It has no generator of its own.
    (own := KnockoffFilter(ksampler="gaussian", fstat="lasso")).forward(X, y)
    return [own.make_selections(own.W, rate) > 0 for rate in RATES]


def _select_by_desparsifying(X: np.ndarray, y: np.ndarray, seed: int) -> list[np.ndarray]:
    from hidimstat import DesparsifiedLasso

    (own := DesparsifiedLasso(random_state=seed)).fit_importance(X, y)
    return [own.fdr_selection(rate) != 0 for rate in RATES]


METHODS: dict[str, Callable[[np.ndarray, np.ndarray, int], list[np.ndarray]]] = {
    "sparsegp": _select_ours,
    "knockpy": _select_by_knockoffs,
    "hidimstat": _select_by_desparsifying,
}


def _measure(case: Case, data_dir: Path) -> list[Row]:
    if (name := case["design"]) in DESIGNS:
        X, y, is_true = _simulate(name, np.random.default_rng([case["seed"], *name.encode()]))
    else:
        data = real_split(name, data_dir, case["seed"], _ROWS, _DECOYS)
        X, y, is_true = data.X, data.y, ~data.decoy
    with warnings.catch_warnings(action="ignore"):
        found = METHODS[case["method"]]((X - X.mean(axis=0)) / X.std(axis=0).clip(1e-12), y, case["seed"])
    return [
        {
            "rate": rate,
            "false_share": float(own[~is_true].sum() / max(own.sum(), 1)),
            "power": float(own[is_true].mean()),
        }
        for rate, own in zip(RATES, found, strict=True)
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=30, timed=False, tables=True)
    parser.add_argument("--designs", nargs="+", default=[*DESIGNS, *TABLES], help="designs and real tables")
    study = Study("false_discoveries", parser, argv)
    options = study.options
    for design in options.designs:
        for method in filter(find_spec, METHODS):
            study.plan(
                method,
                options.seeds if design in DESIGNS else max(1, options.seeds // len(TABLES)),
                design=design,
            )
    rows = study.run(lambda case: _measure(case, options.data_dir))
    rows["family"] = rows["design"].where(rows["design"].isin(DESIGNS), "real tables")
    sections = [table(rows, keys, FIGURES) for keys in (["rate", "family", "method"], ["rate", "method"])]
    study.publish("A stated false discovery rate", [NOTES, *sections])


if __name__ == "__main__":
    main()
