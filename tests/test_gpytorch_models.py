"""The kernel and FSEG inside the models that GPyTorch and BoTorch users build."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MultitaskKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean
from gpytorch.priors import GammaPrior, NormalPrior
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy

from sparsegp import FSEG, SparseProjectionKernel
from tests.support import ExactModel, MultitaskModel, assert_valid_path, make_data, make_model, selected

X, Y = map(torch.tensor, make_data(80, seed=1))


def linear_mean():
    mean = LinearMean(5)
    mean.weights.data.zero_(), mean.bias.data.zero_()
    return mean


MODELS = {
    "no output scale": lambda k: ExactModel(X, Y, k),
    "sum": lambda k: ExactModel(X, Y, ScaleKernel(k) + ScaleKernel(RBFKernel(active_dims=[4]))),
    "product": lambda k: ExactModel(X, Y, ScaleKernel(k * RBFKernel(active_dims=[0]))),
    "priors": lambda k: ExactModel(X, Y, ScaleKernel(k, outputscale_prior=GammaPrior(2.0, 1.0))),
    "fixed noise": lambda k: ExactModel(
        X, Y, ScaleKernel(k), FixedNoiseGaussianLikelihood(torch.full_like(Y, 0.01))
    ),
    "linear mean": lambda k: ExactModel(X, Y + X[:, 3], ScaleKernel(k), mean=linear_mean()),
}


@pytest.mark.parametrize(
    ("name", "n_blocks"), [*((name, 1) for name in MODELS), ("sum", 2), ("fixed noise", 2)]
)
def test_fseg_fits_exact_models(name, n_blocks):
    kernel = SparseProjectionKernel(5, 1, S_prior=NormalPrior(0, 2) if name == "priors" else None)
    assert_valid_path(FSEG(MODELS[name](kernel), n_blocks=n_blocks).run(), 1e-2)
    assert selected(kernel) == [0, 2]


def test_active_dims():
    kernel = SparseProjectionKernel(3, 1, active_dims=[4, 2, 0])
    FSEG(ExactModel(X, Y, ScaleKernel(kernel))).run()
    assert selected(kernel) == [1, 2]


def test_two_projections_in_a_sum():
    first, second = (
        SparseProjectionKernel(3, 1, active_dims=[0, 1, 2]),
        SparseProjectionKernel(2, 1, active_dims=[3, 4]),
    )
    FSEG(ExactModel(X, Y + X[:, 4].square(), ScaleKernel(first) + ScaleKernel(second))).run()
    assert (selected(first), selected(second)) == ([0, 2], [1])


def test_each_member_of_a_batch_selects_for_itself():
    batch = torch.Size([2])
    kernel = SparseProjectionKernel(5, 1, batch_shape=batch)
    targets = torch.stack([Y, Y - torch.sin(X[:, 0] - 0.7 * X[:, 2]) + torch.sin(X[:, 3])])
    model = ExactModel(
        X,
        targets,
        ScaleKernel(kernel),
        GaussianLikelihood(batch_shape=batch),
        ConstantMean(batch_shape=batch),
    )
    assert_valid_path(FSEG(model).run(), 1e-2)
    assert (selected(kernel[0]), selected(kernel[1])) == ([0, 2], [3])
    with pytest.raises(ValueError, match="one output and no batch"):
        FSEG(model, n_blocks=2)


@pytest.mark.parametrize("members", [2, 3])
def test_a_batch_of_targets_may_share_one_kernel(members):
    model = make_model(X[:40], torch.stack([Y[:40], -Y[:40], Y[:40] / 2])[:members], rank=1)
    best = FSEG(model).run().best
    assert selected(model.covar_module.base_kernel) == [0, 2]
    whole = -model.likelihood(model(X[:40])).log_prob(model.train_targets).sum().item()
    assert best.loss == pytest.approx(whole - members * 40 * np.log(2 * np.pi) / 2)


def test_multitask():
    torch.manual_seed(0)
    kernel = SparseProjectionKernel(5, 1)
    targets = torch.stack([Y, 1 - Y + 0.1 * torch.randn(80)], dim=1)
    mean = MultitaskMean(ConstantMean(), 2)
    model = MultitaskModel(
        X[:50], targets[:50], MultitaskKernel(kernel, 2), MultitaskGaussianLikelihood(2), mean
    )
    FSEG(model).run()
    assert selected(kernel) == [0, 2]
    assert (model.eval()(X[50:]).mean - targets[50:]).std() < 0.25


class VariationalModel(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, likelihood):
        distribution = CholeskyVariationalDistribution(len(inducing))
        super().__init__(VariationalStrategy(self, inducing, distribution, learn_inducing_locations=False))
        self.mean_module, self.likelihood = ConstantMean(), likelihood
        self.covar_module = ScaleKernel(SparseProjectionKernel(5, 1))
        self.double()

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


@pytest.mark.parametrize("classify", [False, True])
def test_a_variational_model_selects_through_a_closure(classify):
    torch.manual_seed(0)
    inputs, targets = map(torch.tensor, make_data(150, seed=1, noise=0.3))
    targets = (targets > 0).double() if classify else targets
    model = VariationalModel(inputs[:10], BernoulliLikelihood() if classify else GaussianLikelihood())
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, num_data=150)
    with pytest.raises(TypeError, match=r"VariationalModel is not an ExactGP.*closure"):
        FSEG(model)
    assert_valid_path(FSEG(model, closure=lambda: -elbo(model(inputs), targets), n_rows=150).run(), 1e-2)
    assert selected(model.covar_module.base_kernel) == [0, 2]
    assert ((model.eval()(inputs).mean > 0) == (targets > 0)).double().mean() > 0.8


def make_classifier(seed):
    torch.manual_seed(0)
    inputs, targets = map(torch.tensor, make_data(150, seed=seed, noise=0.3))
    model, labels = VariationalModel(inputs[:10], BernoulliLikelihood()), (targets > 0).double()
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, num_data=150)
    return model, inputs, labels, {"closure": lambda: -elbo(model(inputs), labels), "n_rows": 150}


def test_labelled_rows_give_a_variational_classifier_the_classifiers_search():
    supports = []
    for seed in range(3):
        model, inputs, labels, options = make_classifier(seed)
        assert_valid_path(FSEG(model, labelled=(inputs, labels), **options).run(), 1e-2)
        assert ((model.eval()(inputs).mean > 0) == labels).double().mean() > 0.8
        supports.append(model.covar_module.base_kernel.support)
    rates = torch.stack(supports).double().mean(dim=0)
    assert rates[[0, 2]].tolist() == [1, 1] and rates[[1, 3, 4]].mean() < 0.25


def test_labelled_rows_that_cannot_serve_are_refused():
    model, inputs, labels, options = make_classifier(0)
    for bad, message in [
        ((inputs[:, :3], labels), "kernel's 5 columns"),
        ((inputs, labels[1:]), "mismatched lengths"),
    ]:
        with pytest.raises(ValueError, match=message):
            FSEG(model, labelled=bad, **options)
    with pytest.raises(ValueError, match="labelled goes with a closure and the default search"):
        FSEG(model, labelled=(inputs, labels), criterion="bic", **options)


def test_botorch_with_its_transforms_through_one_acquisition():
    torch.manual_seed(0)
    inputs, outcome = 100 + 10 * X, 50 + 20 * Y[:, None]
    kernel = SparseProjectionKernel(5, 1)
    model = SingleTaskGP(
        inputs,
        outcome,
        covar_module=ScaleKernel(kernel),
        input_transform=Normalize(5),
        outcome_transform=Standardize(1),
    )
    assert_valid_path(FSEG(model.eval()).run(), 1e-2)
    assert selected(kernel) == [0, 2]
    assert (model.posterior(inputs).mean - outcome).std() < 3
    bounds = torch.stack([inputs.amin(dim=0), inputs.amax(dim=0)])
    acquisition = LogExpectedImprovement(model, best_f=outcome.median())
    proposal, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
    x = (proposal[0] - 100) / 10
    assert np.sin((x[0] - 0.7 * x[2]).item()) > 0.8


def test_a_fitted_model_copies_after_predicting_with_gradients():
    model = MODELS["priors"](SparseProjectionKernel(5, 1, S_prior=NormalPrior(0, 2)))
    FSEG(model).run()
    query = X[:1].clone().requires_grad_()
    prediction = model.eval()(query)
    prediction.mean.sum().backward()
    assert prediction.variance.shape == (1,)
    assert query.grad[0].nonzero()[:, 0].tolist() == [0, 2]
    restored = MODELS["priors"](SparseProjectionKernel(5, 1, S_prior=NormalPrior(0, 2))).eval()
    restored.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), restored):
        torch.testing.assert_close(twin(X[:1]).mean, prediction.mean)
