"""The log loss of ordered grades, beside the classifier without their order and a linear ordered probit."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split
from statsmodels.miscmodels.ordinal_model import OrderedModel

from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import markdown
from sparsegp import SparseProjectionClassifier

TABLES = {"tae": "ordinal", "melanoma": "ordinal", "LEV": "unseen/numbers", "SWD": "unseen/numbers"}
"""With their folders."""
METHODS = ("ordered", "unordered", "OrderedModel")
_LEAST_PROBABILITY = 1e-6
NOTE = f"""\
Each seed holds out a quarter of every grade. The first two columns are `SparseProjectionClassifier` at its
defaults, given an ordered category and plain numbers. The third is statsmodels' ordered probit, on the
principal components that vary. A probability counts as at least {_LEAST_PROBABILITY:g}."""


def predict_linear(X: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """statsmodels refuses columns that add up to a constant, as indicators do."""
    centre, spread = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
    _, lengths, axes = np.linalg.svd((X - centre) / spread, full_matrices=False)
    basis = (axes.T / lengths.clip(1e-300))[:, lengths > 1e-6 * lengths[0]] * len(X) ** 0.5 / spread[:, None]
    fitted = OrderedModel(y, (X - centre) @ basis).fit(
        method="bfgs", maxiter=200, disp=False, skip_hessian=True
    )
    return np.asarray(fitted.predict((queries - centre) @ basis))


def measure(case: Case, data_dir: Path) -> Row:
    frame = pd.read_csv(data_dir / TABLES[case["table"]] / f"{case['table']}.csv.gz")
    inputs, grades = frame.drop(columns="y").to_numpy(float), pd.factorize(frame["y"], sort=True)[0]
    X, queries, y, observed = train_test_split(inputs, grades, stratify=grades, random_state=case["seed"])
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        if case["method"] == "OrderedModel":
            chances = predict_linear(X, y, queries)
        else:
            labels = pd.Categorical(y, ordered=case["method"] == "ordered")
            chances = SparseProjectionClassifier(device=case["device"]).fit(X, labels).predict_proba(queries)
    own = chances[np.arange(len(observed)), observed].clip(_LEAST_PROBABILITY)
    return {"log_loss": float(-np.log(own).mean()), "seconds": time.process_time() - start}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=5, timed=False, tables=True)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="those to run")
    study = Study("grades", parser, argv)
    for name in study.options.tables:
        for method in METHODS:
            study.plan(method, table=name)
    rows = study.run(lambda case: [measure(case, study.options.data_dir)])
    lines = rows.pivot_table("log_loss", "table", "method", sort=False)
    lines.loc["Mean"] = lines.mean()
    lines.loc["Mean time, s"] = rows.groupby("method")["seconds"].mean()
    study.publish(
        "Ordered grades", [NOTE, markdown(lines.map("{:.3f}".format).rename_axis("Table").reset_index())]
    )


if __name__ == "__main__":
    main()
