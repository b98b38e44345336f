"""Gross errors, skew, known noise and rows that are not independent."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.gaussian_process.kernels import Matern
from sklearn.model_selection import GroupKFold, cross_validate

from benchmarks.designs import design
from sparsegp import SparseProjectionRegressor
from sparsegp.stability import stability_selection
from sparsegp.validation import holdout_score
from tests.support import holds_on


def fit(X, y, options=None, **facts):
    return SparseProjectionRegressor(**options or {}).fit(X, y, **facts)


def chosen(gp):
    return gp.get_support(indices=True).tolist()


def table(n=120, p=5, seed=0):
    """The true mean comes last."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    f = 5 + np.sin(3 * X[:, 0]) + X[:, 1]
    return X, f + 0.1 * rng.standard_normal(n), f


def batches(seed=1):
    """Inputs and y that have nothing in common but their batches."""
    rng, groups = np.random.default_rng(seed), np.arange(100) // 10
    values = rng.standard_normal((10, 5))[groups] + 0.2 * rng.standard_normal((100, 5))
    return values[:, 1:], values[:, 0], groups


def walks(n=120, seed=1):
    y, *inputs = np.random.default_rng(seed).standard_normal((6, n)).cumsum(axis=1)
    return np.column_stack(inputs), y


QUERIES, NEW_Y, TRUTH = table(1000, seed=1)


def error(gp):
    return np.sqrt(np.mean((gp.predict(QUERIES) - TRUTH) ** 2))


def coverage(gp, X, y, level=0.95):
    lower, upper = gp.predict_interval(X, level)
    return np.mean((lower <= y) & (y <= upper))


@pytest.mark.parametrize(("factor", "n_blocks"), [(10, 1), (1e9, 1), (-3, 2)])
def test_a_typo_is_named_and_steers_nothing(factor, n_blocks):
    X, y, _ = table()
    y[7] *= factor
    gp = fit(X, y, {"n_blocks": n_blocks})
    assert (gp.outliers_.tolist(), chosen(gp)) == ([7], [0, 1])
    assert error(gp) < 0.05
    assert gp.y_scale_ == pytest.approx(np.delete(y, 7).std())
    assert "position 7" in gp.summary()
    assert 0.92 < coverage(gp, QUERIES, NEW_Y) < 0.99


def test_an_outlier_keeps_its_position_past_copies_and_dropped_rows():
    X, y, _ = table(60, seed=2)
    y[50] += 30
    X[3], y[3] = X[2], y[2]
    assert fit(X, y, sample_weight=np.arange(60) != 9).outliers_.tolist() == [50]
    assert not len(fit(X, y, {"robust": False}).outliers_)


@cache
def fit_among_gross_errors(seed):
    """The fit, and new values of y that are spoilt as often."""
    (X, y, _), rng = table(150, seed=seed), np.random.default_rng(seed)

    def spoilt(values):
        return values + (np.arange(len(values)) % 10 == 0) * rng.choice([-1, 1], len(values)) * rng.uniform(
            2, 8, len(values)
        )

    return fit(X, spoilt(y)), spoilt(NEW_Y)


@holds_on(3, of=5)  # Measured: 16 of 20.
def test_gross_errors_are_named_and_do_not_bend_the_fit(seed):
    gp, _ = fit_among_gross_errors(seed)
    assert (gp.outliers_.tolist(), chosen(gp)) == (list(range(0, 150, 10)), [0, 1])
    assert error(gp) < 0.05


@holds_on(3, of=5)  # Measured: 17 of 20.
def test_intervals_allow_for_how_often_gross_errors_occur(seed):
    gp, observed = fit_among_gross_errors(seed)
    assert coverage(gp, QUERIES, observed) > 0.93
    assert coverage(gp, QUERIES, observed, 0.5) == pytest.approx(0.5, abs=0.1)


def test_the_rare_value_of_a_count_is_no_gross_error_and_selects_nothing():
    X, _, _ = table()
    gp = fit(X, y := (np.arange(120) % 25 == 0).astype(float))
    assert not len(gp.outliers_)
    np.testing.assert_allclose(gp.predict(X), y.mean())


def test_a_skewed_target_has_its_own_mean_and_asymmetric_intervals(tmp_path):
    data = design("skewed_target", 0)
    gp, queries = fit(data.X, data.y), np.median(data.X, axis=0)[None]
    with pytest.warns(UserWarning, match="far outside"):
        assert np.std(gp.predict(data.X_test) - data.f_test) < 0.35 * data.f_test.std()
        assert 0.91 < coverage(gp, data.X_test, data.y_test) < 0.99
    (lower, upper), mean = gp.predict_interval(queries), gp.predict(queries)
    assert upper - mean > 1.2 * (mean - lower)
    assert 0.25 < gp.noise_std_ < 1
    np.testing.assert_allclose(gp.model_.train_targets, (data.y - gp.y_mean_) / gp.y_scale_, atol=1e-5)
    own = gp.model_(torch.tensor((queries - gp.x_mean_) / gp.x_scale_)).mean.item()
    assert gp.y_mean_ + gp.y_scale_ * own == pytest.approx(mean[0], abs=0.4 * gp.y_scale_)
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(loaded.predict_interval(queries), (lower, upper))


def test_a_weight_divides_the_noise_variance_as_in_numpy():
    (X, y, f), weights = table(), np.where(np.arange(120) % 3, 1, 1 / 900)
    y = f + (y - f) / np.sqrt(weights)
    gp = fit(X, y, {"kernel": "matern52"}, sample_weight=7 * weights)
    assert chosen(gp) == [0, 1] and error(gp) < 0.06
    assert gp.noise_std_ == pytest.approx(0.1, rel=0.2)
    kernel = gp.model_.covar_module.outputscale.item() * gp.y_scale_**2 * Matern(nu=2.5)
    offset = gp.y_mean_ + gp.y_scale_ * gp.model_.mean_module.constant.item()
    alpha = np.linalg.solve(kernel(gp.project(X)) + np.diag(gp.noise_std_**2 / weights), y - offset)
    expected = offset + kernel(gp.project(QUERIES), gp.project(X)) @ alpha
    np.testing.assert_allclose(gp.predict(QUERIES), expected, atol=1e-4)


@pytest.mark.parametrize("unshrunk", [0.5, 1.0])
@holds_on(3, of=4)  # Measured: 20 and 18 of 20.
def test_noise_that_no_weight_shrinks_selects_no_idle_input(unshrunk, seed):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(200, 6)), np.exp(1.5 * rng.normal(size=200))
    y = X[:, 0] + 0.3 * np.sqrt(unshrunk + (1 - unshrunk) / weights) * rng.normal(size=200)
    gp = fit(X, y, sample_weight=weights)
    assert chosen(gp) == [0] and np.std(gp.predict(X) - X[:, 0]) < 0.07
    share = re.search(r"(\d+)% of a median row's noise variance does not shrink", str(gp.summary()))
    assert share and int(share[1]) / 100 == pytest.approx(unshrunk, abs=0.25)


@pytest.mark.parametrize("likelihood", ["counts", "bounded", "ordinal"])
@holds_on(3, of=5)  # Measured: 18, 17 and 20 of 20.
def test_overstated_weights_select_no_idle_input_under_other_likelihoods(likelihood, seed):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(120, 4)), np.exp(rng.normal(size=120))
    u = X[:, 0] + 0.5 * rng.normal(size=120)
    y = {"counts": rng.poisson(np.exp(u)), "bounded": u.clip(0), "ordinal": u.clip(-2, 2).round()}[likelihood]
    assert chosen(fit(X, y, {"likelihood": likelihood}, sample_weight=weights)) == [0]


def test_a_weight_of_zero_drops_the_row():
    X, y, _ = table(60)
    y[:5] = 1e3
    dropped, absent = fit(X, y, sample_weight=np.arange(60) >= 5), fit(X[5:], y[5:])
    np.testing.assert_array_equal(dropped.predict(QUERIES), absent.predict(QUERIES))


@holds_on(3, of=4)  # Measured: 19 of 20.
def test_repeated_readings_are_a_group_unasked(seed):
    data = design("repeated_readings", seed)
    gp = fit(data.X, data.y)
    np.testing.assert_array_equal(gp.get_support(), data.support)
    with warnings.catch_warnings(action="ignore"):
        assert coverage(gp, data.X_test, data.y_test) > 0.9
    assert "shared by rows with identical inputs" in gp.summary()
    assert "are alike" not in gp.summary()


def test_a_summary_speaks_of_no_shared_noise_if_the_only_repeat_is_set_aside():
    X = np.random.default_rng(0).normal(size=(60, 2))[[*range(60), 0]]
    gp = fit(X, X[:, 0] + 0.1 * np.cos(np.arange(61) ** 2) + 50 * (np.arange(61) == 60))
    assert "noise variance" not in gp.summary() and "shared by" not in gp.summary()
    assert len(gp.outliers_)


def test_the_few_cells_of_an_experiment_are_no_groups():
    dose = np.repeat([0.0, 1, 2], 15)
    y = 2 * (dose == 1) + 0.3 * np.random.default_rng(0).standard_normal(45)
    np.testing.assert_allclose(fit(dose[:, None], y).predict([[0], [1], [2]]), [0, 2, 0], atol=0.25)


@pytest.mark.parametrize("n_blocks", [1, 2])
@pytest.mark.parametrize("name", ["groups", "order"])
@holds_on(3, of=4)  # Measured: 19 or 20 of 20 for each.
def test_shared_errors_alone_select_nothing(name, n_blocks, seed):
    X, y, labels = (
        batches(seed) if name == "groups" else (*walks(seed=seed), pd.date_range("2020", periods=120))
    )
    rows = np.random.default_rng(0).permutation(len(y))
    gp = fit(X[rows], y[rows], {"n_blocks": n_blocks}, **{name: labels[rows]})
    assert chosen(gp) == []
    assert gp.predict(X[:1], return_std=True)[1] > 0.8 * y.std()


@holds_on(3, of=4)  # Measured: 19 of 20.
def test_an_order_does_not_widen_the_intervals_where_nothing_drifts(seed):
    X, y, _ = table(seed=seed)
    gp = fit(X, y, order=np.arange(120))
    assert gp.predict(QUERIES, return_std=True)[1].mean() == pytest.approx(0.11, rel=0.15)


@pytest.mark.parametrize("data", [batches()[:2], walks()], ids=["batches", "walks"])
def test_dependent_rows_draw_a_warning_that_names_the_arguments(data):
    with pytest.warns(UserWarning, match="order=.*groups="):
        assert "Caution: Neighbouring rows" in fit(*data).summary()


@pytest.mark.parametrize("by", ["an input", "y", "smooth inputs"])
def test_a_sound_table_that_is_merely_sorted_draws_no_warning(by):
    X, y, f = table()
    if by == "smooth inputs":
        X = np.sin(np.outer(np.arange(120), [0.31, 0.23, 0.13]))
        y = y - f + X[:, 0] + X[:, 1] ** 2
    rows = np.argsort({"an input": X[:, 0], "y": y}.get(by, np.arange(120)))
    with warnings.catch_warnings(action="error"):
        assert chosen(fit(X[rows], y[rows])) == [0, 1]


@holds_on(2, of=3)  # Measured: 20 of 20.
def test_weights_groups_and_order_reach_every_predictor_the_model_and_the_file(tmp_path, seed):
    (X, y, _), rng, groups = table(seed=seed), np.random.default_rng([seed, 2]), np.arange(120) % 12
    y += rng.standard_normal(12)[groups] + 0.05 * rng.standard_normal(120).cumsum()
    with torch.device("meta"):  # Which exposes any tensor that is not made on the data's device.
        gp = fit(X, y, sample_weight=rng.uniform(1, 2, 120), groups=groups, order=np.arange(120))
        mean, std = gp.predict(QUERIES, return_std=True)
    assert chosen(gp) == [0, 1] and np.std(mean - TRUTH) < 0.08
    assert 0.7 < std.mean() < 2  # A new group has an error of its own.
    own = gp.model_(torch.tensor((QUERIES - gp.x_mean_) / gp.x_scale_)).mean.detach().numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * own, mean, atol=1e-4)
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    assert loaded.summary() == gp.summary() and loaded.path_.best.S.any()
    for predictor in ("exact", "neighbours", "patchwork"):
        found = loaded.set_params(predictor=predictor).predict(QUERIES[:50], return_std=True)
        np.testing.assert_allclose(found, (mean[:50], std[:50]), atol=0.02)


@holds_on(2, of=3)  # Measured: 22 of 23.
def test_stability_selection_holdout_and_routing_carry_the_groups(seed):
    X, y, groups = batches(seed)
    gp = SparseProjectionRegressor()
    assert not stability_selection(gp, X, y, groups=groups, n_resamples=2, fraction=0.8, random_state=0).any()
    score = holdout_score(gp, X, y, groups=groups, random_state=0)
    assert "the rows of a group" in score.estimator.summary()
    assert score.cautions and "do not predict the target" in score.cautions[0]
    with sklearn.config_context(enable_metadata_routing=True):
        gp.set_fit_request(groups=True)
        folds = cross_validate(gp, X, y, cv=GroupKFold(2), params={"groups": groups}, return_estimator=True)
    assert all("the rows of a group" in fold.summary() for fold in folds["estimator"])


def test_held_out_rows_speak_of_low_coverage_and_of_too_little_noise():
    X, y, _ = table()
    y[96:] += 0.5 * np.random.default_rng(3).standard_normal(24)
    score = holdout_score(SparseProjectionRegressor(), X, y, order=np.arange(120))
    assert ["coverage is low" in text or "far below" in text for text in score.cautions] == [True, True]


def test_far_queries_are_flagged():
    X, y, _ = table(60)
    gp, queries = fit(X, y), np.array([[0, 0, 99, 0, 0], [0, 3, 0, 0, 0], [-1.2, 0, 0, 0, 0]])
    assert gp.is_far(queries).tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="1 of 3 rows are far outside"):
        gp.predict(queries)
    with pytest.raises(ValueError, match="level must be between"):
        gp.predict_interval(X, 95)


@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ({"sample_weight": np.arange(20) - 1}, "sample_weight is negative in row 0"),
        ({"sample_weight": np.ones(19)}, "each of the 20 rows"),
        ({"sample_weight": np.zeros(20)}, "zero in every row"),
        ({"sample_weight": np.arange(20) < 3}, "only 3 rows"),
        ({"sample_weight": np.full(20, np.nan)}, "sample_weight holds NaN"),
        ({"sample_weight": ["heavy"] * 20}, "sample_weight must be numeric"),
        ({"groups": ["a"] * 19 + [np.nan]}, "groups is missing in row 19"),
        ({"groups": ["a"] * 20}, "groups has the same value"),
        ({"order": np.arange(21)}, "order needs one value"),
    ],
)
def test_bad_weights_groups_and_orders_are_named(facts, cause):
    with pytest.raises(ValueError, match=cause):
        fit(*table(20)[:2], **facts)


def test_groups_are_refused_across_machines():
    with pytest.raises(ValueError, match="groups cannot be used with distributed"):
        fit(*table(20)[:2], {"distributed": True}, groups=np.arange(20) // 2)
