"""Selection in models that train on minibatches, observe gradients, or pass S x on to something else."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import Matern52KernelGrad, RBFKernel, RBFKernelGrad, RBFKernelGradGrad, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

from benchmarks.own_models import VariationalModel
from benchmarks.own_training import GradientModel, NetworkModel, draw, train_on_minibatches
from sparsegp import FSEG, SparseProjectionKernel, SparseProjectionRegressor
from tests.support import ExactModel, correlation, holds_on, make_data, selected

X, Y = map(torch.tensor, make_data(80, seed=1))
OTHER_Y = torch.sin(X[:, 4]) + Y - torch.sin(X[:, 0] - 0.7 * X[:, 2])


def tensors(data):
    return map(torch.tensor, (data.X, data.y, data.X_test, data.y_test))


def test_adam_on_minibatches_keeps_the_selection_and_beats_a_dense_start(monkeypatch):
    monkeypatch.setattr("benchmarks.own_training.BATCH_ROWS", 100)
    data, errors = draw(0, 1000, 20, 0.3), []
    X, y, X_test, y_test = tensors(data)
    for is_initialised in (False, True):
        torch.manual_seed(0)
        model = VariationalModel(X[:32], GaussianLikelihood())
        kernel = model.covar_module.base_kernel
        if is_initialised:
            assert kernel.initialize_from_data(X[:300], y[:300]) is kernel
        train_on_minibatches(model, X, y)
        errors.append((model.eval()(X_test).mean - y_test).std())
    assert kernel.support.tolist() == data.support.tolist()
    assert errors[1] < 0.7 * errors[0]


def test_s_is_the_estimators_in_the_units_of_x_and_of_the_kernel():
    inputs = (1000 + X * torch.tensor([1, 10, 100, 0.1, 5])).float()
    kernel = SparseProjectionKernel(3, 2, RBFKernel(), active_dims=[4, 2, 0])
    kernel.S.data[:, 1] = 0
    before = torch.get_rng_state()
    S = kernel.freeze_support().initialize_from_data(inputs, Y).S.detach() / kernel.base_kernel.lengthscale
    gp = SparseProjectionRegressor(kernel="rbf", max_rank=2).fit(inputs[:, [4, 2, 0]], Y)
    assert S.dtype == torch.float32 and gp.rank_ == 1 and torch.equal(before, torch.get_rng_state())
    np.testing.assert_allclose(S[:1], gp.projection_, rtol=1e-5)
    assert kernel.mask.tolist() == [[False, True, True]] * 2 and (S[1].abs() <= 0.2 * S[0].abs()).all()


@pytest.mark.parametrize(
    ("batch", "y", "expected"),
    [
        ((), Y > 0, [[0, 2]]),
        ((3,), torch.bucketize(Y, torch.tensor([-0.4, 0.4])), [[0, 2]] * 3),
        ((), torch.stack([Y, OTHER_Y], dim=1), [[0, 2, 4]]),
        ((2,), torch.stack([Y, OTHER_Y]), [[0, 2], [4]]),
        ((2,), torch.stack([Y, OTHER_Y], dim=1), [[0, 2], [4]]),
    ],
    ids=["Booleans", "classes", "shared outputs", "a batch", "a member for each output"],
)
def test_it_takes_classes_outputs_and_batches(batch, y, expected):
    kernel = SparseProjectionKernel(5, 1, batch_shape=torch.Size(batch)).initialize_from_data(X, y)
    assert [own.nonzero()[:, 0].tolist() for own in kernel.support.view(-1, 5)] == expected


def test_it_says_when_nothing_is_selected():
    with pytest.warns(UserWarning, match="frozen at zero"):
        assert not SparseProjectionKernel(5).initialize_from_data(X, torch.ones(80)).support.any()


@pytest.mark.parametrize(
    ("inputs", "y", "message"),
    [
        (X[:, :3], Y, "kernel's 5 columns"),
        (X, Y[:-1], "mismatched lengths"),
        (X.index_fill(1, torch.tensor(3), torch.nan), Y, "NaN or infinity in column 3"),
        (X.repeat(3, 1), torch.arange(240), "pass numbers as floats"),
    ],
)
def test_rows_that_cannot_serve_leave_the_kernel_alone(inputs, y, message):
    kernel = SparseProjectionKernel(5)
    with pytest.raises(ValueError, match=message):
        kernel.initialize_from_data(inputs, y)
    assert torch.equal(kernel.S, SparseProjectionKernel(5).S) and kernel.mask.all()


def test_labelled_numbers_select_for_a_variational_model():
    torch.manual_seed(0)
    model = VariationalModel(X[:10], GaussianLikelihood())
    elbo = VariationalELBO(model.likelihood, model, 80)
    FSEG(model, closure=lambda: -elbo(model(X), Y), n_rows=80, labelled=(X, Y)).run()
    assert selected(model.covar_module.base_kernel) == [0, 2]
    assert (model.eval()(X).mean - Y).std() < 0.15


def test_a_closure_of_minibatches_is_sent_the_right_way():
    model = VariationalModel(X[:10], GaussianLikelihood())
    elbo = VariationalELBO(model.likelihood, model, 80)

    def loss(count):
        rows = torch.randperm(80)[:count]
        return -elbo(model(X[rows]), Y[rows])

    with pytest.raises(ValueError, match=r"minibatches, call the kernel's initialize_from_data"):
        FSEG(model, closure=lambda: loss(20), n_rows=80)
    FSEG(model, closure=lambda: loss(80), n_rows=80)  # The order of the rows does not matter.


@pytest.mark.parametrize(("base", "name"), [(RBFKernelGrad, "rbf"), (Matern52KernelGrad, "matern52")])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_kernel_of_gradients_is_the_derivative_of_that_of_values(base, name, batch):
    kernel = SparseProjectionKernel(3, 2, base(), batch_shape=torch.Size(batch)).double()
    kernel.S.data *= torch.arange(1.0, 1 + kernel.S.numel()).view_as(kernel.S) / 4
    first, second = X[:4, :3], X[4:6, :3]
    found = kernel(first, second).to_dense().detach().view(-1, 16, 8)[-1]
    S = (kernel.S / kernel.base_kernel.lengthscale).detach().view(-1, 2, 3)[-1].numpy()
    # Each row's value, and its central difference along each input.
    steps = 1e-4 * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]
    weights = np.block([[1, np.zeros((1, 6))], [np.zeros((3, 1)), np.eye(3) / 2e-4, -np.eye(3) / 2e-4]])
    moved = [(x.numpy()[:, None] + steps).reshape(-1, 3) @ S.T for x in (first, second)]
    expected = np.kron(np.eye(4), weights) @ correlation(name, *moved) @ np.kron(np.eye(2), weights).T
    np.testing.assert_allclose(found, expected, atol=1e-5)
    whole = kernel(first).to_dense()
    torch.testing.assert_close(kernel(first, diag=True), whole.diagonal(dim1=-2, dim2=-1))


def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="RBFKernelGradGrad gives other outputs"):
        SparseProjectionKernel(3, 2, RBFKernelGradGrad())


def draw_gradients(seed, n_rows=10):
    torch.manual_seed(seed)
    x = torch.randn(n_rows, 5, dtype=torch.float64, requires_grad=True)
    f = torch.sin(x[:, 0] - x[:, 3]) + x[:, 4] ** 2 / 2
    targets = torch.column_stack([f, torch.autograd.grad(f.sum(), x)[0]]).detach()
    return x.detach(), targets + 0.05 * torch.randn_like(targets)


def gpytorch_loss(model):
    per_target = ExactMarginalLogLikelihood(model.likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )
    return -model.train_targets.numel() * (per_target.item() + np.log(2 * np.pi) / 2)


@holds_on(2, of=3)
def test_fseg_selects_from_ten_rows_with_gradients(seed):
    model = GradientModel(*draw_gradients(seed), kernel := SparseProjectionKernel(5, 2, RBFKernelGrad()))
    assert FSEG(model).run().best.loss == pytest.approx(gpytorch_loss(model), abs=1e-4)
    assert selected(kernel) == [0, 3, 4]


def test_precise_gradients_of_many_inputs_are_fitted_to_convergence():
    torch.manual_seed(0)
    x, weights = torch.randn(12, 25, dtype=torch.float64), torch.randn(25, dtype=torch.float64) ** 3 / 15
    targets = torch.column_stack([(x + x.square() / 10) @ weights, weights * (1 + x / 5)])
    model = GradientModel(x, targets, SparseProjectionKernel(25, 2, RBFKernelGrad()))
    loss, scaled = FSEG(model).run().best.loss, model.covar_module
    for _ in range(2):  # Along this ridge the slopes keep their variance, and L is nearly flat.
        scaled.base_kernel.S.data /= 1.5
        scaled.outputscale = scaled.outputscale * 1.5**2
        assert gpytorch_loss(model) > loss - 0.5


@pytest.mark.filterwarnings("ignore:FSEG ran out")
@pytest.mark.parametrize("noise_rank", [0, 1], ids=["independent noise", "correlated noise"])
def test_a_path_with_gradients_has_the_models_own_loss(noise_rank):
    model = GradientModel(*draw_gradients(0, 6), kernel := SparseProjectionKernel(5, 1, Matern52KernelGrad()))
    model.likelihood = MultitaskGaussianLikelihood(6, rank=noise_rank).double()
    assert FSEG(model, criterion="bic", max_steps=3).run().best.loss == pytest.approx(gpytorch_loss(model))
    assert kernel.support.any()


@holds_on(2, of=3)
def test_fseg_selects_the_inputs_of_a_network(seed):
    torch.manual_seed(seed)
    X, y, X_test, y_test = tensors(data := draw(seed, 100, 6, 0.1))
    FSEG(model := NetworkModel(X, y)).run()
    assert model.gate.support.tolist() == data.support.tolist()
    assert (model.eval()(X_test).mean - y_test).std() < 0.25


def test_fseg_fits_a_subclass_with_its_own_forward():
    class Cauchy(SparseProjectionKernel):
        def forward(self, x1, x2, diag=False, **params):
            return 1 / (1 + self.covar_dist(self.project(x1), self.project(x2), diag=diag, square_dist=True))

    FSEG(ExactModel(X, Y, ScaleKernel(kernel := Cauchy(5, 1)))).run()
    assert selected(kernel) == [0, 2]
