"""The effects of inputs, and every plot of the data, on a table with categories, gaps and a gross error."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from sparsegp import SparseProjectionRegressor, plots
from sparsegp.plots._scales import spread_out

pytestmark = pytest.mark.filterwarnings("error")

EFFECTS = {"big": 4.0, "small": -4.0, **{f"site {i}": 0.0 for i in range(13)}}


@pytest.fixture(scope="module")
def messy():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": np.exp(rng.uniform(0, 9, 120)), "site": list(EFFECTS) * 8})
    y = np.log(X.dose) + X.site.map(EFFECTS) + 0.1 * rng.standard_normal(120)
    X.loc[:4, "dose"], y[10], y[20] = np.nan, np.nan, 900
    gp = SparseProjectionRegressor(random_state=0).fit(X, y)
    X.loc[30, "site"] = "new"
    return gp, X, y


def test_a_skewed_input_has_its_true_curve_and_a_gross_error_stays_at_the_edge(messy):
    (ax,) = plots.plot_effects(*messy, inputs=["dose"])
    dose, mean = ax.lines[0].get_data()
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "log scale; missing in 5 rows")
    assert np.std(mean - np.log(dose)) < 0.25
    points = np.asarray(ax.collections[-1].get_offsets())
    assert len(points) == 114 and np.median(np.abs(points[:, 1] - np.interp(points[:, 0], dose, mean))) < 0.15
    assert ax.get_ylim()[1] < 20 and list(ax.lines[-1].get_xdata()) == [messy[1].dose[20]]


def test_inputs_come_by_importance_and_a_category_shows_its_telling_levels(messy):
    axes = {ax.get_title(): ax for ax in plots.plot_effects(*messy)}
    assert list(axes) == list(messy[0].importance()["importance"].nlargest(2).index)
    names, means = (
        [text.get_text() for text in axes["site"].get_xticklabels()],
        axes["site"].lines[0].get_ydata(),
    )
    assert (len(names), names[0], names[-1]) == (12, "small", "big")
    np.testing.assert_allclose(means - np.median(means), [EFFECTS[name] for name in names], atol=0.3)


def test_the_other_plots_take_such_a_table(messy):
    gp = messy[0]
    for direction in range(gp.rank_):
        assert np.ptp(plots.plot_response(*messy, directions=[direction]).get_ylim()) < 25
    assert all(ax.has_data() for ax in plots.plot_response(*messy, n_directions=2))
    assert all(
        plot(gp).has_data() for plot in (plots.plot_projection, plots.plot_importance, plots.plot_ranks)
    )


def test_a_skewed_input_with_zeros_gets_a_quantile_axis():
    values = np.r_[np.zeros(30), np.geomspace(1, 1e6, 170)]
    ax = Figure().subplots()
    grid, name = spread_out(ax, values, 30)
    places = (ax.transScale + ax.transLimits).transform(np.c_[values, values])[:, 0]
    assert (name, grid[0], grid[-1]) == (" (quantile scale)", 0, 1e6)
    assert 0.35 < np.median(places) < 0.55 and 0 < places.min() < places.max() < 1
