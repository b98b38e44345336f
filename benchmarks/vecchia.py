"""GPBoost's Vecchia GP, in a process of its own so that a time limit can end it."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.resources import measured


def run_gpboost(
    X: np.ndarray, y: np.ndarray, X_test: np.ndarray, *, seed: int, threads: int, time_limit: float
) -> tuple[np.ndarray, np.ndarray, dict[str, float]] | None:
    """Fit an ARD Matérn 3/2 GP with 20 neighbours to standardised data, and predict with the noise included.

    Returns the mean, the standard deviation and the cost, or None if ``time_limit`` seconds pass first.
    """
    centre, spread = X.mean(axis=0), X.std(axis=0)
    spread[spread == 0] = 1
    with TemporaryDirectory() as folder:
        file = Path(folder, "exchange.npz")
        np.savez(file, X=(X - centre) / spread, y=(y - y.mean()) / y.std(), X_test=(X_test - centre) / spread)
        try:
            subprocess.run(
                [sys.executable, "-m", "benchmarks.vecchia", str(file), str(seed)],
                cwd=Path(__file__).parent.parent,
                env=os.environ | {"OMP_NUM_THREADS": str(threads)},
                timeout=time_limit,
                check=True,
            )
        except subprocess.TimeoutExpired:
            return None
        with np.load(file) as result:
            cost = {name: float(result[name]) for name in ("seconds", "added_mb", "predict_seconds")}
            return y.mean() + y.std() * result["mean"], y.std() * np.sqrt(result["variance"]), cost


def _fit_and_predict(file: str, seed: int) -> None:
    from gpboost import GPModel

    def fit(X: np.ndarray, y: np.ndarray) -> GPModel:
        model = GPModel(
            gp_coords=X,
            cov_function="matern_ard",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=20,
            seed=seed,
        )
        return model.fit(y)

    with np.load(file) as data:
        X, y, X_test = data["X"], data["y"], data["X_test"]
    fit(X[:40, :2], y[:40])  # A warm-up, as the other methods have.
    with measured() as cost:
        model = fit(X, y)
    with measured() as prediction_cost:
        prediction = model.predict(gp_coords_pred=X_test, predict_var=True, predict_response=True)
    np.savez(
        file,
        mean=prediction["mu"],
        variance=prediction["var"],
        seconds=cost["seconds"],
        added_mb=cost["added_mb"],
        predict_seconds=prediction_cost["seconds"],
    )


if __name__ == "__main__":
    _fit_and_predict(sys.argv[1], int(sys.argv[2]))
