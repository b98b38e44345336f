"""Fitting and scoring any of the compared methods in one way."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import sparsegp
from benchmarks.datasets import Dataset, wide_design
from benchmarks.metrics import false_negative_rate, false_positive_rate
from benchmarks.peers import fit_botorch, fit_catboost, fit_ridge, fit_trees, predict_botorch
from benchmarks.resources import measured
from benchmarks.runner import Case, Row
from sparsegp.validation import predictive_scores


def fit(case: Case, data: Dataset, **parameters: Any) -> Any:
    """Fit the case's method: a peer by its name, or else sparsegp with ``parameters``."""
    seed, device = case["seed"], case["device"]
    if case["method"] in ("botorch", "ard"):
        return fit_botorch(data.X, data.y, seed=seed, device=device, matern=case["method"] == "ard")
    if case["method"] == "catboost":
        return fit_catboost(data.X, data.y, seed=seed)
    if case["method"] == "ridge":
        return fit_ridge(data.X, data.y)
    if case["method"] == "trees":
        return fit_trees(data.X, data.y, seed=seed)
    if "selection" in case:
        parameters["selection"] = case["selection"]
    model = sparsegp.SparseProjectionRegressor(random_state=seed, device=device, **parameters)
    if model.fit(data.X, data.y).interrupted_:
        raise KeyboardInterrupt  # The estimator survives Ctrl-C, but half a fit is no result.
    return model


def _predictor(method: str, model: Any) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]:
    if method in ("botorch", "ard"):
        return partial(predict_botorch, model)
    if method in ("trees", "catboost", "ridge"):
        return lambda X: (model.predict(X), None)

    def predict(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*far outside")
            return model.predict(X, return_std=True)

    return predict


@cache
def warm_up(method: str, device: str) -> None:
    """Fit and predict once, so that a timing does not include first imports."""
    data = wide_design("sines", 0, n_rows=40, n_inputs=5)
    _predictor(method, fit({"method": method, "seed": 0, "device": device}, data))(data.X)


def timed_fit(case: Case, data: Dataset, **parameters: Any) -> tuple[Any, Row]:
    """`fit` after a warm-up, and its cost in time and memory."""
    warm_up(case["method"], case["device"])
    with measured() as cost:
        model = fit(case, data, **parameters)
    return model, cost


def prediction_scores(y: np.ndarray, mean: np.ndarray, std: np.ndarray | None) -> Row:
    """MSE, MSE / var(y) as ``nmse``, its root as ``rmse``, and given ``std`` also NLPD and coverage."""
    mse = float(np.mean((y - mean) ** 2))
    scores = {"mse": mse, "nmse": mse / y.var(), "rmse": np.sqrt(mse) / y.std()}
    return scores if std is None else scores | predictive_scores(y, mean, std)._asdict()


def selection_scores(selected: np.ndarray, data: Dataset) -> Row:
    """What a boolean mask of the inputs got right and wrong."""
    return {
        "selected": [data.names[j] if data.names else j for j in np.flatnonzero(selected).tolist()],
        "n_selected": int(selected.sum()),
        "n_missed": int((data.support & ~selected).sum()),
        "n_false": int((data.decoy & selected).sum()),
        "exact": bool((selected == data.support).all()),
        "fnr": false_negative_rate(selected, data.support),
        "fpr": false_positive_rate(selected, data.support),
    }


def score(method: str, model: Any, data: Dataset) -> Row:
    """Score a fitted model on the test rows, and its selection if it makes one."""
    with measured() as cost:
        mean, std = _predictor(method, model)(data.X_test)
    row = prediction_scores(data.y_test, mean, std) | {f"predict_{name}": cost[name] for name in cost}
    if hasattr(model, "get_support"):
        row |= selection_scores(model.get_support(), data) | {
            "rank": int(model.rank_),
            "kernel": model.kernel_,
        }
    return row


def evaluate(case: Case, data: Dataset) -> Row:
    """`timed_fit`, then `score`."""
    model, cost = timed_fit(case, data)
    return cost | score(case["method"], model, data)
