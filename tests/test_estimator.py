import copy
import pickle
import subprocess
import sys

import gpytorch
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RQKernel
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sparsegp import SparseProjectionRegressor
from tests.support import assert_valid_path, make_data

X, Y = make_data(120, seed=1)
FRAME = pd.DataFrame(X * [10, 1, 0.1, 1, 1] + 7, columns=list("abcde"))


@pytest.fixture(scope="module")
def fitted():
    return SparseProjectionRegressor(kernel="matern52").fit(FRAME, 100 + 5 * Y)


@parametrize_with_checks([SparseProjectionRegressor()])
@pytest.mark.usefixtures("shared_searches")
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_results_are_in_the_users_units_and_names(fitted):
    assert fitted.get_feature_names_out().tolist() == ["a", "c"]
    np.testing.assert_array_equal(fitted.transform(FRAME), FRAME[["a", "c"]])
    assert fitted.projection_.shape == (fitted.rank_, 5) == (1, 5)
    assert fitted.projection_[0, 2] / fitted.projection_[0, 0] == pytest.approx(-70, rel=0.05)
    np.testing.assert_allclose(fitted.project(FRAME), FRAME.to_numpy() @ fitted.projection_.T)
    assert fitted.noise_std_ == pytest.approx(0.5, rel=0.2)
    value = eval(fitted.formulas()[0].removeprefix("z1 = "), {}, FRAME.iloc[0].to_dict())
    assert value == pytest.approx(fitted.project(FRAME)[0, 0], rel=1e-2)


def test_predictions_equal_scikit_learns_gp_and_the_gpytorch_model(fitted):
    model, queries = fitted.model_, FRAME[:20] + 0.05
    mean, std = fitted.predict(queries, return_std=True)
    offset = fitted.y_mean_ + fitted.y_scale_ * model.mean_module.constant.item()
    signal = model.covar_module.outputscale.item() * fitted.y_scale_**2
    kernel = ConstantKernel(signal) * Matern(nu=2.5) + WhiteKernel(fitted.noise_std_**2)
    reference = GaussianProcessRegressor(kernel, optimizer=None).fit(
        fitted.project(FRAME), 100 + 5 * Y - offset
    )
    expected_mean, expected_std = reference.predict(fitted.project(queries), return_std=True)
    np.testing.assert_allclose(mean, offset + expected_mean, atol=1e-4)
    # The factor allows for two entries of S and three other fitted values, and for the leave-one-out errors.
    inverse = np.linalg.inv(kernel(fitted.project(FRAME)))
    misfit = np.mean((inverse @ (100 + 5 * Y - offset)) ** 2 / inverse.diagonal())
    np.testing.assert_allclose(std, expected_std * np.exp(5 / 120) * max(misfit, 1) ** 0.5, rtol=1e-4)
    standardised = model(
        torch.tensor(((queries - fitted.x_mean_) / fitted.x_scale_).to_numpy())
    ).mean.detach()
    np.testing.assert_allclose(fitted.y_mean_ + fitted.y_scale_ * standardised.numpy(), mean)


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "bic", "max_rank": 2, "kernel": "rbf"}, {"n_blocks": 2}]
)
def test_the_path_is_valid_and_holds_the_model(options):
    gp = SparseProjectionRegressor(**options).fit(X, Y)
    assert gp.get_support(indices=True).tolist() == [0, 2]
    assert_valid_path(gp.path_, 1e-2)
    np.testing.assert_allclose(gp.path_.best.S.numpy() / gp.x_scale_, gp.projection_)
    gp.path_.load(0)
    assert not gp.model_.covar_module.base_kernel.S.any()
    chosen = gp.candidates_.query("chosen")
    assert chosen[["rank", "kernel"]].to_numpy().tolist() == [[1, gp.kernel_]]
    if "criterion" in options:
        assert gp.path_.best.bic == min(point.bic for point in gp.path_)
        assert gp.path_.best.mbic == pytest.approx(gp.candidates_["criterion"].min())


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda frame: torch.tensor(frame.to_numpy(), requires_grad=True)]
)
def test_other_containers_give_the_same_fit(fitted, convert):
    gp = SparseProjectionRegressor(kernel="matern52").fit(convert(FRAME), torch.tensor(100 + 5 * Y))
    np.testing.assert_allclose(gp.predict(convert(FRAME)), fitted.predict(FRAME))
    assert gp.variable_names()[0] == ("a" if convert is pl.from_pandas else "x0")


@pytest.mark.parametrize("frame", [FRAME, pl.from_pandas(FRAME)], ids=["pandas", "polars"])
def test_pipelines_and_searches(frame):
    selector = make_pipeline(SparseProjectionRegressor(), LinearRegression()).fit(frame, Y)
    assert selector[:-1].get_feature_names_out().tolist() == ["a", "c"]
    assert (
        cross_val_score(make_pipeline(StandardScaler(), SparseProjectionRegressor()), frame, Y, cv=2).min()
        > 0.8
    )
    search = GridSearchCV(SparseProjectionRegressor(max_rank=1), {"exclude": [["a"], ["b"]]}, cv=2).fit(
        frame, Y
    )
    assert search.best_params_ == {"exclude": ["b"]}


def test_copies_predict_the_same(fitted):
    fitted.path_, fitted.model_(torch.zeros(1, 5, dtype=torch.float64, requires_grad=True))
    for twin in (copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_array_equal(twin.predict(FRAME), fitted.predict(FRAME))


def test_forcing_variables_and_the_rank():
    gp = SparseProjectionRegressor(include=["e"], exclude=[2]).fit(FRAME, Y)
    assert {"a", "e"} <= set(gp.get_feature_names_out()) <= {"a", "b", "d", "e"}
    assert gp.importance().loc["c", "shortfall"] == np.inf
    assert SparseProjectionRegressor(rank=3).fit(X, Y).projection_.shape == (3, 5)
    assert SparseProjectionRegressor(max_rank=1).fit(X, np.sin(2 * X[:, 0]) * X[:, 1] + Y).rank_ == 1
    assert (
        SparseProjectionRegressor(criterion="bic", rank=1, kernel="rbf", include="e")
        .fit(FRAME, Y)
        .get_support()[4]
    )


@pytest.mark.parametrize(
    ("kernel", "name"), [(RQKernel(), "RQKernel"), (MaternKernel(nu=0.5), "exponential")]
)
def test_a_gpytorch_kernel_as_the_base(kernel, name):
    before = copy.deepcopy(kernel.state_dict())
    gp = SparseProjectionRegressor(kernel=kernel).fit(X, Y)
    assert (gp.kernel_, gp.get_support(indices=True).tolist()) == (name, [0, 2])
    own = gp.model_(torch.tensor((X[:5] - gp.x_mean_) / gp.x_scale_)).mean.detach().numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * own, gp.predict(X[:5]), atol=1e-5)
    torch.testing.assert_close(kernel.state_dict(), before)


def test_importance_shortfall_and_substitutes():
    frame = FRAME.assign(
        twin=FRAME["c"] + 1e-4 * np.random.default_rng(0).standard_normal(120), copy=-2 * FRAME["a"]
    )
    gp = SparseProjectionRegressor().fit(frame, Y)
    table = gp.importance()
    chosen = table[table["selected"]]
    groups = {frozenset([name, *others]) for name, others in chosen["substitutes"].items()}
    assert groups == {frozenset(["a", "copy"]), frozenset(["c", "twin"])}
    assert (chosen["importance"] > 50).all() and chosen["shortfall"].isna().all()
    assert table.loc[["b", "d", "e"], "shortfall"].between(0, 6).all()
    assert "would serve as well" in gp.summary()


def test_the_notebook_summary_keeps_names_as_text():
    gp = SparseProjectionRegressor()
    assert "SparseProjectionRegressor" in gp._repr_mimebundle_()["text/html"]
    html = gp.fit(FRAME.rename(columns={"a": "<b>a"}), Y)._repr_mimebundle_()["text/html"]
    assert "&lt;b&gt;a" in html and "<b>a" not in html


def test_a_fit_changes_no_global_state_and_prints_only_when_asked(capsys):
    def state():
        numpy_state = np.random.get_state()
        cholesky = gpytorch.settings.max_cholesky_size.value()
        return (
            torch.get_rng_state().tolist(),
            numpy_state[1].tolist(),
            numpy_state[2],
            torch.get_default_dtype(),
            torch.get_num_threads(),
            cholesky,
        )

    before = state()
    assert len(SparseProjectionRegressor(n_blocks=2).fit(X, Y).path_) > 1
    assert state() == before
    assert capsys.readouterr() == ("", "")
    SparseProjectionRegressor(verbose=True).fit(X, Y)
    assert "searching projections" in capsys.readouterr().err


def test_importing_loads_no_plotting_or_command_code():
    code = (
        "import sys; from sparsegp import *; print(sorted({'matplotlib', 'sparsegp.cli'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("options", "inputs", "target", "message"),
    [
        ({}, FRAME.assign(d=np.inf), Y, "infinity in column 'd'"),
        ({}, X * [1, np.inf, 1, 1, 1], Y, "infinity in column 1"),
        ({}, FRAME.assign(d=["text", *FRAME.d[1:]]), Y, "column 'd' of X is not numeric"),
        ({}, FRAME.assign(d=pd.Timedelta("1h")), Y, "column 'd' of X is not numeric"),
        ({}, X, Y * np.nan, "y contains NaN"),
        ({}, X, Y[:100], "X has 120 rows and y has 100"),
        ({}, X[:3], Y[:3], "too few rows"),
        ({"rank": 6}, X, Y, "rank=6 is above the number of inputs"),
        ({"kernel": "cubic"}, X, Y, "kernel must be one of"),
        ({"kernel": PeriodicKernel()}, X, Y, "distance alone"),
        ({"include": ["z"]}, FRAME, Y, "include holds 'z'"),
        ({"include": ["d"]}, FRAME.assign(d=1.0), Y, "'d', which is constant"),
        ({"include": [1], "exclude": ["b"]}, FRAME, Y, "'b' is in both"),
        ({"selection": "loose"}, X, Y, "selection must be one of"),
        ({"selection": "lenient", "criterion": "bic"}, X, Y, "cannot go with criterion='bic'"),
        ({"n_blocks": 100}, X, Y, "too many"),
        ({"device": "cuda:99"}, X, Y, "CUDA is not available"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(fitted, options, inputs, target, message):
    gp = copy.deepcopy(fitted).set_params(**options)
    with pytest.raises(ValueError, match=message):
        gp.fit(inputs, target)
    np.testing.assert_array_equal(gp.predict(FRAME), fitted.predict(FRAME))


@pytest.mark.parametrize("options", [{"n_blocks": 1}, {"predictor": "exact"}])
def test_an_exact_fit_beyond_memory_is_refused(options):
    with pytest.raises(MemoryError, match=r"n_blocks|neighbours"):
        SparseProjectionRegressor(**options).fit(*make_data(500_000, 3))
