"""Kinds of design and of response that a smooth Gaussian model suits badly."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from sklearn.linear_model import BayesianRidge

from benchmarks.designs import design
from benchmarks.responses import draw_response
from benchmarks.scoring import read_stated_error
from sparsegp import SparseProjectionRegressor
from sparsegp._search.proposals.jumps import Edge, _find_gaps
from tests.support import holds_on

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def fit(X, y):
    return SparseProjectionRegressor().fit(X, y)


def measure_error(gp, X, y):
    return np.sqrt(np.mean((gp.predict(X) - y) ** 2))


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_plackett_burman_design_shows_its_large_effects(seed):
    data = draw_response("plackett_burman", seed)
    assert fit(data.X, data.y).get_support()[data.support].all()


@pytest.mark.parametrize("slopes", [[4, -3, 3, 2], []], ids=["four effects", "noise"])
@holds_on(3, of=5)  # Measured: 18 and 20 of 20.
def test_a_saturated_factorial_selects_its_effects_and_no_others(slopes, seed):
    X = hadamard(16)[:, 1:].astype(float)
    y = X[:, : len(slopes)] @ slopes + 0.5 * np.random.default_rng(seed).standard_normal(16)
    assert fit(X, y).get_support(indices=True).tolist() == list(range(len(slopes)))


@holds_on(2, of=3)  # Measured: 20 of 20.
def test_a_jump_in_a_corner_is_found_and_named(seed):
    data = draw_response("jump_in_a_corner", seed)
    gp = fit(data.X, data.y)
    np.testing.assert_array_equal(gp.get_support(), data.support)
    assert gp.importance()["acts"].str.contains("by a jump").sum() == 2
    assert np.quantile(np.abs(gp.predict(data.X_test) - data.f_test), 0.95) < 0.05
    assert not len(gp.outliers_)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_step_has_its_true_height_and_runs_evenly_over_the_gap_between_two_rows(sign):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (80, 3))
    gp = fit(X, np.sin(2 * X[:, 1]) + sign * 3 * (X[:, 0] > 0.2) + 0.05 * rng.standard_normal(80))
    ends = X[X[:, 0] <= 0.2, 0].max(), X[X[:, 0] > 0.2, 0].min()
    found = gp.predict([[x, 0, 0] for x in np.linspace(*ends, 3)])
    np.testing.assert_allclose(found, [0, 1.5 * sign, 3 * sign], atol=0.07)


@holds_on(3, of=4)  # Measured: 19 of 20.
def test_a_step_in_one_input_is_not_taken_for_a_corner_with_another(seed):
    rng = np.random.default_rng(seed)
    a, b, c = (X := rng.uniform(-1, 1, (70, 3))).T
    gp = fit(X, 3 * (a > 0.2) + np.sin(3 * b) + np.abs(b * c) + c + 0.15 * rng.standard_normal(70))
    assert gp.importance().sort_index()["acts"].str.contains("by a jump").tolist() == [True, False, False]


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_steep_curve_is_no_jump(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (100, 3))
    gp = fit(X, np.tanh(4 * X[:, 0]) + 0.1 * rng.standard_normal(100))
    assert "jump" not in gp.summary()


@holds_on(2, of=3)  # Measured: 20 of 20.
def test_the_tied_outputs_of_a_simulator_are_not_taken_for_rounding(seed):
    data = draw_response("morris_runs", seed)
    assert measure_error(fit(data.X, data.y), data.X_test, data.f_test) < 0.02 * data.f_test.std()


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_rounded_simulator_keeps_the_noise_of_its_rounding(seed):
    X = np.random.default_rng(seed).uniform(-1, 1, (80, 4))
    gp = fit(X, np.round(4 * np.sin(2 * X[:, 0]) + 3 * X[:, 1]))
    assert gp.noise_std_ == pytest.approx(12**-0.5, rel=0.25)


@holds_on(4, of=5)  # Measured: 18 of 20.
def test_errors_just_below_those_of_rounding_do_not_make_a_simulator(seed):
    X = np.random.default_rng(seed).uniform(size=(100, 3))
    assert fit(X, np.round(14 * X[:, 0])).noise_std_ > 0.25


@holds_on(4, of=5)  # Measured: 20 of 20.
def test_an_exact_function_of_whole_numbers_has_no_uneven_noise(seed):
    X = np.random.default_rng(seed).integers(6, size=(50, 4)).astype(float)
    gp = fit(X, X[:, 0] * X[:, 1] + X[:, 2])
    assert (gp.likelihood_, gp.get_support(indices=True).tolist()) == ("gaussian", [0, 1, 2])


@holds_on(3, of=5)  # Measured: 20 of 20.
def test_no_direction_is_found_that_merely_sets_a_few_values_apart(seed):
    data = draw_response("mostly_zero_noise", seed)
    assert fit(data.X, data.y).get_support().sum() <= 1


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_rows_of_a_kind_that_lacks_an_input_are_predicted_at_their_own_level(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 1, (400, 3)), columns=["age", "salt", "idle"])
    is_inland = X.age > 0.7  # One study had only old specimens, and never measured its low salt.
    X.loc[is_inland, "salt"] = 0.0
    y = (1 + X.age) * (1 + 4 * X.salt) + 0.1 * rng.standard_normal(400)
    X.loc[is_inland, "salt"] = np.nan
    held_out = is_inland & (X.index >= 120)
    assert fit(X[:120], y[:120]).predict(X[held_out]).mean() == pytest.approx(y[held_out].mean(), rel=0.1)


@holds_on(3, of=5)  # Measured: 17 of 20.
def test_the_error_and_the_intervals_of_a_wide_table_allow_for_the_trimming(seed):
    data = draw_response("wide_table_error", seed)
    gp = fit(data.X, data.y)
    assert 0.8 < read_stated_error(gp.summary()) / measure_error(gp, data.X_test, data.y_test) < 1.25
    lower, upper = gp.predict_interval(data.X_test)
    assert np.mean((lower <= data.y_test) & (data.y_test <= upper)) > 0.9
    assert gp.importance()["probability"][gp.get_support()].min() > 0.01


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_wide_trend_is_not_trimmed_into_one_without_noise(seed):
    rng = np.random.default_rng(seed)
    # With no noise of its own, L lets the trend in all the inputs interpolate, though it predicts poorly.
    X = rng.standard_normal((340, 150)) + rng.standard_normal((340, 3)) @ rng.normal(0, 0.7, (3, 150))
    y = X[:, :50].sum(axis=1)
    gp = fit(X[:40], y[:40])
    assert read_stated_error(gp.summary()) > 0.6 * measure_error(gp, X[40:], y[40:])
    assert gp.noise_std_ > 0.1 * measure_error(gp, X[40:], y[40:])


@holds_on(6, of=11)  # Measured: 16 of 20.
def test_a_response_that_piles_up_at_its_bounds_is_not_warped(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (150, 3))
    y = np.clip(3 * X[:, 0] + 2 * X[:, 1] ** 2 - 1 + 0.1 * rng.standard_normal(150), 0, 1.5)
    gp = SparseProjectionRegressor(likelihood="gaussian").fit(X, y)
    (lower, upper), mean = gp.predict_interval(X), gp.predict(X)
    np.testing.assert_allclose(upper - mean, mean - lower)


@pytest.mark.parametrize("kind", ["wide", "one-sided", "typos"])
@holds_on(3, of=4)  # Measured: 19 or 20 of 20 for each.
def test_gross_errors_in_a_tenth_of_the_rows_hide_no_signal_and_count_in_the_stated_error(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (400, 4))
    y = (f := 6 + np.cos(3 * X[:, 0]) + X[:, 1]) + 0.1 * rng.standard_normal(400)
    errors = {"wide": 6 * rng.standard_normal(400), "one-sided": rng.uniform(1, 3, 400), "typos": 9 * y}
    y = y + errors[kind] * (np.arange(400) % 10 == 0)
    gp = fit(X[:130], y[:130])
    # One-sided errors cannot be told from a real tail, so their mean is part of the prediction.
    expected = f + errors[kind][:130:10].mean() / 10 * (kind == "one-sided")
    assert measure_error(gp, X[130:], expected[130:]) < 0.06
    if kind == "one-sided":
        cleaned = SparseProjectionRegressor(robust=True).fit(X[:130], y[:130])
        assert measure_error(cleaned, X[130:], f[130:]) < 0.06
    assert read_stated_error(gp.summary()) == pytest.approx(np.sqrt(np.mean((y - f)[:130] ** 2)), rel=0.1)
    assert ("lie far above the fit" in gp.summary()) == (kind == "one-sided")


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_two_typos_side_by_side_do_not_vouch_for_each_other(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (100, 3))
    X[1] = X[0] + 0.15
    y = 6 + np.cos(3 * X[:, 0]) + X[:, 1] + X[:, 2] ** 2 + 0.1 * rng.standard_normal(100)
    y[:2] *= 10
    assert fit(X, y).outliers_.tolist() == [0, 1]


@holds_on(4, of=4)  # Measured: 20 of 20.
def test_typos_that_lie_together_by_chance_are_all_set_aside(seed):
    data = design("many_typos", seed)
    assert set(fit(data.X, data.y).outliers_) >= set(np.flatnonzero(data.y > 30))


@holds_on(3, of=5)  # Measured: 20 of 20.
def test_rows_that_a_rougher_model_explains_are_not_set_aside(seed):
    data = design("odd_patients", seed)
    assert not len(fit(data.X, data.y).outliers_)


@holds_on(4, of=7)  # Measured: 16 of 20.
def test_the_average_does_not_spoil_many_weak_linear_effects(seed):
    data = design("weak_effects", seed)
    kept = (gp := fit(data.X, data.y)).get_support()
    ridge = BayesianRidge().fit(data.X[:, kept], data.y)
    limit = 1.08 * measure_error(ridge, data.X_test[:, kept], data.f_test)
    assert measure_error(gp, data.X_test, data.f_test) < limit


@pytest.mark.parametrize("seed", range(20))
def test_the_gaps_of_a_corner_are_the_largest_box_that_keeps_the_same_rows_inside(seed):
    X = np.random.default_rng(seed).random((60, 2))
    inside = (X[:, 0] > 0.6) & (X[:, 1] < 0.4)
    last_0, first_0, last_1, first_1 = _find_gaps(X, [Edge(0, 1.0, 0.6), Edge(1, -1.0, -0.4)])
    assert (first_0, first_1) == (X[inside, 0].min(), X[inside, 1].max())
    areas = {
        (a, b): (first_0 - a) * (b - first_1)
        for a in X[:, 0]
        for b in X[:, 1]
        if np.array_equal((X[:, 0] > a) & (X[:, 1] < b), inside)
    }
    assert (last_0, last_1) == max(areas, key=areas.get)


@holds_on(3, of=4)  # Measured: 30 of 30.
def test_no_row_beside_the_edge_of_a_jump_is_left_as_a_gross_error(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((120, 3))
    # The rows nearest to an edge are the ones that a smooth fit takes for errors.
    X[:8, 0], X[:8, 2] = rng.uniform(0.7, 0.73, 8), rng.uniform(0.7, 1, 8)
    f = 5.0 * ((X[:, 0] > 0.7) & (X[:, 2] > 0.7)) + np.sin(3 * X[:, 1])
    gp = SparseProjectionRegressor().fit(X, f + 0.05 * rng.normal(size=120))
    assert not len(gp.outliers_) and np.abs(gp.predict(X) - f).max() < 0.2
