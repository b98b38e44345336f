"""Groups with one y, gaps in covariates, matched sets, and rows that are not independent."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from tests.support import holds_on


def stack_imputations(seed, n=60, copies=5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 5))
    y, gaps = X[:, 0] + rng.normal(size=n), rng.random(X.shape) < 0.15
    tables = [np.where(gaps, 0.7 * X + 0.7 * rng.normal(size=X.shape), X) for _ in range(copies)]
    return np.vstack(tables), np.tile(y, copies), np.tile(np.arange(n), copies)


def list_visits(seed, n=50):
    """Only the last input matters. The others are the subjects' own, and the rows are shuffled."""
    rng = np.random.default_rng(seed)
    subjects = rng.permutation(5 * n) // 5
    X = np.c_[rng.normal(size=(n, 5)).round(2)[subjects], rng.normal(size=5 * n)]
    return X, X[:, -1] + rng.normal(size=n)[subjects] + 0.6 * rng.normal(size=5 * n)


def list_cautions(estimator, *data, **facts):
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(*data, **facts)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("kind", [SparseProjectionRegressor, SparseProjectionClassifier])
def test_groups_that_each_have_one_y_give_the_fit_of_their_means(kind):
    X, y, people = stack_imputations(0)
    X, y = pd.DataFrame(X).add_prefix("x"), y if kind is SparseProjectionRegressor else y > 0
    X.loc[:9, "x0"], X["site"] = np.nan, np.where((people % 2 == 0) | (X.index < 60), "a", "b")
    means = X.groupby(people).agg(dict.fromkeys(X, "mean") | {"site": "last"})
    stacked, alone = kind().fit(X, y, groups=people), kind().fit(means, y[:60])
    assert stacked.get_support()[0] and "60 groups' mean inputs" in stacked.summary()
    np.testing.assert_allclose(stacked.projection_, alone.projection_, rtol=1e-4)


@pytest.mark.parametrize("is_category", [False, True])
@holds_on(3, of=4)  # Measured: 19 of 20 for each.
def test_a_covariate_with_gaps_does_not_confirm_its_proxy(is_category, seed):
    rng = np.random.default_rng(seed)
    age = rng.integers(0, 3, 300) if is_category else rng.normal(size=300)
    X = pd.DataFrame({"age": np.array(list("abc"))[age] if is_category else age, "idle": rng.random(300)})
    X["proxy"], X["age"] = np.exp(age + 0.5 * rng.normal(size=300)), X["age"].mask(rng.random(300) < 0.25)
    gp = SparseProjectionRegressor(adjust=["age"]).fit(X, y := 2 * age + rng.normal(size=300))
    assert gp.importance().at["proxy", "probability"] < 0.5 and "a gap in the covariate 'age'" in gp.summary()
    first = gp.coefficients().iloc[0]
    assert abs(first["estimate"] - 2) < 3 * first["std"]
    with warnings.catch_warnings(action="ignore"):
        assert gp.predict(X[X["age"].isna()]).mean() == pytest.approx(y.mean(), abs=0.6)
    assert gp.fit(X[["age", "idle"]], y).n_rows_ == 300  # Without a proxy, no row is left out.


@pytest.mark.parametrize(
    ("kind", "draw", "idle"),
    [
        (SparseProjectionRegressor, lambda seed: stack_imputations(seed)[:2], slice(1, None)),
        (SparseProjectionRegressor, list_visits, slice(5)),
        (SparseProjectionClassifier, lambda seed: (list_visits(seed)[0], list_visits(seed)[1] > 0), slice(5)),
    ],
    ids=["imputations", "visits", "classes of visits"],
)
@holds_on(3, of=4)  # Measured: 18 to 20 of 20 for each.
def test_rows_of_one_subject_give_no_false_input_without_a_caution(kind, draw, idle, seed):
    said = list_cautions(gp := kind(), *draw(seed))
    assert "visits or stacked imputations" in said or not gp.get_support()[idle].any()


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_rounded_inputs_of_independent_rows_draw_no_caution(seed):
    X = (rng := np.random.default_rng(seed)).integers(0, 15, (200, 4))
    y = 2 * np.sin(X[:, 0]) + 0.2 * X[:, 1] + rng.normal(size=200)
    assert not list_cautions(gp := SparseProjectionRegressor(), X, y) and gp.get_support()[:2].all()


def test_interpolated_rows_draw_a_caution():
    X = (rng := np.random.default_rng(0)).normal(size=(100, 5))
    y = X[:, 0] + 0.5 * rng.normal(size=100) > 1
    first, second = rng.choice(X[y], (2, 60))
    made = (first + rng.random((60, 1)) * (second - first)).round(4)
    assert "between two others" in list_cautions(
        SparseProjectionClassifier(), np.r_[X, made], [*y, *[True] * 60]
    )
    assert not list_cautions(SparseProjectionClassifier(), X, y)


@holds_on(2, of=3)  # Measured: 18 of 20.
def test_matched_sets_are_named_and_the_advice_finds_the_input(seed):
    rng, sets = np.random.default_rng(seed), np.arange(240) // 4
    X = 2 * rng.normal(size=(60, 1, 3)) + rng.normal(size=(60, 4, 3))
    risks = X[..., 0] + rng.gumbel(size=(60, 4))
    y, gp = (risks == risks.max(axis=1, keepdims=True)).ravel(), SparseProjectionClassifier()
    assert "Matched sets are not supported" in list_cautions(gp, X.reshape(-1, 3), y, groups=sets)
    gp.fit((X - X.mean(axis=1, keepdims=True)).reshape(-1, 3), y)
    assert gp.get_support().tolist() == [True, False, False]
