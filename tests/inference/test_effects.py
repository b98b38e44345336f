"""Covariates, coefficients, contrasts and interactions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.special import ndtr
from scipy.stats import binomtest

from benchmarks.exposures import draw_family, draw_one_curve
from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp.plots import plot_joint_effect, plot_single_effects, plot_surface
from sparsegp.report import render_report
from tests.internals import without_selection_doubt
from tests.support import holds_on

COVARIATES = ["age", "site"]
EFFECTS = {
    "none": lambda X: 0 * X.a,
    "lines": lambda X: 2 * X.a - 0.01 * X.c,
    "pair": lambda X: np.sin(2 * X.a) + 0.01 * X.b * X.c,
}


def draw(effect="pair", seed=0, n=120):
    """Age goes with b, and has a slope of 0.1."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, 4)) * [1, 1, 100, 1], columns=list("abcd"))
    X["age"], X["site"] = 50 + 8 * X.b + 6 * rng.standard_normal(n), rng.choice(["east", "north", "west"], n)
    base = 0.1 * X.age + X.site.map({"east": 0, "north": 1, "west": -1})
    return X, base + EFFECTS[effect](X) + 0.3 * rng.standard_normal(n)


@cache
def fit(effect="pair", seed=0):
    return SparseProjectionRegressor(adjust=COVARIATES).fit(*draw(effect, seed))


def least_squares(X, y, names):
    design = pd.get_dummies(X[names], drop_first=True, dtype=float)
    design.columns = [name.replace("_", "[") + "]" * ("_" in name) for name in design]
    A = design.assign(one=1.0).to_numpy()
    estimate, (squares,), *_ = np.linalg.lstsq(A, y, rcond=None)
    std = np.sqrt(squares / (len(y) - A.shape[1]) * np.linalg.inv(A.T @ A).diagonal())
    return pd.DataFrame({"estimate": estimate[:-1], "std": std[:-1]}, design.columns)


@pytest.mark.parametrize(("effect", "found"), [("none", []), ("lines", ["a", "c"])])
def test_coefficients_are_those_of_least_squares_with_a_little_more_doubt(effect, found):
    gp, expected = fit(effect), least_squares(*draw(effect), [*found, *COVARIATES])
    assert gp.get_feature_names_out().tolist() == [*found, *COVARIATES]
    table = gp.coefficients()
    assert list(table.index) == ["age", "site[north]", "site[west]", *found]
    expected = expected.loc[table.index]
    assert ((table["estimate"] - expected["estimate"]).abs() < 0.2 * expected["std"]).all()
    assert (table["std"] / expected["std"]).between(0.95, 1.5).all()
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.959964 * table["std"], rtol=1e-6)
    assert (gp.coefficients(0.5)["lower"] > table["lower"]).all()


@holds_on(3, of=4)  # Measured: 30 of 30.
def test_an_input_that_only_goes_with_a_covariate_is_not_selected(seed):
    assert not fit("none", seed).get_support()[1]


def test_a_covariate_acts_only_as_a_line_even_if_it_bends():
    X, y = draw()
    gp = SparseProjectionRegressor(adjust=COVARIATES).fit(X, y + ((X.age - 50) / 15) ** 2)
    slope = gp.coefficients().at["age", "estimate"]
    np.testing.assert_allclose(gp.predict(X.assign(age=X.age + 2)) - gp.predict(X), 2 * slope, rtol=1e-6)
    assert gp.importance()["acts"][COVARIATES].eq("adjusted for").all()


def test_covariates_count_as_selected_but_are_listed_apart(tmp_path):
    gp, (X, y) = fit(), draw()
    np.testing.assert_array_equal(gp.get_support(), gp.projection_.any(axis=0))
    assert gp.get_feature_names_out().tolist() == [*"abc", *COVARIATES]
    assert gp.summary().startswith("3 of 4 inputs selected") and "\nage " not in gp.summary()
    assert "Adjusted for, with 95% intervals: age 0." in gp.summary()
    assert "Selected: 3 of 4 inputs" in (page := render_report(gp, X, y, target="y")) and "site[west]" in page
    codes = X.assign(site=X.site.map(gp.levels_["site"].index)).to_numpy(float)
    with torch.no_grad():
        mean = gp.model_(torch.tensor((codes - gp.x_mean_) / gp.x_scale_ + 1e-9)).mean.numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * mean, gp.predict(X), atol=1e-4)
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    pd.testing.assert_frame_equal(loaded.coefficients(), gp.coefficients())


@holds_on(3, of=4)  # Measured: 30 of 30.
def test_gaps_in_a_covariate_leave_its_slope_right(seed):
    X, y = draw("lines", seed)
    X.loc[::6, "age"] = np.nan
    gp = SparseProjectionRegressor(adjust=COVARIATES).fit(X, y)
    assert gp.coefficients().at["age", "estimate"] == pytest.approx(0.1, abs=0.02)


def test_a_coefficient_of_counts_is_the_mean_effect_on_the_count():
    X, y = draw("none", n=150)
    counts = np.random.default_rng(0).poisson(np.exp(y / 2 - 1))
    gp = SparseProjectionRegressor(adjust=COVARIATES, likelihood="counts").fit(X, counts)
    effect = np.mean(gp.predict(X.assign(age=X.age + 0.1)) - gp.predict(X)) / 0.1
    assert gp.coefficients().at["age", "estimate"] == pytest.approx(effect, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": ["weight"]}, "adjust holds 'weight', which is neither"),
        ({"adjust": ["age"], "include": ["age"]}, "'age' is in both include and adjust"),
        ({"adjust": ["age"], "exclude": [4]}, "'age' is in both exclude and adjust"),
        ({"adjust": ["one"]}, "'one', which is constant"),
        ({"adjust": ["name"]}, "'name', whose 120 levels are too many"),
        ({"adjust": ["age"], "criterion": "bic"}, "adjust cannot go with criterion='bic'"),
    ],
)
def test_a_covariate_that_cannot_serve_is_refused(options, message):
    X, y = draw()
    with pytest.raises(ValueError, match=message):
        SparseProjectionRegressor(**options).fit(X.assign(one=1, name=[f"n{i}" for i in X.index]), y)


def test_a_checkpoint_knows_a_covariate_from_an_excluded_input(tmp_path):
    X, y = draw("none", n=30)
    SparseProjectionRegressor(exclude=["age"], checkpoint=tmp_path / "progress").fit(X, y)
    with pytest.raises(ValueError, match="of other data or arguments"):
        SparseProjectionRegressor(adjust=["age"], checkpoint=tmp_path / "progress").fit(X, y)


def test_a_contrast_with_no_doubt_about_the_selection_is_near_that_of_the_gpytorch_model():
    X = np.random.default_rng(0).standard_normal((80, 2))
    gp = SparseProjectionRegressor(include=[0, 1]).fit(
        X, np.sin(2 * X[:, 0]) + X[:, 1] + np.cos(99 * X[:, 0]) / 4
    )
    X1, X0, weights = X[:5] + 0.5, X[5:10], np.repeat([0.2, -0.2], 5) * gp.y_scale_
    with torch.no_grad():
        f = gp.model_(torch.tensor((np.r_[X1, X0] - gp.x_mean_) / gp.x_scale_))
    variance = weights @ f.covariance_matrix.numpy() @ weights * gp._fitted.likelihood.calibration.inflation
    with without_selection_doubt():
        assert gp.contrast(X1, X0) == pytest.approx((weights @ f.mean.numpy(), variance**0.5), rel=1e-3)
    mean, std = gp.contrast(X1, X0)
    assert abs(mean - weights @ f.mean.numpy()) < 0.2 * std and 1 <= std / variance**0.5 < 1.1
    assert gp.contrast(X1, X0[:1]) == pytest.approx(gp.contrast(X1, X0[[0] * 5]))
    assert gp.contrast(X1, X1) == pytest.approx((0, 0), abs=1e-5)
    with pytest.raises(ValueError, match="X1 has 5 rows and X0 has 2"):
        gp.contrast(X1, X0[:2])


@pytest.mark.parametrize("shape", [lambda x: x, lambda x: np.sin(2 * x)])
def test_a_twin_leaves_one_inputs_effect_in_doubt_and_their_joint_effect_sure(shape):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 4))
    X[:, 3] = X[:, 0] + 0.005 * X[:, 3]
    gp = SparseProjectionRegressor().fit(X, shape(X[:, 0]) + X[:, 1] + 0.2 * rng.standard_normal(100))
    first, second, both, idle = (
        gp.contrast([np.array(row) * 0.7], [np.zeros(4)])
        for row in ([1, 0, 0, 0], [0, 0, 0, 1], [1, 0, 0, 1], [0, 0, 1, 0])
    )
    assert abs(both.mean - shape(0.7)) < 3 * both.std < min(first.std, second.std)
    assert min(first.std, second.std) > 0.3 * shape(0.7)
    assert abs(idle.mean) < 3 * idle.std < 3 * both.std


@pytest.mark.parametrize(("n_classes", "ordered"), [(2, False), (3, False), (3, True)])
def test_a_classifiers_contrast_is_of_probabilities_and_its_coefficients_are_probits(n_classes, ordered):
    X, y = draw("none", n=200)
    latent = y + X.a + 0.95 * np.random.default_rng(1).standard_normal(200)
    labels = pd.qcut(latent, n_classes, labels=list("xyz"[-n_classes:])).astype(
        "category" if ordered else str
    )
    gp = SparseProjectionClassifier(adjust=COVARIATES).fit(X, labels)
    mean, std = gp.contrast(X.assign(a=1), X.assign(a=0))
    expected = (gp.predict_proba(X.assign(a=1)) - gp.predict_proba(X.assign(a=0))).mean(axis=0)
    assert np.all(abs(mean - (expected[1] if n_classes == 2 else expected)) < 2 * np.max(std))
    assert n_classes == 2 or abs(mean.sum()) < 1e-9
    with without_selection_doubt():
        own = gp.contrast(X.assign(a=1), X.assign(a=0))
    np.testing.assert_allclose(own.mean, expected[1] if n_classes == 2 else expected)
    assert 3 * np.ravel(own.std)[-1] < expected[-1]
    assert 2 * np.ravel(std)[-1] < expected[-1] < 20 * np.ravel(std)[-1]
    age = gp.coefficients().loc["age" if n_classes == 2 or ordered else ("z", "age")]
    assert abs(age["estimate"] - 0.1) < 3 * age["std"] < 0.15
    assert "Adjusted for" in gp.summary()

    def plot_first_class():
        ax = plot_joint_effect(gp, X, quantiles=[0.9], of_class=gp.classes_[0], ax=Figure().subplots())
        return ax.lines[1].get_ydata()[0]

    typical = X.median(numeric_only=True).to_frame().T.assign(site=X.site.mode()[0])
    moved = typical.assign(**X[gp.get_feature_names_out()[:-2]].quantile(0.9))
    assert plot_first_class() == pytest.approx(
        np.ravel(gp.contrast(moved, typical).mean)[0] * (-1 if n_classes == 2 else 1)
    )
    with without_selection_doubt():
        assert plot_first_class() == pytest.approx(
            (gp.predict_proba(moved) - gp.predict_proba(typical))[0, 0]
        )


def test_the_contrast_of_a_rejected_input_is_that_of_least_squares():
    (X, y), gp = draw("lines"), fit("lines")
    expected = least_squares(X, y, ["a", "c", "d", *COVARIATES]).loc["d"]
    mean, std = gp.contrast(X.assign(d=2), X.assign(d=-2))
    assert not gp.get_support()[3] and abs(mean / 4 - expected["estimate"]) < 0.5 * expected["std"]
    assert 0.95 < std / 4 / expected["std"] < 1.2


@pytest.mark.parametrize("design", ["family", "plateau"])
def test_contrasts_of_weak_and_bent_effects_are_unbiased_and_hold_their_level(design):
    found = []
    for rng in map(np.random.default_rng, range(10, 22)):
        data = draw_family(rng, 0.08) if design == "family" else draw_one_curve(rng, design, 0.4)
        X1, X0, moved = data.X.copy(), data.X.copy(), slice(8 if design == "family" else 1)
        X1[:, moved], X0[:, moved] = 0.7, -0.7
        contrast = SparseProjectionRegressor().fit(data.X, data.y).contrast(X1, X0)
        found.append(np.array(contrast) / np.mean(data.f(X1) - data.f(X0)))
    shares, stds = np.transpose(found)
    assert abs(shares.mean() - 1) < 0.2 and (abs(shares - 1) < 1.96 * stds).sum() >= 9 and stds.mean() < 0.5


def test_ratios_of_an_exposure_are_those_of_its_two_by_two_table():
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(400) % 2, rng.normal(size=400)]
    y = rng.random(400) < 0.25 + 0.3 * X[:, 0]
    gp, (unexposed, exposed) = SparseProjectionClassifier().fit(X, y), (y[i::2].sum() for i in (0, 1))
    counts, rows = np.array([exposed, unexposed, 200 - exposed, 200 - unexposed]), ([[1, 0]], [[0, 0]])
    by_hand = {
        gp.risk_ratio: (exposed / unexposed, (1 / counts[:2] - 1 / 200).sum()),
        gp.odds_ratio: (counts[0] * counts[3] / (counts[1] * counts[2]), (1 / counts).sum()),
    }
    for method, (ratio, variance) in by_hand.items():
        expected = ratio * np.exp(1.96 * variance**0.5 * np.array([0, -1, 1]))
        np.testing.assert_allclose(method(*rows), expected, rtol=0.08)
    lower, upper = gp.predict_proba_interval([[1, 0]])
    np.testing.assert_allclose([lower[0, 1], upper[0, 1]], binomtest(exposed, 200).proportion_ci(), atol=0.02)
    np.testing.assert_allclose(lower[:, 0], 1 - upper[:, 1])


@pytest.mark.parametrize("ordered", [False, True])
def test_several_classes_have_ratios_and_intervals_for_each(ordered):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    cuts = np.array([-np.inf, -0.6, 0.6, np.inf])
    labels = pd.Categorical(np.digitize(X[:, 0] + rng.normal(size=200), cuts), ordered=ordered)
    gp, truth = SparseProjectionClassifier().fit(X, labels), np.diff(ndtr(cuts - X[:, :1]))
    lower, upper = gp.predict_proba_interval(X)
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.8 and (upper - lower).mean() < 0.3
    (ratio, low, high), ends = gp.risk_ratio([[1, 0]], [[0, 0]], level=0.99), np.diff(ndtr(cuts - [[1], [0]]))
    assert (low < ends[0] / ends[1]).all() and (ends[0] / ends[1] < high).all() and ratio[0] < 1 < ratio[2]


def test_a_pair_is_named_with_its_share_of_the_variance():
    X = np.random.default_rng(0).uniform(-1, 1, (120, 4))
    y = X[:, 0] + 3 * X[:, 1] * X[:, 2] + 0.05 * np.random.default_rng(1).standard_normal(120)
    gp = SparseProjectionRegressor().fit(X, y)
    assert gp.interactions()["strength"].to_dict() == {("x1", "x2"): pytest.approx(0.75, abs=0.15)}
    assert "in an interaction with c" in fit().summary() and list(fit().interactions().index) == [("b", "c")]


@holds_on(3, of=4)  # Measured: 29 of 30.
def test_additive_data_names_no_pair(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (120, 4))
    y = np.sin(3 * X[:, 0]) + np.abs(X[:, 1]) + X[:, 2] + 0.2 * rng.standard_normal(120)
    found = SparseProjectionRegressor().fit(X, y).interactions()
    assert found.empty and found.index.nlevels == 2


def test_the_plots_draw_the_contrasts_between_quantiles():
    gp, (X, _) = fit(), draw()

    def at(share, **own):
        row = X.quantile(0.5, numeric_only=True).to_dict() | {"site": X.site.mode()[0]}
        row |= {name: X[name].quantile(own.get(name, share)) for name in "abc"}
        return pd.DataFrame([row])

    (points, _, (bars,)) = plot_joint_effect(gp, X, quantiles=[0.8], ax=Figure().subplots()).containers[0]
    mean, std = gp.contrast(at(0.8), at(0.5))
    np.testing.assert_allclose(
        bars.get_segments()[0][:, 1], [mean - 1.96 * std, mean + 1.96 * std], atol=1e-3
    )
    ax = plot_single_effects(gp, X, inputs=["b", "a", "c"], ax=Figure().subplots())
    for (points, *_), share in zip(ax.containers, (0.25, 0.5, 0.75), strict=True):
        assert points.get_xdata()[0] == pytest.approx(gp.contrast(at(share, b=0.75), at(share, b=0.25)).mean)
    ax = plot_surface(gp, X, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "c")


@pytest.mark.parametrize("plot", [plot_joint_effect, plot_single_effects, plot_surface])
def test_the_plots_say_when_they_have_nothing_to_move(plot):
    X, _ = draw("none")
    assert "numeric input" in plot(fit("none"), X, ax=Figure().subplots()).texts[0].get_text()
    with pytest.raises(ValueError, match="'site', but only a column of numbers has quantiles"):
        plot(fit("none"), X, inputs=["a", "site"])
    with pytest.raises(ValueError, match="of_class='x' is not one of"):
        plot(fit("none"), X, of_class="x")
