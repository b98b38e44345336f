"""What the default selection finds, on problems with a known answer."""

import numpy as np
import pytest
import torch
from scipy.stats import ortho_group

from sparsegp import SparseProjectionRegressor
from sparsegp._model.rotation import row_arrangement, sparsest_rotation
from sparsegp.simulation import simulate
from tests.support import holds_on, make_data


def fit(X, y, **options):
    return SparseProjectionRegressor(**options).fit(X, y)


def chosen(gp):
    return gp.get_support(indices=True).tolist()


def uniform_problem(function, n, p, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    return X, function(*X.T[: function.__code__.co_argcount]) + noise * rng.standard_normal(n)


@pytest.mark.parametrize("p", [10, 50])
def test_pure_noise_selects_nothing_and_predicts_the_mean(p):
    X, y = uniform_problem(lambda a: 3 + 0 * a, 100, p, noise=2)
    gp = fit(X, y)
    mean, std = gp.predict(X[:4], return_std=True)
    assert (chosen(gp), gp.rank_, gp.project(X).shape) == ([], 0, (100, 0))
    np.testing.assert_allclose(mean, y.mean())
    np.testing.assert_allclose(std, y.std(), rtol=0.01)
    assert "the prediction is the mean" in gp.summary()
    assert len(gp.path_) == 1


@holds_on(2, of=3)  # Measured: 18 of 20.
def test_the_rank_grows_and_the_directions_are_sparse(seed):
    def function(a, b, c, d, e, f, g, h):
        return np.sin(2 * (a + b)) * (c - d) + np.cos(1.5 * (e + f)) + (g + h) ** 2 / 2

    gp = fit(*uniform_problem(function, 400, 9, noise=0.05, seed=seed))
    assert (chosen(gp), gp.rank_) == (list(range(8)), 4)
    standardised = gp.projection_ * gp.x_scale_
    leading = {frozenset(np.argsort(-abs(row))[:2].tolist()) for row in standardised}
    assert leading == {frozenset([i, i + 1]) for i in (0, 2, 4, 6)}
    assert np.count_nonzero(standardised) <= 20
    assert (np.diff(np.linalg.norm(standardised, axis=1)) <= 0).all()
    assert (standardised.max(axis=1) == abs(standardised).max(axis=1)).all()


def test_an_axis_aligned_model_wins_where_it_is_right():
    gp = fit(*uniform_problem(lambda a, b, c: np.sin(3 * a) * np.cos(2 * b) + c**2, 200, 6))
    assert chosen(gp) == [0, 1, 2]
    assert np.count_nonzero(gp.projection_, axis=1).tolist() == [1, 1, 1]


@holds_on(2, of=3)  # Measured: 22 of 23.
def test_the_kernel_follows_the_smoothness(seed):
    rough = simulate(300, n_inputs=3, n_relevant=1, rank=1, noise_std=0.02, random_state=seed)
    assert fit(rough.X, rough.y).kernel_ == "exponential"
    assert fit(*uniform_problem(lambda a: np.sin(6 * a), 150, 3, noise=0.02, seed=seed)).kernel_ == "rbf"


def test_a_sharp_direction_is_found():
    gp = fit(
        *uniform_problem(
            lambda a, b, c, d: np.sin(5 * (a + b - c + d)) + np.sin(9 * (a + b - c + d)), 300, 6, 0.5
        )
    )
    assert (chosen(gp), gp.rank_) == ([0, 1, 2, 3], 1)


@pytest.mark.parametrize(
    ("function", "relevant"),
    [
        (lambda a, b: a + np.cos(6 * b), 2),
        (lambda a, b, c: a + 3 * b * c, 3),
        (lambda a, b: a * b, 2),
        (lambda a, b: a * np.cos(6 * b), 2),
    ],
    ids=["curve", "hidden product", "product alone", "product with a wave"],
)
def test_wide_screening_keeps_what_correlation_misses(function, relevant):
    assert chosen(fit(*uniform_problem(function, 150, 500, noise=0.05))) == list(range(relevant))


@pytest.mark.parametrize("seed", range(3))
def test_units_offsets_and_column_order_change_nothing(seed):
    data, rng = (
        simulate(120, n_inputs=7, n_relevant=4, noise_std=0.5, random_state=seed),
        np.random.default_rng(seed),
    )
    order, scale = rng.permutation(7), np.array([5000, 0.001, -1, 3, -0.2, 1e-9, 1e9])
    plain, changed = fit(data.X, data.y), fit(((data.X + 40) * scale)[:, order], 7 * data.y - 3)
    assert changed.get_support().tolist() == plain.get_support()[order].tolist()
    np.testing.assert_allclose(abs(changed.projection_), abs(plain.projection_ / scale)[:, order], rtol=1e-6)


def test_the_same_seed_gives_the_same_result_under_any_n_jobs():
    X, y = uniform_problem(lambda a, b: np.sin(9 * (a + b)), 120, 3, 0.5)
    first, second, parallel = (fit(X, y, random_state=3, n_jobs=n_jobs) for n_jobs in (None, None, 2))
    np.testing.assert_array_equal(first.projection_, second.projection_)
    np.testing.assert_allclose(parallel.projection_, first.projection_, rtol=1e-3)
    np.testing.assert_allclose(
        parallel.importance()["importance"], first.importance()["importance"], rtol=1e-2
    )


def test_many_rows_are_searched_in_blocks():
    X, y = make_data(9000, 6, noise=0.5)
    gp = fit(X[:8500], y[:8500])
    assert (chosen(gp), gp.rank_) == ([0, 2], 1)
    assert np.std(gp.predict(X[8500:]) - y[8500:]) < 0.55


def test_many_rows_find_an_input_whose_effect_is_tiny():
    X, y = uniform_problem(lambda a, b: np.sin(3 * a) + 0.013 * b, 5000, 3)
    assert np.corrcoef(X[:, 1], y - np.sin(3 * X[:, 0]))[0, 1] * 5000**0.5 > 4
    assert chosen(fit(X, y)) == [0, 1]


X, Y = make_data(100, seed=1)
CLEAN = np.sin(X[:, 0] - 0.7 * X[:, 2])
HARD = {
    "float32 near 500": ((500.5 + X / 8).astype("f4"), Y.astype("f4")),
    "repeated measurements": (np.r_[X, X], np.r_[Y, 2 * CLEAN - Y]),
    "nearly repeated rows": (np.r_[X, X + 1e-9], np.r_[Y, 2 * CLEAN - Y]),
    "noiseless": (X, CLEAN),
    "extreme scales": (X * [1e200, 1, 1e-200, 1, 1], Y * 1e150),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_data(case):
    inputs, target = HARD[case]
    gp = fit(inputs, target)
    mean, std = gp.predict(inputs, return_std=True)
    assert chosen(gp) == [0, 2]
    assert np.corrcoef(mean / gp.y_scale_, target / gp.y_scale_)[0, 1] > 0.97
    assert np.isfinite(std).all() and (std > 0).all()


def test_copied_rows_are_not_taken_for_absence_of_noise():
    gp = fit(np.r_[X, X[:40]], np.r_[Y, Y[:40]])
    assert gp.n_rows_ == 140
    np.testing.assert_allclose(
        gp.predict(X, return_std=True), fit(X, Y).predict(X, return_std=True), atol=0.01
    )


@holds_on(3, of=4)  # Measured: 22 of 23.
def test_ties_in_a_designed_experiment_are_all_kept(seed):
    rng = np.random.default_rng(seed)
    levels = rng.integers(0, 2, (200, 2)).astype(float)
    outcome = (rng.uniform(size=200) < 0.1 + 0.8 * levels[:, 0]).astype(float)
    assert fit(levels, outcome).predict([[1.0, 0.0]])[0] == pytest.approx(
        outcome[levels[:, 0] == 1].mean(), abs=0.03
    )


def test_a_column_that_is_constant_only_in_training_is_ignored():
    gp = fit(np.c_[X, np.full(100, 0.1)], Y)
    np.testing.assert_array_equal(
        gp.predict(np.c_[X, 1e6 * X[:, 0]]), gp.predict(np.c_[X, np.full(100, 0.1)])
    )


@pytest.mark.parametrize("criterion", ["auto", "bic"])
@pytest.mark.parametrize(
    ("inputs", "target"), [(X, np.full(100, 0.3)), (np.ones((100, 2)), Y)], ids=["y", "X"]
)
def test_constant_data_gives_the_mean(inputs, target, criterion):
    gp = fit(inputs, target, criterion=criterion)
    mean, std = gp.predict(inputs[:2], return_std=True)
    np.testing.assert_allclose(mean, target.mean())
    np.testing.assert_allclose(std, target.std(), atol=1e-2)
    assert chosen(gp) == [] and "0 of" in gp.summary()


@pytest.mark.parametrize("seed", range(4))
def test_every_rotation_is_reported_as_the_same_sparse_one(seed):
    S = torch.tensor(
        [[3.0, -1, 0, 0, 0, 0], [0, 0, 2, 1, 0, 0], [0, 0.2, 0, 0, -0.5, 1]], dtype=torch.float64
    )
    found = sparsest_rotation(torch.tensor(ortho_group.rvs(3, random_state=seed)) @ S)
    torch.testing.assert_close(row_arrangement(found) @ found, S)


def test_a_smoother_kernel_that_loses_to_the_empty_model_is_refused():
    rng = np.random.default_rng(2)
    inputs = rng.lognormal(0, 0.5, (60, 6))
    scores = fit(inputs, (0.5 * rng.normal(size=60) + 0.4 * inputs[:, 0]).round()).candidates_
    assert scores[scores.chosen].criterion.item() <= scores[scores.family == "empty"].criterion.item()


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_skewed_response_selects_as_its_logarithm_does(seed):
    inputs, log_y = uniform_problem(lambda a, b: np.sin(2 * a) + b, 150, 8, noise=0.5, seed=seed)
    y = np.exp(1.5 * log_y)
    gp = fit(inputs, y)
    assert chosen(gp) == chosen(fit(inputs, log_y)) and chosen(gp)[:2] == [0, 1]
    assert gp.predict(inputs).mean() == pytest.approx(y.mean(), rel=0.03)
    assert np.isfinite(gp.importance()["shortfall"][~gp.get_support()]).all()


def test_a_fit_of_a_skewed_response_resumes(tmp_path):
    inputs, log_y = uniform_problem(lambda a, b: np.sin(2 * a) + b, 150, 8, noise=0.5)
    y = np.exp(1.5 * log_y)
    for _ in range(2):
        resumed = fit(inputs[:, :2], y, checkpoint=tmp_path / "checkpoint")
        np.testing.assert_array_equal(resumed.projection_, fit(inputs[:, :2], y).projection_)


def test_skewed_noise_selects_nothing():
    inputs, log_y = uniform_problem(lambda a: 0 * a, 100, 8, noise=1.5)
    gp = fit(inputs, np.exp(log_y))
    assert chosen(gp) == []
    np.testing.assert_allclose(gp.predict(inputs[:2]), np.exp(log_y).mean())
