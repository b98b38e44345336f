"""Signal of the kinds that real tables have: dense directions, sums of curves and skewed inputs."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from benchmarks.designs import design
from benchmarks.hard_cases import finds_a_hidden_direction
from sparsegp import SparseProjectionRegressor
from tests.support import holds_on


def fit(X, y, **options):
    return SparseProjectionRegressor(**options).fit(X, y)


def error(gp, X, f):
    return np.sqrt(np.mean((gp.predict(X) - f) ** 2)) / f.std()


def assert_design_is_found(name, limit, rank, seed):
    data = design(name, seed)
    gp = fit(data.X, data.y)
    assert gp.get_support()[data.support].all()
    assert gp.get_support()[data.decoy].sum() <= 0.12 * data.support.sum()
    assert error(gp, data.X_test, data.f_test) < limit
    assert gp.rank_ == rank


@pytest.mark.parametrize(
    ("name", "limit", "rank"),
    [
        ("dense_direction", 0.12, 1),
        ("weak_effects", 0.3, 1),
        ("smooth_simulator", 0.01, 2),
        ("sum_of_curves", 0.2, 9),
        ("inputs_over_decades", 0.2, 3),
    ],
)
@holds_on(3, of=5)  # Measured: 17 to 20 of 20 for each.
def test_each_design_is_found(name, limit, rank, seed):
    assert_design_is_found(name, limit, rank, seed)


@holds_on(7, of=13)  # Measured: 14 of 20. The other fits do without one of the four channels.
def test_a_contrast_of_collinear_inputs_is_found(seed):
    assert_design_is_found("collinear_contrast", 0.2, 1, seed)


@holds_on(3, of=5)  # Measured: 16 of 20.
def test_a_thinly_sampled_wave_is_found(seed):
    assert_design_is_found("fast_curve", 0.2, 1, seed)


def spectra(n, seed=0):
    """Broad bands of falling strength in 200 channels. y follows two faint ones."""
    rng = np.random.default_rng(seed)
    bands = np.cos(np.pi * np.outer(np.arange(12), np.linspace(0, 1, 200)))
    amounts = rng.standard_normal((n, 12))
    X = amounts * 0.3 ** np.arange(12) @ bands + 1e-5 * rng.standard_normal((n, 200))
    return X, amounts[:, 6] + amounts[:, 7] + 0.6 * rng.standard_normal(n)


def test_spectra_with_more_channels_than_rows_are_fitted_as_ridge_fits_them():
    X, y = spectra(340)
    gp, scaled = fit(X[:40], y[:40]), (X - X[:40].mean(0)) / X[:40].std(0)
    ridge = RidgeCV(np.logspace(-8, 3, 45)).fit(scaled[:40], y[:40])
    assert gp.rank_ == 1
    assert error(gp, X[40:], y[40:]) < 1.1 * error(ridge, scaled[40:], y[40:]) < 0.8


@pytest.mark.parametrize("seed", range(4))
def test_a_trend_in_more_inputs_than_rows_does_not_interpolate_noise(seed):
    rng = np.random.default_rng(seed)
    gp = fit(rng.standard_normal((25, 150)), rng.standard_normal(25))
    assert gp.rank_ == 0
    assert "no effect was found" in gp.summary() and "does not show that there is none" in gp.summary()


def test_the_papers_model_finds_a_dense_direction_too():
    data = design("dense_direction", 7)
    gp = fit(data.X, data.y, kernel="matern52")
    assert (gp.rank_, gp.get_support().sum(), set(gp.candidates_["terms"])) == (1, 40, {""})


def test_a_trend_is_reported_as_its_slopes():
    rng = np.random.default_rng(0)
    X, slopes = (
        rng.standard_normal((120, 14)) * np.geomspace(0.1, 10, 14),
        np.r_[rng.choice([-1, 1], 12), 0, 0],
    )
    gp = fit(X, (X / X.std(0)) @ slopes + 0.3 * rng.standard_normal(120))
    np.testing.assert_allclose(gp.y_scale_ * gp.projection_[0] * X.std(0), slopes, atol=0.1)
    np.testing.assert_allclose(np.diff(gp.predict(X)), gp.y_scale_ * np.diff(gp.project(X)[:, 0]), atol=1e-4)
    assert gp.importance()["acts"]["x0"] == "in a direction (the linear trend)"


@holds_on(3, of=5)  # Measured: 16 of 20.
def test_the_blind_search_finds_a_direction_whose_inputs_show_nothing_alone(seed):
    assert finds_a_hidden_direction(SparseProjectionRegressor(), seed, n_inputs=16)


def test_a_fast_curve_is_found_beside_a_slow_one():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(450, 8))
    f = 3 * X[:, 0] + np.sin(50 * X[:, 1])
    gp = fit(X[:150], f[:150] + 0.1 * rng.standard_normal(150))
    assert gp.get_support(indices=True).tolist() == [0, 1]
    assert error(gp, X[150:], f[150:]) < 0.2


@pytest.mark.parametrize("curves", [0, 4])
def test_a_trend_extrapolates(curves):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(200, 6))

    def f(X):
        return 4 * X[:, 0] + X[:, 5] + np.sin(7 * X[:, 1 : 1 + curves]).sum(axis=1)

    gp = fit(X, f(X) + 0.1 * rng.standard_normal(200))
    near, far = (np.c_[np.full(200, x), X[:, 1:]] for x in (1.0, 2.0))
    assert (gp.predict(far) - gp.predict(near)).mean() == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("side", [-1, 1])
@holds_on(2, of=3)  # Measured: 39 of 40.
def test_a_curve_that_falls_at_the_edge_goes_on_falling_within_its_interval(side, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-0.5, 0.5, (150, 4))

    def f(X):
        return -12 * (side * X[:, 0] - 0.15) ** 2 + np.sin(7 * X[:, 1]) + np.cos(6 * X[:, 2])

    gp = fit(X, f(X) + 0.2 * rng.standard_normal(150))
    edge, past = (np.c_[np.full(150, side * x), X[:, 1:]] for x in (0.5, 0.7))
    assert (gp.predict(past) - gp.predict(edge)).mean() < 0
    lower, upper = gp.predict_interval(past)
    assert np.mean((lower < f(past)) & (f(past) < upper)) > 0.9


@holds_on(2, of=3)  # Measured: 18 of 20.
def test_the_summary_says_how_each_input_acts(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (250, 6))
    gp = fit(
        X,
        np.sin(6 * X[:, 0])
        + np.abs(2 * X[:, 1])
        + np.sin(3 * X[:, 2]) * np.sin(3 * X[:, 3])
        + 0.1 * rng.normal(size=250),
    )
    assert gp.importance()["acts"].tolist() == ["as its own curve"] * 2 + ["in an interaction"] * 2 + [""] * 2
    assert "as its own curve" in gp.summary() and "curves" in gp.summary().splitlines()[0]
    gp = fit(X, np.sin(3 * (X[:, 0] - X[:, 1])) + 0.1 * rng.normal(size=250))
    assert gp.importance()["acts"][:2].tolist() == ["in a direction"] * 2


def assert_a_weak_input_is_kept_shrunk_and_marked(shape, weight, seed):
    rng = np.random.default_rng(seed)
    # Columns of length √N at right angles, so that the third input's score is the same for every seed.
    drawn = rng.standard_normal((150, 7))
    *inputs, noise = np.linalg.qr(drawn - drawn.mean(axis=0)).Q.T * 150**0.5
    X = np.column_stack(inputs)
    y = shape(2 * X[:, 0]) + X[:, 1] + weight * X[:, 2] + 0.3 * noise
    strict, lenient = fit(X, y), fit(X, y, selection="lenient")
    assert strict.get_support(indices=True).tolist() == [0, 1]
    assert not strict.importance()["doubtful"].any()
    assert lenient.get_support()[:3].all()
    np.testing.assert_array_equal(
        lenient.importance()["doubtful"], lenient.get_support() & ~strict.get_support()
    )
    assert "(doubtful)" in lenient.summary()
    assert fit(X, y, selection="lenient", max_rank=2).rank_ <= 2
    assert 0 < np.mean(lenient.predict(X + np.eye(6)[2]) - lenient.predict(X)) < weight


@holds_on(4, of=7)  # Measured: 15 of 20.
def test_a_lenient_selection_keeps_a_weak_input_beside_a_curve(seed):
    assert_a_weak_input_is_kept_shrunk_and_marked(np.sin, 0.065, seed)


@holds_on(2, of=3)  # Measured: 18 of 20.
def test_a_lenient_selection_can_keep_a_weak_input_in_a_trend(seed):
    assert_a_weak_input_is_kept_shrunk_and_marked(lambda x: x, 0.052, seed)  # 2.1 standard errors.


def test_max_rank_counts_a_trend_as_a_row():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 12))
    y = X[:, 1:].sum(axis=1) + 2 * np.sin(3 * X[:, 0]) + 0.2 * rng.standard_normal(150)
    assert (fit(X, y).rank_, fit(X, y, max_rank=1).rank_) == (2, 1)


def test_a_row_that_keeps_recurring_is_predicted_as_it_recurs():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(100, 2))
    y = np.sin(4 * X[:, 0]) + 0.3 * rng.standard_normal(100)
    odd = np.argmax(np.abs(y - np.sin(4 * X[:, 0])))
    rows = np.r_[np.arange(100), np.full(60, odd)]
    once, often = fit(X, y), fit(X[rows], y[rows])
    assert often.noise_std_ == pytest.approx(once.noise_std_)
    assert abs(often.predict(X)[odd] - y[odd]) < 0.5 * abs(once.predict(X)[odd] - y[odd])


@holds_on(3, of=5)  # Measured: 16 of 20.
def test_a_coarse_y_is_not_interpolated(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 3, (150, 8)).astype(float)
    y = (0.4 * X[:, 0] + 0.3 * rng.standard_normal(150)).round()
    gp = fit(X, y)
    assert gp.get_support(indices=True).tolist() == [0]
    assert gp.noise_std_ > 0.15


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_trend_keeps_one_of_a_collinear_group_that_shares_an_effect(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 16))
    X = np.column_stack([X[:, :8], X[:, [8]] + 0.05 * X[:, 12:]])
    support = fit(X, X[:, :8].sum(axis=1) + 0.25 * X[:, 8] + 0.5 * rng.normal(size=150)).get_support()
    assert support[:8].all() and support[8:].any()
