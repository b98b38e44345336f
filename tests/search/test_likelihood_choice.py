"""The regressor's choice of a likelihood, and its predictions under each."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_diabetes

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor, SparseProjectionSurvival
from tests.support import finite_differences, holds_on

FIXTURES = Path(__file__).parents[1] / "fixtures"
# From f, which column 0 moves, the rows and a generator: y, and the bounds on it.
RESPONSES = {
    "poisson": ("counts", lambda f, X, rng: rng.poisson(np.exp(f)), (0, np.inf)),
    "overdispersed": (
        "counts",
        lambda f, X, rng: rng.negative_binomial(3, 3 / (3 + 4 * np.exp(f))),
        (0, np.inf),
    ),
    "zeros": (
        "bounded",
        lambda f, X, rng: np.maximum(f + 0.5 * rng.normal(size=len(f)) - 0.4, 0),
        (0, np.inf),
    ),
    "detection limit": (
        "bounded",
        lambda f, X, rng: _halve_below(np.exp(f + 0.4 * rng.normal(size=len(f)))),
        (0.3, np.inf),
    ),
    "percentage": (
        "bounded",
        lambda f, X, rng: np.clip(50 + 45 * f + 15 * rng.normal(size=len(f)), 0, 100),
        (0, 100),
    ),
    "proportion": ("proportion", lambda f, X, rng: rng.beta(2 * np.exp(f), 2 * np.exp(-f)), (0, 1)),
    "score": (
        "ordinal",
        lambda f, X, rng: np.digitize(f + 0.6 * rng.normal(size=len(f)), [-1, 0, 0.5, 1]),
        (0, 4),
    ),
    "two values": ("binary", lambda f, X, rng: np.where(2 * f > rng.normal(size=len(f)), 5.0, 2.0), (2, 5)),
    "uneven": (
        "heteroscedastic",
        lambda f, X, rng: f + 0.3 * np.exp(-X[:, 3]) * rng.normal(size=len(f)),
        (-np.inf, np.inf),
    ),
}


def _halve_below(values, limit=0.6):
    return np.where(values < limit, limit / 2, values)


def draw(name, seed, n=150):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, (n, 4))
    return X, RESPONSES[name][1](1.2 * np.sin(1.5 * X[:, 0]), X, rng)


def fit(name, seed=0):
    return _fit_once(name, seed)


@cache
def _fit_once(name, seed):
    return SparseProjectionRegressor().fit(*draw(name, seed))


@pytest.mark.parametrize("name", RESPONSES)
def test_the_evidence_finds_the_likelihood_and_the_intervals_keep_to_the_bounds(name):
    (expected, _, (low, high)), (X, y) = RESPONSES[name], draw(name, 99, 1500)
    fits = [gp for gp in (fit(name, seed) for seed in range(4)) if gp.likelihood_ == expected]
    assert len(fits) >= 3 and f"{expected} likelihood" in fits[0].summary()
    assert (
        np.mean([gp.get_support().tolist() == [True, False, False, name == "uneven"] for gp in fits]) >= 2 / 3
    )
    covered = []
    for gp in fits:
        lower, upper = gp.predict_interval(X, 0.9)
        with pytest.warns(UserWarning, match="far outside"):
            values = np.r_[
                lower, upper, gp.predict(X), gp.predict(1e3 * X[:20]), gp.sample_y(X[:20], 20).ravel()
            ]
        assert np.isfinite(values).all() and low <= values.min() and values.max() <= high
        covered.append(np.mean((lower <= y) & (y <= upper)))
    assert np.mean(covered) >= 0.87
    if name == "two values":  # An interval holds each value whose chance is above that of its tail.
        chance = (gp.predict(X) - low) / (high - low)
        np.testing.assert_array_equal([lower == low, upper == high], [chance < 0.95, chance > 0.05])
    else:  # A value that many rows share is inside or outside as a whole, so it covers more than was asked.
        assert np.mean(covered) <= (0.93 if name == "uneven" else 0.99)


@pytest.mark.parametrize("name", ["overdispersed", "detection limit", "percentage", "two values", "uneven"])
def test_all_predictions_are_of_one_distribution(name):
    gp, X = fit(name), draw(name, 1, 6)[0]
    X[1] = X[0]
    (mean, std), (_, cov), draws = (
        gp.predict(X, return_std=True),
        gp.predict(X, return_cov=True),
        gp.sample_y(X, 1_000_000),
    )
    np.testing.assert_allclose(np.diag(cov), std**2)
    np.testing.assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.02)
    np.testing.assert_allclose((np.cov(draws) - cov) / np.outer(std, std), 0, atol=0.06)
    for end, share in zip(gp.predict_interval(X, 0.8), (0.1, 0.9), strict=True):
        assert ((draws < end[:, None]).mean(axis=1) < share + 0.03).all()
        assert ((draws <= end[:, None]).mean(axis=1) > share - 0.03).all()
    slopes = finite_differences(lambda x: gp.predict(x[None])[0], X[0])
    np.testing.assert_allclose(gp.predict_gradient(X)[0], slopes, atol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "percentage", "two values", "uneven"])
def test_the_file_and_the_gpytorch_model_keep_their_meaning(name, tmp_path):
    gp, X = fit(name), draw(name, 1, 50)[0]
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(loaded.predict(X, return_std=True), gp.predict(X, return_std=True))
    assert (loaded.likelihood_, loaded.summary()) == (gp.likelihood_, gp.summary())
    with torch.no_grad():
        mean = loaded.model_(torch.tensor((X - gp.x_mean_) / gp.x_scale_)).mean.numpy()
    assert np.std(gp.y_mean_ + gp.y_scale_ * mean - gp.predict(X)) < 0.2 * gp.y_scale_


@pytest.mark.parametrize("name", ["poisson", "zeros", "percentage"])
def test_a_blatant_error_is_set_aside_and_leaves_the_choice_alone(name):
    X, y = draw(name, 0)
    gp = SparseProjectionRegressor().fit(X, np.where(np.arange(len(y)) == 7, 99999, y))
    assert (gp.likelihood_, gp.outliers_.tolist()) == (RESPONSES[name][0], [7])
    assert np.sqrt(np.mean((gp.predict(X) - fit(name).predict(X)) ** 2)) < 0.1 * y.std()


def test_an_input_that_moves_only_the_noise_is_reported_as_such():
    gp, X = fit("uneven"), np.zeros((2, 4))
    X[:, 3] = -1, 1
    (first, second), (wide, narrow) = gp.predict(X, return_std=True)
    assert first == pytest.approx(second) and wide > 3 * narrow
    assert gp.importance().loc["x3", "acts"] == "on the noise alone" and gp.projection_[:, 3].any()


def test_the_few_rows_past_a_jump_are_neither_gross_errors_nor_noise():
    n_found = 0
    for rng in map(np.random.default_rng, range(4)):
        X = rng.random((150, 3))
        X[:, 2] = np.where(X[:, 0] > 0.75, 0.7 * X[:, 2], X[:, 2])
        X[:6, [0, 2]] = rng.uniform(0.78, 1, (6, 2))
        gp = SparseProjectionRegressor().fit(
            X, 5 * (np.arange(150) < 6) + np.sin(3 * X[:, 1]) + 0.05 * rng.normal(size=150)
        )
        n_found += gp.likelihood_ == "gaussian" and gp.predict([[0.9, 0.5, 0.9]])[0] == pytest.approx(
            6, abs=0.3
        )
    assert n_found >= 3


def test_a_category_may_be_all_that_moves_the_noise():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"lab": rng.choice(list("abcde"), 200), "idle": rng.random(200)})
    gp = SparseProjectionRegressor().fit(X, rng.normal(size=200) * np.where(X.lab == "c", 5, 1))
    assert gp.get_feature_names_out().tolist() == ["lab"] and not len(gp.outliers_)
    std = gp.predict(pd.DataFrame({"lab": ["a", "c"], "idle": 0.5}), return_std=True)[1]
    np.testing.assert_allclose(std, [1, 5], rtol=0.35)
    assert not gp.sobol_indices().to_numpy().any()


def test_counts_in_the_thousands_get_the_quantiles_of_their_draws():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 2))
    gp = SparseProjectionRegressor(likelihood="counts").fit(
        X, rng.poisson(np.exp(8 + X[:, 0] + 0.3 * rng.normal(size=80)))
    )
    expected = np.quantile(gp.sample_y(X[:4], 50_000), [0.025, 0.975], axis=1)
    np.testing.assert_allclose(gp.predict_interval(X[:4]), expected, rtol=0.03)


@pytest.mark.parametrize("kind", ["counts", "zeros"])
def test_noise_seldom_selects_anything_and_then_predicts_the_mean(kind):
    n_empty = 0
    for rng in map(np.random.default_rng, range(6)):
        X = rng.random((100, 4))
        y = (
            rng.poisson(0.7, 100)
            if kind == "counts"
            else (rng.random(100) < 0.2) * rng.lognormal(2.5, 0.5, 100)
        )
        if not (gp := SparseProjectionRegressor().fit(X, y)).rank_:
            np.testing.assert_allclose(gp.predict(X), y.mean())
            n_empty += 1
    assert n_empty >= 5


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y, rng: y,
        lambda y, rng: np.round(2 * y + 20),
        lambda y, rng: np.where(rng.random(len(y)) < 0.1, 100 + 50 * y, y),
    ],
)
def test_normal_noise_keeps_the_plain_likelihood_even_rounded_or_with_gross_errors(spoil):
    names = []
    for rng in map(np.random.default_rng, range(4)):
        X = rng.normal(size=(100, 4))
        names.append(
            SparseProjectionRegressor().fit(X, spoil(X[:, 0] + 0.5 * rng.normal(size=100), rng)).likelihood_
        )
    assert names == ["gaussian"] * 4


@pytest.mark.parametrize("arguments", [{"likelihood": "gaussian"}, {"kernel": "rbf"}, {"rank": 1}])
def test_the_choice_can_be_overruled_and_the_papers_model_makes_none(arguments):
    for name in ("poisson", "uneven"):
        assert SparseProjectionRegressor(**arguments).fit(*draw(name, 0, 80)).likelihood_ == "gaussian"


@pytest.mark.parametrize("name", ["counts", "heteroscedastic"])
def test_a_drift_along_the_rows_still_draws_its_caution(name):
    n_cautions = 0
    for rng in map(np.random.default_rng, range(3)):
        walks = rng.normal(size=(200, 5)).cumsum(axis=0)
        (f, *X), spread = (walks / walks.std(axis=0)).T, rng.random(200)
        y = rng.poisson(np.exp(f - f.mean())) if name == "counts" else f + spread**2 * rng.normal(size=200)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gp = SparseProjectionRegressor(likelihood=name).fit(np.column_stack([*X, spread]), y)
        n_cautions += gp.likelihood_ == name and "Neighbouring rows are alike" in gp.summary()
    assert n_cautions >= 2


@pytest.mark.parametrize("name", ["classes", "counts", "bounded", "heteroscedastic"])
def test_files_of_version_3_predict_as_they_did(name):
    expected = json.loads((FIXTURES / "version3_likelihoods.json").read_text())
    kind = SparseProjectionClassifier if name == "classes" else SparseProjectionRegressor
    gp, X = kind.load(FIXTURES / f"version3_{name}.sgp"), expected["queries"]
    found = (
        gp.predict_proba(X)
        if name == "classes"
        else [*gp.predict(X, return_std=True), *gp.predict_interval(X)]
    )
    np.testing.assert_allclose(found, expected[name], rtol=1e-6, atol=1e-9)


def test_a_score_in_whole_numbers_is_not_taken_for_counts_for_a_slight_skew():
    X, y = load_diabetes(return_X_y=True)
    assert SparseProjectionRegressor().fit(X[:, [2, 8]], y).likelihood_ == "gaussian"


def test_the_units_of_a_bounded_y_do_not_matter():
    X, y = draw("percentage", 0)
    gp = SparseProjectionRegressor().fit(X, 1e12 * y - 3e12)
    np.testing.assert_allclose(gp.predict(X) / 1e12 + 3, fit("percentage").predict(X), atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"likelihood": "poisson"}, "likelihood must be one of"),
        ({"likelihood": "counts"}, "needs whole numbers from 0"),
        ({"likelihood": "bounded"}, "several rows at the least or the greatest"),
        ({"likelihood": "binary"}, "two values, and this one has 150"),
        ({"likelihood": "counts", "criterion": "bic"}, "cannot go with criterion='bic'"),
        ({"likelihood": "heteroscedastic", "max_rank": 2}, "cannot go with rank or max_rank"),
    ],
)
def test_a_likelihood_that_cannot_serve_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        SparseProjectionRegressor(**arguments).fit(*draw("uneven", 0))


@holds_on(2, of=3)  # Measured: 20 of 20.
def test_a_likelihood_is_not_taken_if_its_mean_predicts_clearly_worse(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.integers(0, 4, (900, 2)), rng.normal(size=900)]
    # In two cells the amount is large and steady. Elsewhere it is 0, or small and skewed.
    small, is_large = rng.lognormal(5, 1, 900) * (rng.random(900) < 0.5), (X[:, 0] == X[:, 1]) & (X[:, 0] < 2)
    y = np.where(is_large, 20000 * 0.3 ** X[:, 0] * rng.gamma(20, 0.05, 900), small).round()
    fits = [SparseProjectionRegressor(likelihood=name).fit(X[:200], y[:200]) for name in ("auto", "gaussian")]
    chosen, gaussian = (np.std(gp.predict(X[200:]) - y[200:]) for gp in fits)
    assert chosen < 1.2 * gaussian


@pytest.mark.parametrize(
    ("name", "kind", "method"),
    [
        ("proportion", SparseProjectionRegressor, "predict_interval"),
        ("ranks", SparseProjectionClassifier, "predict_proba"),
        ("survival", SparseProjectionSurvival, "predict_interval"),
    ],
)
def test_files_of_intervals_predict_as_they_did(name, kind, method):
    expected = json.loads((FIXTURES / "version4_intervals.json").read_text())
    gp = kind.load(FIXTURES / f"version4_{name}.sgp")
    np.testing.assert_allclose(getattr(gp, method)(expected["queries"]), expected[name], rtol=1e-6)
