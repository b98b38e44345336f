"""What every plot promises, and that each shows the numbers it claims to."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from sparsegp import SparseProjectionRegressor, plots

PLOTS = {
    "path": (4, lambda gp, X, y, **options: plots.plot_path(gp, **options)),
    "projection": (1, lambda gp, X, y, **options: plots.plot_projection(gp, **options)),
    "truth": (2, lambda gp, X, y, **options: plots.plot_projection(gp, np.ones(X.shape[1]), **options)),
    "ranks": (1, lambda gp, X, y, **options: plots.plot_ranks(gp, **options)),
    "curve": (1, plots.plot_response),
    "maps": (2, lambda gp, X, y, **options: plots.plot_response(gp, X, y, n_directions=2, **options)),
    "effects": (1, lambda gp, X, y, **options: plots.plot_effects(gp, X, y, max_inputs=1, **options)),
    "importance": (1, lambda gp, X, y, **options: plots.plot_importance(gp, **options)),
}


def row_names(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def bar_lengths(ax):
    return {row_names(ax)[round(bar.get_center()[1])]: bar.get_width() for bar in ax.patches}


def cells(ax):
    return ax.collections[0].get_array().filled(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["fitted", "empty"])
@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_axes_given_and_changes_nothing_else(name, model, table, request):
    gp = request.getfixturevalue(model)
    n_axes, plot = PLOTS[name]
    settings = matplotlib.rcParams.copy()
    figure = Figure()
    given = figure.subplots(n_axes)
    returned = plot(gp, table[0][gp.variable_names()], table[1], ax=given)
    figure.savefig(io.BytesIO(), format="svg")  # Raises if a name is parsed as mathematics.
    assert list(np.ravel(returned)) == list(np.ravel(given))
    assert all(ax.has_data() or ax.texts for ax in np.ravel(given))
    assert dict.items(matplotlib.rcParams.copy()) == dict.items(settings)
    assert plt.get_fignums() == []


@pytest.mark.parametrize("name", PLOTS)
def test_needs_a_fit_and_the_right_number_of_axes(name, fitted, table):
    n_axes, plot = PLOTS[name]
    with pytest.raises(NotFittedError):
        plot(SparseProjectionRegressor(), *table)
    with pytest.raises(ValueError, match=f"must hold {n_axes}"):
        plot(fitted, *table, ax=Figure().subplots(n_axes + 1))


def test_path_shows_each_step_and_names_the_selected_inputs(fitted):
    path = fitted.path_
    entries, _, bic, loss = plots.plot_path(fitted)
    np.testing.assert_allclose(loss.lines[0].get_ydata(), [path[step].loss for step in range(len(path))])
    assert bic.lines[1].get_xydata().tolist() == [[path.best_index, path[path.best_index].bic]]
    chosen = path[path.best_index].S.numpy()
    drawn = np.array([line.get_ydata()[path.best_index] for line in entries.lines[:-1]])
    np.testing.assert_allclose(np.sort(drawn[drawn != 0]), np.sort(chosen[chosen != 0]))
    assert {"$a_$ cost", "_hidden", "depth"} <= {text.get_text() for text in entries.get_legend().get_texts()}


def test_path_alone_takes_names(fitted):
    legend = plots.plot_path(fitted.path_, names="abcde")[0].get_legend()
    assert {"a", "b", "c"} <= {text.get_text() for text in legend.get_texts()}
    with pytest.raises(ValueError, match="5 inputs but 2 names"):
        plots.plot_path(fitted.path_, names=["a", "b"])


def test_projection_is_per_standard_deviation(fitted, table):
    ax = plots.plot_projection(fitted)
    assert row_names(ax) == list(table[0])
    np.testing.assert_allclose(cells(ax).T, fitted.projection_ * table[0].std().to_numpy(), rtol=0.01)


def test_projection_drops_zero_rows_first(fitted):
    assert row_names(plots.plot_projection(fitted, max_inputs=4)) == ["$a_$ cost", "_hidden", "depth"]


def test_a_rotated_and_scaled_projection_is_drawn_as_the_same(fitted):
    estimate, truth = plots.plot_projection(
        fitted, 7 * np.array([[0.6, 0.8], [0.8, -0.6]]) @ fitted.projection_
    )
    np.testing.assert_allclose(cells(truth), cells(estimate), atol=1e-9)
    with pytest.raises(ValueError, match="5 columns"):
        plots.plot_projection(fitted, np.ones((2, 4)))


def test_a_direction_can_be_chosen(fitted, table):
    lone = int(np.argmin(np.count_nonzero(fitted.projection_, axis=1)))
    ax = plots.plot_projection(fitted, directions=[lone])
    used = fitted.projection_[lone] != 0
    assert row_names(ax) == list(table[0].columns[used]) and ax.get_xticklabels()[0].get_text() == str(
        lone + 1
    )
    assert plots.plot_response(fitted, *table, directions=[1]).get_title().endswith("direction 2 of 2")
    with pytest.raises(ValueError, match="which has 2"):
        plots.plot_response(fitted, *table, directions=[2])


def test_ranks_rings_the_chosen_candidate(fitted):
    chosen = fitted.candidates_.query("chosen")[["rank", "criterion"]].to_numpy()
    np.testing.assert_allclose(plots.plot_ranks(fitted).lines[-1].get_xydata(), chosen)


def test_response_of_one_input_is_the_true_curve_in_its_units():
    rng = np.random.default_rng(0)
    X = rng.uniform(100, 160, (80, 2))
    y = 10 * np.sin(X[:, 1] / 10) + 0.5 * rng.standard_normal(80)
    gp = SparseProjectionRegressor(kernel="rbf", random_state=0).fit(X, y)
    ax = plots.plot_response(gp, X, y)
    x, mean = ax.lines[0].get_data()
    assert ax.get_xlabel() == "x1"
    np.testing.assert_allclose(mean, 10 * np.sin(x / 10), atol=1)
    inner, outer = (
        band.get_paths()[0].contains_points(np.c_[X[:, 1], y]).mean() for band in ax.collections[:2]
    )
    assert inner < 0.7 and 0.85 < outer < 1
    with pytest.raises(ValueError, match="one direction"):
        plots.plot_response(gp, X, n_directions=2)
    with pytest.raises(ValueError, match="80 rows but y has 79"):
        plots.plot_response(gp, X, y[1:])


def test_response_takes_the_other_directions_out_of_the_data(fitted, table):
    ax = plots.plot_response(fitted, *table)
    x, mean = ax.lines[0].get_data()
    points = np.asarray(ax.collections[-1].get_offsets())
    residuals = points[:, 1] - np.interp(points[:, 0], np.sort(x), mean[np.argsort(x)])
    np.testing.assert_allclose(residuals, table[1] - fitted.predict(table[0]), atol=0.01)


def test_importance_points_right_and_shortfall_left(fitted):
    ax, expected = plots.plot_importance(fitted), fitted.importance()
    lengths = bar_lengths(ax)
    assert lengths["depth"] == pytest.approx(expected.loc["depth", "importance"])
    assert lengths["spare"] == pytest.approx(-expected.loc["spare", "shortfall"])
    assert row_names(ax)[-1] == "constant" and "constant" not in lengths


def test_a_hundred_frequencies_stay_legible():
    frequencies = pd.Series(np.linspace(0, 1, 100), [f"{'long name ' * 9}{number}" for number in range(100)])
    ax = plots.plot_frequency(frequencies)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.get_yticklabels()]
    assert all(box.count_overlaps(boxes) == 1 and box.x0 >= 0 for box in boxes)
    assert list(bar_lengths(ax).values()) == list(frequencies.iloc[:-26:-1])
    assert "25 of 100" in ax.get_title()


def test_frequencies_must_be_shares():
    with pytest.raises(ValueError, match="between 0 and 1"):
        plots.plot_frequency(pd.Series({"a": 50}))
    with pytest.raises(ValueError, match="max_inputs"):
        plots.plot_frequency(pd.Series({"a": 0.5}), max_inputs=0)


def test_predictions_mark_the_misses():
    ax = plots.plot_predictions(pd.Series([0, 1.9, 2, -5], name="$y_$"), np.zeros(4), np.ones(4))
    ax.figure.draw_without_rendering()
    assert [list(line.get_xdata()) for line in ax.lines[:2]] == [[0, 1.9], [2, -5]]
    assert "50% of 4 rows" in ax.get_title() and ax.get_xlabel() == "Observed $y_$"


def test_predictions_take_an_interval_and_skip_a_row_without_a_value():
    ax = plots.plot_predictions([0, 3, -1, np.nan], np.zeros(4), interval=(np.full(4, -0.5), np.full(4, 4)))
    assert [list(line.get_xdata()) for line in ax.lines[:2]] == [[0, 3], [-1]]
    assert "67% of 3 rows" in ax.get_title()
