"""Facts that programs may rely on, whatever terms a model has. Only public names are used."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from sparsegp import SparseProjectionKernel, SparseProjectionRegressor
from tests.support import ExactModel

RESPONSES = {
    "direction": lambda x: np.sin(x[0] - 0.7 * x[2]),
    "curves": lambda x: np.sin(3 * x[0]) + np.cos(2 * x[1]) + np.abs(x[3]),
    "interaction": lambda x: np.sin(2 * x[0]) * np.cos(x[1]),
    "trend": lambda x: x[:5].sum(axis=0),
    "trend and curve": lambda x: x[1:5].sum(axis=0) + np.sin(4 * x[0]),
    "skewed response": lambda x: np.exp(x[0] + 0.5 * x[1]),
    "nothing": lambda x: 0 * x[0],
}
KINDS = [*RESPONSES, "skewed inputs"]


def table(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((130, 7))
    y = RESPONSES.get(kind, RESPONSES["direction"])(X.T) + 0.1 * rng.standard_normal(130)
    X = np.exp(2 * X) if kind == "skewed inputs" else X * np.geomspace(0.01, 100, 7) + 3
    return X[:100], 20 + 5 * y[:100], X[100:]


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    X, y, queries = table(request.param)
    return SparseProjectionRegressor().fit(X, y), X, y, queries


def test_predictions_depend_on_the_selected_inputs_alone(fitted):
    gp, _, _, queries = fitted
    support, expected = gp.get_support(), gp.predict(queries, return_std=True)
    np.testing.assert_array_equal(support, gp.projection_.any(axis=0))
    scrambled = np.where(support, queries, 1e3 * queries[::-1])
    np.testing.assert_array_equal(gp.predict(scrambled, return_std=True), expected)
    for column in np.flatnonzero(support):
        moved = queries + gp.x_scale_ * (np.arange(7) == column)
        assert not np.allclose(gp.predict(moved), expected[0], rtol=0, atol=1e-9)


def test_the_projection_has_a_row_and_a_formula_for_each_rank(fitted):
    gp, _, _, queries = fitted
    assert gp.projection_.shape == (gp.rank_, 7)
    assert len(gp.formulas()) == gp.rank_
    np.testing.assert_allclose(gp.project(queries), queries @ gp.projection_.T)


def test_the_gpytorch_model_is_of_the_standardised_data(fitted):
    gp, X, y, queries = fitted
    (inputs,), support = gp.model_.train_inputs, gp.get_support()
    np.testing.assert_allclose(inputs[:, support], ((X - gp.x_mean_) / gp.x_scale_)[:, support], atol=1e-5)
    np.testing.assert_allclose(gp.model_.train_targets, (y - gp.y_mean_) / gp.y_scale_, atol=1e-5)
    with torch.no_grad():
        mean = gp.model_(torch.tensor((queries - gp.x_mean_) / gp.x_scale_)).mean.numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * mean, gp.predict(queries), atol=1e-4 * gp.y_scale_)


@pytest.mark.parametrize("kind", ["curves", "trend and curve", "skewed inputs"])
@pytest.mark.parametrize(
    "options", [{"kernel": "matern52"}, {"rank": 2}, {"criterion": "bic", "max_rank": 1}]
)
def test_the_papers_model_can_be_copied_into_a_kernel(kind, options):
    X, y, queries = table(kind)
    gp = SparseProjectionRegressor(**options).fit(X, y)
    nu = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}.get(gp.kernel_)
    kernel = SparseProjectionKernel(7, gp.rank_, MaternKernel(nu=nu) if nu else RBFKernel())
    copy = ExactModel(torch.tensor(X), gp.model_.train_targets, ScaleKernel(kernel), gp.model_.likelihood)
    kernel.base_kernel.lengthscale = 1.0
    kernel.S.data = torch.tensor(gp.projection_)
    copy.covar_module.outputscale = gp.model_.covar_module.outputscale
    copy.mean_module = gp.model_.mean_module
    with torch.no_grad():
        mean = copy.eval()(torch.tensor(queries)).mean.numpy()
    np.testing.assert_allclose(gp.y_mean_ + gp.y_scale_ * mean, gp.predict(queries), atol=1e-3 * gp.y_scale_)
