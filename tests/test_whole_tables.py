"""Gaps and categories in the estimator."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from gpytorch.kernels import RQKernel
from sklearn.model_selection import cross_val_score

from sparsegp import SparseProjectionRegressor
from sparsegp.stability import stability_selection
from tests.support import holds_on

FIXTURES = Path(__file__).parent / "fixtures"
EFFECTS = {"north": 1.5, "east": -1.0, "south": 0.7, "west": -0.4, "": 2.5}


def table(n=150, seed=0):
    """Y depends on the site and the dose. The true mean comes last."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "dose": rng.uniform(-1, 1, n),
            "site": rng.choice(list(EFFECTS), n),
            "idle": rng.uniform(-1, 1, n),
            "batch": rng.choice(list("abcdefg"), n),
            "flag": rng.random(n) < 0.5,
        }
    )
    f = (np.sin(3 * X.dose) + X.site.map(EFFECTS)).to_numpy()
    return X.assign(site=X.site.mask(X.site == "")), f + 0.1 * rng.standard_normal(n), f


def with_gaps(X, *names):
    rng = np.random.default_rng(5)
    return X.assign(**{name: X[name].mask(rng.random(len(X)) < 0.15) for name in names})


def fit(X, y, **options):
    return SparseProjectionRegressor(**options).fit(X, y)


QUERIES, NEW_Y, TRUTH = table(300, seed=1)


def fit_with_gaps(seed):
    X, y, _ = table(seed=seed)
    with torch.device("meta"):  # Which exposes any tensor that is not made on the data's device.
        return fit(with_gaps(X, "dose", "idle"), y)


@pytest.fixture(scope="module")
def fitted():
    return fit_with_gaps(0)


@holds_on(2, of=3)  # Measured: 19 of 20.
def test_a_category_is_one_input_and_no_row_is_lost_to_a_gap(seed):
    fitted = fit_with_gaps(seed)
    assert (fitted.get_feature_names_out().tolist(), fitted.n_rows_) == (["dose", "site"], 150)
    assert fitted.levels_["site"] == ["", "east", "north", "south", "west"]
    assert np.std(fitted.predict(QUERIES) - TRUTH) < 0.06
    assert fitted.noise_std_ == pytest.approx(0.1, rel=0.3)
    assert fitted.importance()["acts"].tolist() == ["as its own curve", "by its level", "", "", ""]
    assert not len(fitted.outliers_)


def test_the_facts_hold_with_positions_for_levels(fitted):
    np.testing.assert_array_equal(fitted.get_support(), fitted.projection_.any(axis=0))
    assert len(fitted.formulas()) == fitted.rank_ == len(fitted.projection_)
    codes = {name: QUERIES[name].fillna("").map(levels.index) for name, levels in fitted.levels_.items()}
    values = QUERIES.assign(**codes).to_numpy(float)
    np.testing.assert_allclose(fitted.project(QUERIES), values @ fitted.projection_.T)
    own = fitted.model_(torch.tensor((values - fitted.x_mean_) / fitted.x_scale_)).mean.detach().numpy()
    np.testing.assert_allclose(fitted.y_mean_ + fitted.y_scale_ * own, fitted.predict(QUERIES), atol=1e-4)
    assert fitted.transform(QUERIES).shape == (300, fitted.get_support().sum())


def test_a_gap_widens_the_interval_only_in_a_selected_input(fitted):
    whole = fitted.predict(QUERIES, return_std=True)
    np.testing.assert_array_equal(fitted.predict(QUERIES.assign(idle=np.nan, batch="new"), True), whole)
    with torch.device("meta"):
        mean, std = fitted.predict(QUERIES.assign(dose=np.nan), return_std=True)
    assert np.std(mean - QUERIES.site.fillna("").map(EFFECTS)) < 0.2
    np.testing.assert_allclose(std, np.std(np.sin(3 * QUERIES.dose)), rtol=0.35)
    assert np.mean(np.abs(mean - NEW_Y) < 1.96 * std) > 0.93


def test_a_new_level_is_predicted_as_any_level_with_a_note(fitted):
    with pytest.warns(UserWarning, match="'site' has levels that the fit never saw, in 300 rows: 'moon'"):
        mean, std = fitted.predict(QUERIES.assign(site="moon"), return_std=True)
    assert np.mean(mean - np.sin(3 * QUERIES.dose)) == pytest.approx(np.mean([*EFFECTS.values()]), abs=0.3)
    assert std.mean() == pytest.approx(np.std([*EFFECTS.values()]), rel=0.25)


def test_spelling_dtype_and_library_do_not_matter(fitted):
    expected = fitted.predict(QUERIES)
    shouted = QUERIES.assign(site=(QUERIES.site.str.upper() + " ").fillna("NA").astype("category"))
    polars = pl.from_pandas(QUERIES).with_columns(pl.col("site").cast(pl.Categorical))
    for queries in (shouted, polars):
        np.testing.assert_array_equal(fitted.predict(queries), expected)
    X, y, _ = table(60)
    mixed = fit(X.assign(site=X.site.where(X.index % 4 > 0, X.site.str.title() + " ")), y)
    assert "'north' = 'North'" in mixed.summary()
    np.testing.assert_array_equal(fit(pl.from_pandas(X), y).predict(QUERIES), mixed.predict(QUERIES))


@pytest.mark.parametrize("predictor", ["exact", "neighbours", "patchwork"])
def test_a_saved_model_keeps_its_levels_and_gaps(fitted, predictor, tmp_path):
    fitted.save(tmp_path / "model.sgp")
    loaded, queries = SparseProjectionRegressor.load(tmp_path / "model.sgp"), with_gaps(QUERIES[:30], "dose")
    assert (loaded.levels_, loaded.summary()) == ({"site": fitted.levels_["site"]}, fitted.summary())
    found = loaded.set_params(predictor=predictor).predict(queries, return_std=True)
    np.testing.assert_allclose(found, fitted.predict(queries, return_std=True), atol=0.02)


def test_a_version_2_file_with_levels_gaps_groups_and_a_warp_still_opens():
    gp = SparseProjectionRegressor.load(FIXTURES / "version2_measured.sgp")
    expected = json.loads((FIXTURES / "version2_measured.json").read_text())
    queries = pd.DataFrame(expected["queries"])
    np.testing.assert_allclose(gp.predict(queries, return_std=True), expected["moments"], rtol=1e-6)
    np.testing.assert_allclose(gp.predict_interval(queries), expected["interval"], rtol=1e-6)
    assert gp.outliers_.tolist() == [4]


def test_hundreds_of_levels_are_found_and_hundreds_of_idle_ones_are_not():
    rng = np.random.default_rng(0)
    shop, x, effects = rng.integers(120, size=300), rng.uniform(-1, 1, 300), rng.standard_normal(120)
    X = pd.DataFrame({"shop": pd.Categorical(shop), "x": x, "clerk": pd.Categorical(rng.permutation(shop))})
    gp = fit(
        X.assign(name=[f"row {i}" for i in range(300)]), x + effects[shop] + 0.2 * rng.standard_normal(300)
    )
    assert gp.get_feature_names_out().tolist() == ["shop", "x"]
    assert gp.noise_std_ == pytest.approx(0.2, rel=0.2)


@holds_on(3, of=4)  # Measured: 20 of 20.
def test_a_category_that_only_changes_a_slope_is_found(seed):
    X, y, f = table(100, seed)
    gp = fit(X[["dose", "site", "idle"]], y - f + X.dose * X.site.map({"east": 2, "south": 2}).fillna(-1.3))
    assert gp.get_feature_names_out().tolist() == ["dose", "site"]
    queries = pd.DataFrame({"dose": 0.5, "site": ["east", "north", "south", "west"], "idle": 0.0})
    np.testing.assert_allclose(gp.predict(queries), [1, -0.65, 1, -0.65], atol=0.2)


@pytest.mark.parametrize("options", [{"kernel": "rbf"}, {"rank": 2}, {"criterion": "bic", "max_rank": 2}])
def test_the_papers_model_finds_a_category_too(options):
    X, y, _ = table(80)
    gp = fit(X[["dose", "site"]], y, **options)
    assert np.std(gp.predict(QUERIES[["dose", "site"]]) - TRUTH) < 0.2


def test_informative_gaps_are_named_and_used():
    X, y, _ = table(100)
    X = with_gaps(X[["dose", "site", "idle"]], "idle")
    gp = fit(X, y + 2 * X.idle.isna())
    assert gp.importance()["acts"]["idle"] == "by being missing" and "by being missing" in gp.summary()
    assert np.diff(gp.predict(X[:1].loc[[0, 0]].assign(idle=[0.3, np.nan])))[0] == pytest.approx(2, abs=0.15)


def test_rows_without_a_target_are_left_out_and_an_excluded_column_may_hold_anything():
    X, y, _ = table(60)
    y[:4], y[20] = np.nan, 40
    gp = fit(X.assign(day=pd.date_range("2020", periods=60), odd=np.inf), y, exclude=["day", "odd"])
    assert (gp.n_rows_, gp.outliers_.tolist()) == (56, [20])
    assert "4 rows without a target" in gp.summary()


def test_a_word_among_numbers_and_a_date_are_named():
    X, y, _ = table(40)
    with pytest.raises(ValueError, match=r"column 'dose' .* holds 'n\.d\.'"):
        fit(X.assign(dose=X.dose.astype(object).mask(X.index == 3, "n.d.")), y)
    with pytest.raises(ValueError, match="column 'day' of X is not numeric"):
        fit(X.assign(day=pd.to_timedelta(np.arange(40), "D")), y)
    with pytest.raises(ValueError, match="category column 'site' cannot be used with distributed"):
        fit(X, y, distributed=True)


def test_resampling_takes_a_frame_as_it_is_and_folds_share_a_checkpoint(tmp_path):
    X, y, _ = table(80)
    X, gp = X[["dose", "site"]], SparseProjectionRegressor(checkpoint=tmp_path / "progress")
    assert stability_selection(gp, X, y, n_resamples=1, random_state=0).tolist() == [1, 1]
    with warnings.catch_warnings(action="error"):
        assert cross_val_score(gp, X, y, cv=2).min() > 0.9
    assert len(list(tmp_path.iterdir())) == 2


def test_a_checkpoint_changes_nothing_when_gaps_reweight_the_rows(tmp_path):
    X, y, _ = table(80)
    X = with_gaps(X[["dose", "site"]], "dose")
    np.testing.assert_array_equal(
        fit(X, y, checkpoint=tmp_path / "progress").predict(X), fit(X, y).predict(X)
    )


def test_a_checkpoint_of_another_kernel_object_is_refused(tmp_path):
    (X, y, _), other = table(20), RQKernel()
    other.alpha = 5.0
    fit(X[["dose"]], y, kernel=RQKernel(), checkpoint=tmp_path / "progress")
    with pytest.raises(ValueError, match="other data or arguments"):
        fit(X[["dose"]], y, kernel=other, checkpoint=tmp_path / "progress")
