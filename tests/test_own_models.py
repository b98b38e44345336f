"""FSEG fits the model that it was given, and selects in it as the estimator would."""

import copy
import io
import math
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

from sparsegp import FSEG, SparseProjectionKernel
from tests.support import BASES, ExactModel, assert_valid_path, make_data, make_model, selected

X, Y = map(torch.tensor, make_data(60, seed=1))
OTHER_Y = torch.sin(X[:, 4]) + Y - torch.sin(X[:, 0] - 0.7 * X[:, 2])


def kernel_of(model):
    return model.covar_module.base_kernel


def gpytorch_loss(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    per_row = mll(model(*model.train_inputs), model.train_targets).item()
    return -len(model.train_targets) * (per_row + math.log(2 * math.pi) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_selects_nothing_where_the_bic_does(seed):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((60, 40)), rng.standard_normal(60)
    model, by_bic = make_model(*data), make_model(*data)
    assert_valid_path(FSEG(model).run(), 1e-2)
    FSEG(by_bic, criterion="bic").run()
    assert selected(kernel_of(model)) == [] != selected(kernel_of(by_bic))


def test_the_search_ends_the_papers_path_and_leaves_spare_rows_zero():
    model = make_model(X, Y, rank=3)
    path, whole = FSEG(model).run(), FSEG(make_model(X, Y, rank=3), criterion="bic").run()
    assert_valid_path(path, 1e-2)
    assert [point.loss for point in path[:-1]] == [point.loss for point in whole[: len(path) - 1]]
    assert (path.best_index, path.best.kind) == (len(path) - 1, "refit")
    assert whole.best.bic == min(point.bic for point in whole)
    assert torch.equal(kernel_of(model).S, path.best.S)
    assert path.best.S.nonzero().tolist() == [[0, 0], [0, 2]]
    assert path.best.loss == pytest.approx(gpytorch_loss(model), abs=1e-6)


class Penalised(ExactModel):
    class Term(gpytorch.mlls.AddedLossTerm):
        def __init__(self, kernel):
            self.kernel = kernel

        def loss(self, *_):
            return -300 * self.kernel.S[:, 2].square().sum()

    def forward(self, x):
        self.register_added_loss_term("penalty")
        self.update_added_loss_term("penalty", self.Term(kernel_of(self)))
        return super().forward(x)


class SlopedMean(ExactModel):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x) * x[:, 1], self.covar_module(x))


class MeanFromS(ExactModel):
    def forward(self, x):
        return MultivariateNormal(
            self.mean_module(x) + kernel_of(self).project(x)[:, 0], self.covar_module(x)
        )


class DoubledLikelihood(ExactModel):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        noise = self.likelihood.noise_covar.forward
        self.likelihood.noise_covar.forward = lambda *args, **kwargs: 2 * noise(*args, **kwargs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [Penalised, SlopedMean, MeanFromS, DoubledLikelihood])
def test_a_model_that_only_looks_standard_gets_its_own_loss(kind, dtype):
    model = kind(X.to(dtype), (Y + 2 * X[:, 1]).to(dtype), ScaleKernel(SparseProjectionKernel(5, 1)))
    assert FSEG(model).run().best.loss == pytest.approx(gpytorch_loss(model), abs=0.02)


CHANGES = {
    "new targets": lambda model: model.set_train_data(X, OTHER_Y),
    "targets changed in place": lambda model: model.train_targets.copy_(OTHER_Y),
    "fewer rows": lambda model: model.set_train_data(X[10:], OTHER_Y[10:], strict=False),
    "inputs changed in place": lambda model: model.train_inputs[0].copy_(X.flip(1)),
}


@pytest.mark.parametrize("steps_before", [0, 2, 1000])
@pytest.mark.parametrize("change", CHANGES)
def test_new_data_starts_a_new_path(change, steps_before):
    model = make_model(X.clone(), Y.clone(), rank=1)
    optimiser = FSEG(model)
    for _ in range(steps_before):
        if not optimiser.converged:
            optimiser.step()
    CHANGES[change](model)
    path = optimiser.run()
    assert selected(kernel_of(model)) == ([2, 4] if change.startswith("inputs") else [4])
    assert path.best.loss == pytest.approx(gpytorch_loss(model), abs=1e-6)


def test_a_parameter_frozen_after_the_optimiser_was_made_stays():
    model = make_model(X, Y, rank=1)
    optimiser = FSEG(model)
    model.likelihood.noise = 0.2
    model.likelihood.requires_grad_(False)
    assert optimiser.run().best.loss == pytest.approx(gpytorch_loss(model), abs=1e-6)
    assert model.likelihood.noise.item() == pytest.approx(0.2)


def test_a_closure_follows_its_data():
    model, targets = make_model(X, Y, rank=1), Y.clone()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = FSEG(model, closure=lambda: -mll(model(X), targets), n_rows=60)
    optimiser.step()
    targets.copy_(OTHER_Y)
    optimiser.run()
    assert selected(kernel_of(model)) == [4]


class Layered(ExactModel):
    def forward(self, x):
        return super().forward(self.layers(x + 5))


def layered():
    model = Layered(X, Y, ScaleKernel(SparseProjectionKernel(5, 1)))
    model.layers = torch.nn.Sequential(torch.nn.BatchNorm1d(5, affine=False), torch.nn.Dropout()).double()
    return model


@pytest.mark.parametrize("training", [True, False])
def test_layers_in_eval_mode_stay_so(training):
    model = layered().train(training)
    model.layers.eval()
    modes = [module.training for module in model.modules()]
    path = FSEG(model).run()
    path.load(-1)
    assert [module.training for module in model.modules()] == modes
    assert not model.layers[0].running_mean.any()
    assert selected(kernel_of(model)) == [0, 2]


def test_a_random_loss_is_named():
    with pytest.warns(UserWarning, match="loss is random"):
        FSEG(layered())


@pytest.mark.parametrize("seed", range(2))
def test_each_output_of_a_botorch_model_is_fitted(seed):
    torch.manual_seed(seed)
    inputs, batch = torch.rand(240, 6, dtype=torch.float64), torch.Size([2])
    f = torch.stack([torch.cos(5 * inputs[:, 1]), torch.sin(4 * inputs[:, 2]) - 2 * inputs[:, 5]], dim=1)
    kernel = SparseProjectionKernel(6, 2, batch_shape=batch)
    model = SingleTaskGP(
        inputs[:40], f[:40] + 0.04 * torch.randn(40, 2), covar_module=ScaleKernel(kernel, batch_shape=batch)
    )
    assert_valid_path(FSEG(model).run(), 1e-2)
    assert (selected(kernel[0]), selected(kernel[1])) == ([1], [2, 5])
    assert (model.posterior(inputs[40:]).mean - f[40:]).square().mean(dim=0).sqrt().max() < 0.07


def frozen_noise():
    likelihood = GaussianLikelihood(noise_constraint=Interval(1e-8, 1.0))
    likelihood.noise = 1e-6
    return likelihood.requires_grad_(False)


TINY_NOISES = {
    "fixed": lambda: FixedNoiseGaussianLikelihood(torch.full_like(Y, 1e-6)),
    "frozen": frozen_noise,
    "bounded": lambda: GaussianLikelihood(noise_constraint=Interval(1e-7, 1e-5)),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("noise", TINY_NOISES)
def test_tiny_noise_keeps_no_false_input(noise):
    model = make_model(X, torch.sin(X[:, 0] - 0.7 * X[:, 2]), likelihood=TINY_NOISES[noise]())
    FSEG(model).run()
    assert selected(kernel_of(model)) == [0, 2]
    model = make_model(X, Y, likelihood=TINY_NOISES[noise]())
    with pytest.warns(UserWarning, match=r"noise of sd about 0\.(0[89]|1[0-2]?) "):
        path = FSEG(model).run()
    assert selected(kernel_of(model)) == [0, 2]
    assert_valid_path(path, 1e-2)


@pytest.mark.parametrize("base", ["matern32", "matern52", "rbf", "rq"])
@pytest.mark.parametrize("offset", [0.0, 0.3], ids=["at a training row", "between rows"])
def test_the_posterior_mean_has_a_hessian(base, offset):
    model = make_model(X, Y, base=base).eval()
    point, step = X[0] + offset, 1e-6 * torch.eye(5, dtype=torch.float64)

    def mean(x):
        return model(x[None]).mean.sum()

    def gradient(x):
        return torch.autograd.functional.jacobian(mean, x)

    differences = torch.stack([(gradient(point + h) - gradient(point - h)) / 2e-6 for h in step])
    torch.testing.assert_close(
        torch.autograd.functional.hessian(mean, point), differences, atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("base", BASES)
def test_the_kernel_has_second_derivatives_in_the_inputs_and_in_s(base):
    kernel = SparseProjectionKernel(5, 2, BASES[base]()).double()

    def covariance(x, S):
        return torch.func.functional_call(_Forward(kernel), {"kernel.S": S}, (x, X[4:7]))

    assert torch.autograd.gradgradcheck(covariance, (X[:4].clone().requires_grad_(), kernel.S))


class _Forward(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x1, x2):
        return self.kernel.forward(x1, x2)


def test_a_mask_from_a_state_dict_is_named_until_the_user_decides(recwarn):
    source, model = make_model(X, Y, rank=1), make_model(X, OTHER_Y, rank=1)
    kernel_of(source).S.data[0, 4] = 0
    kernel_of(source).freeze_support()
    model.load_state_dict(source.state_dict())
    with pytest.warns(UserWarning, match="frozen support.*1 entries.*unfreeze_support"):
        optimiser = FSEG(model)
    kernel_of(model).unfreeze_support()
    optimiser.run()
    FSEG(source)
    assert selected(kernel_of(model)) == [4]
    assert not recwarn.list


def test_a_state_from_other_data_is_refused_and_changes_nothing():
    optimiser, model = FSEG(make_model(X, Y)), make_model(X, OTHER_Y)
    optimiser.step()
    optimiser.step()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="saved for other data"):
        FSEG(model).load_state_dict(optimiser.state_dict())
    torch.testing.assert_close(model.state_dict(), before)


def test_a_finished_state_comes_back_with_its_choice():
    first, second, file = (
        FSEG(make_model(X, Y)),
        FSEG(model := make_model(X, Y), criterion="bic"),
        io.BytesIO(),
    )
    path = first.run()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert second.converged and second.path.to_frame().equals(path.to_frame())
    assert torch.equal(kernel_of(model).S, path.best.S)


@pytest.mark.parametrize("criterion", ["auto", "bic"])
def test_a_version_1_state_resumes(criterion):
    optimiser = FSEG(model := make_model(*make_data(40), rank=1), criterion=criterion)
    optimiser.load_state_dict(
        torch.load(Path(__file__).parent / "fixtures/version1_fseg.pt", weights_only=True)
    )
    saved = [6.044321077085913, 0.2588440731348012, -2.370209066737882, -11.647189227425603]
    assert [point.loss for point in optimiser.path] == saved
    path = optimiser.run()
    assert selected(kernel_of(model)) == [0, 2]
    if criterion == "bic":  # Where the release that saved it went on to.
        assert (len(path), path.best.loss) == (13, pytest.approx(-53.48793951))


@pytest.mark.parametrize(("version", "options"), [(2, {"xi": 0.01}), (3, {})])
def test_a_later_state_resumes_with_the_steps_that_it_began_with(version, options):
    optimiser = FSEG(make_model(*make_data(40), rank=1))
    file = Path(__file__).parent / f"fixtures/version{version}_fseg.pt"
    optimiser.load_state_dict(torch.load(file, weights_only=True))
    assert len(optimiser.path) == 4
    found, whole = optimiser.run(), FSEG(make_model(*make_data(40), rank=1), criterion="bic", **options).run()
    assert [point.loss for point in found] == pytest.approx([point.loss for point in whole], abs=0.01)


def test_a_brief_path_records_exact_losses_in_fewer_steps():
    model = make_model(X, Y, rank=2)
    brief, fine = (
        FSEG(own, criterion="bic", xi=xi).run()
        for own, xi in ((model, None), (make_model(X, Y, rank=2), 0.01))
    )
    assert len(brief) < len(fine)
    for index, point in enumerate(brief):
        brief.load(index)
        assert point.loss == pytest.approx(gpytorch_loss(model), abs=1e-7)


def test_a_lengthscale_that_s_cannot_make_up_for_is_named():
    model = make_model(X, Y)
    kernel_of(model).base_kernel.raw_lengthscale.fill_(-800)
    with pytest.raises(ValueError, match=r"lengthscale has under.*lengthscale = 1"):
        FSEG(model)
    kernel_of(model).base_kernel.lengthscale = 1e-6
    with pytest.warns(UserWarning, match="lengthscale is far from 1"):
        FSEG(model)


def test_active_dims_on_the_base_kernel_are_named(recwarn):
    with pytest.raises(ValueError, match="give active_dims to the SparseProjectionKernel"):
        SparseProjectionKernel(5, 2, RBFKernel(active_dims=[0, 3]))
    with pytest.warns(UserWarning, match="rows of S x, not among the inputs"):
        SparseProjectionKernel(5, 2, ScaleKernel(RBFKernel(active_dims=[0])))
    SparseProjectionKernel(5, 2, RBFKernel(active_dims=[0]) + MaternKernel(active_dims=[1]))
    assert not recwarn.list
