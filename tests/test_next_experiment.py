"""A fitted regressor serves BoTorch's acquisition functions, in the terms of its own table."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from sklearn.exceptions import NotFittedError

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp.botorch import EstimatorModel

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "heat": RNG.uniform(20, 120, 60),
        "solvent": RNG.choice(["water", "ethanol", "acetone"], 60),
        "stirred": RNG.random(60) < 0.5,
        "bench": pd.Categorical(RNG.choice([4, 7, 9], 60)),
        "day": pd.date_range("2024-01-01", periods=60)[RNG.permutation(60)],
        "idle": np.where(np.arange(60) == 3, np.nan, RNG.normal(size=60)),
    }
)
Y = (
    50
    - ((X["heat"] - 80) / 20) ** 2
    + 3 * (X["solvent"] == "ethanol")
    + 2 * X["stirred"]
    + RNG.normal(0, 0.3, 60)
)


@pytest.fixture(scope="module")
def gp():
    return SparseProjectionRegressor().fit(X, Y)


def test_the_posterior_is_the_estimators(gp):
    model = EstimatorModel(gp, X)
    points, (mean, covariance) = model.encode(X[:4]), gp.predict(X[:4], return_cov=True)
    noisy, plain = model.posterior(points, observation_noise=True), model.posterior(points[None].float())
    np.testing.assert_allclose(noisy.mean[:, 0], mean)
    np.testing.assert_allclose(noisy.variance[:, 0], covariance.diagonal())
    assert plain.mean.shape == (1, 4, 1) and plain.mean.dtype == torch.float32
    np.testing.assert_allclose(plain.variance[0, :, 0] + gp.noise_std_**2, covariance.diagonal(), rtol=1e-3)


def test_its_correlation_and_gradients_are_right():
    x = X[["heat"]].assign(other=RNG.normal(size=60)).to_numpy()
    gp = SparseProjectionRegressor(kernel="rbf").fit(
        x, np.sin(x[:, 0] / 15) + x[:, 1] + RNG.normal(0, 0.2, 60)
    )
    model, points = EstimatorModel(gp, x), torch.tensor(x[:6]).view(2, 3, 2)
    with torch.no_grad():
        expected = gp.model_(
            (points - torch.tensor(gp.x_mean_)) / torch.tensor(gp.x_scale_)
        ).covariance_matrix

    def covariance(points):
        return model.posterior(points).distribution.covariance_matrix

    for found, own in zip(covariance(points), expected, strict=True):
        found, own = (each / each.diag().sqrt().outer(each.diag().sqrt()) for each in (found, own))
        np.testing.assert_allclose(found, own, atol=1e-5)
    assert torch.autograd.gradcheck(
        lambda x: (model.posterior(x).mean, covariance(x)), points.requires_grad_()
    )
    np.testing.assert_array_equal(model.decode(points[0]), x[:3])


@pytest.mark.parametrize("is_loaded", [False, True])
def test_the_next_experiment_comes_back_as_a_row_of_the_table(gp, is_loaded, tmp_path):
    if is_loaded:
        gp.save(tmp_path / "model.sgp")
        gp = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    torch.manual_seed(0)
    model = EstimatorModel(gp, X)
    acquisition = LogExpectedImprovement(model, Y.max())
    row = model.decode(optimize_acqf(acquisition, model.bounds, 1, num_restarts=2, raw_samples=64)[0])
    assert row.loc[0, ["solvent", "stirred"]].tolist() == ["ethanol", True] and abs(row["heat"][0] - 80) < 8
    assert row["bench"][0] in (4, 7, 9) and X["day"].min() <= row["day"][0] <= X["day"].max()
    assert gp.predict(row) > 54.5


def test_rows_come_back_as_they_were(gp):
    model, rows = EstimatorModel(gp, X), X[4:].reset_index(drop=True)
    pd.testing.assert_frame_equal(model.decode(model.encode(rows)), rows, check_dtype=False)
    assert model.encode(X).isfinite().all()
    assert EstimatorModel(gp, X[X["solvent"] != "ethanol"]).levels[1] == [0, 2]


def test_several_outputs_and_points_at_once():
    torch.manual_seed(0)
    inputs = X[["heat", "solvent"]]
    gp = SparseProjectionRegressor().fit(inputs, np.c_[Y, np.exp(X["heat"] / 50 + RNG.normal(0, 0.1, 60))])
    model, weigh = (
        EstimatorModel(gp, inputs),
        ScalarizedPosteriorTransform(torch.tensor([1.0, -0.1]).double()),
    )
    np.testing.assert_allclose(model.posterior(model.encode(inputs)).mean, gp.predict(inputs))
    acquisition = qLogNoisyExpectedImprovement(
        model, model.encode(inputs), posterior_transform=weigh, cache_root=False
    )
    choices = [{1: level} for level in model.levels[1]]
    points, _ = optimize_acqf_mixed(acquisition, model.bounds, 2, 1, choices, 8, {"maxiter": 5})
    assert model.decode(points)["solvent"][0] == "ethanol"


def test_a_fit_that_selected_nothing_is_flat():
    gp = SparseProjectionRegressor().fit(
        x := RNG.normal(size=(30, 2)), y := np.resize([0.0, 1, 3, 2, 2.5], 30)
    )
    points = torch.tensor(x[:3], requires_grad=True)
    (mean := EstimatorModel(gp, x).posterior(points).mean).sum().backward()
    np.testing.assert_allclose(mean.detach(), y.mean())
    assert not points.grad.any()


def test_what_cannot_serve_is_refused(gp):
    with pytest.raises(TypeError, match="not SparseProjectionClassifier"):
        EstimatorModel(SparseProjectionClassifier(), X)
    with pytest.raises(NotFittedError):
        EstimatorModel(SparseProjectionRegressor(), X)
    with pytest.raises(ValueError, match="the points have 2 columns, but the estimator has 6"):
        EstimatorModel(gp, X).posterior(torch.zeros(1, 2))
