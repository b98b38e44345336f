"""The response along a direction whose inputs do not all vary smoothly, or do not act by it alone."""

import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor, plots

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
U = pd.DataFrame(rng.uniform(-1, 1, (90, 2)), columns=["a", "b"])
NOISE = rng.normal(0, 0.1, 90)
CODES = rng.permutation(np.repeat(range(4), [20, 20, 30, 20]))


def draw(X, y, rank=None):
    """The fit, its axes, the dots, and the curve's height at each dot."""
    gp = SparseProjectionRegressor(rank=rank, random_state=0).fit(X, y)
    ax = plots.plot_response(gp, X, y)
    (x, mean), (at, dots) = ax.lines[0].get_data(), np.asarray(ax.collections[-1].get_offsets()).T
    return gp, ax, dots, np.interp(at, x, mean)


def shifted_waves(codes):
    return 2 * np.sin(1.5 * (U.a + U.b) + codes) + np.array([0, 3, -2, 1])[codes]


def stacked_waves(codes):
    """One direction can fit these only by laying them end to end."""
    return np.sin(U.a + U.b) + 3 * codes


@pytest.mark.parametrize(
    ("truth", "levels", "rank"), [(shifted_waves, list("pqrs"), None), (stacked_waves, [0, 1, 2, 3], 1)]
)
def test_the_curve_is_the_true_one_of_the_commonest_level(truth, levels, rank):
    gp, ax, dots, curve = draw(U.assign(kind=np.array(levels)[CODES]), truth(CODES) + NOISE, rank)
    assert gp.projection_[0].all() and ax.get_title().endswith(f"at kind = {levels[2]}")
    assert np.sqrt(np.mean((curve - truth(2)) ** 2)) < 0.2
    assert 0.05 < np.sqrt(np.mean((dots - curve) ** 2)) < 0.15


def test_settings_that_interleave_move_along_the_direction():
    X = pd.DataFrame({"a": np.arange(90) % 5, "b": np.arange(90) // 5 % 6})
    truth = np.sin(0.7 * X.a + 0.5 * X.b)
    _, ax, dots, curve = draw(X, truth + NOISE)
    assert "at " not in ax.get_title()
    np.testing.assert_allclose(curve, truth, atol=0.2)
    np.testing.assert_allclose(dots, truth + NOISE, atol=0.01)


def test_dots_show_what_a_weighted_sum_misses():
    logs = U.assign(c=np.linspace(-1, 1, 90))
    gp, _, dots, curve = draw(np.exp(2 * logs), logs.a - logs.b + logs.c + NOISE)
    assert "log trend =" in gp.summary() and np.std(dots - curve) > 2 * NOISE.std()
