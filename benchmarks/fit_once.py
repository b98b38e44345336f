"""Fit and score the table in an .npz file with whichever sparsegp is on the path, and print the result.

It imports nothing else of the benchmarks, so that it can time an earlier commit too.
"""

import json
import sys
import time
import warnings

import numpy as np

from sparsegp import SparseProjectionRegressor


def main(file: str, device: str) -> None:
    """The thread count comes from the environment."""
    data = dict(np.load(file))
    SparseProjectionRegressor(device=device).fit(data["X"][:40, :4], data["y"][:40])  # First imports.
    start = time.perf_counter()
    model = SparseProjectionRegressor(device=device).fit(data["X"], data["y"])
    seconds = time.perf_counter() - start
    rmse = np.sqrt(np.mean((model.predict(data["X_test"]) - data["y_test"]) ** 2)) / data["y_test"].std()
    print(json.dumps({"seconds": seconds, "rmse": rmse, "n_selected": int(model.get_support().sum())}))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*sys.argv[1:])
