import copy
import pickle
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.priors import NormalPrior
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from sparsegp import SparseProjectionKernel
from tests.support import BASES, SOFTPLUS_OF_ZERO, correlation, make_data, make_model


class TestGPyTorchContract(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        # The contract compares a kernel with active_dims to one without, on just those columns.
        self.num_dims = (
            len(kwargs["active_dims"]) if "active_dims" in kwargs else getattr(self, "num_dims", 2)
        )
        return SparseProjectionKernel(self.num_dims, 2, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return SparseProjectionKernel(num_dims, 2, RBFKernel(ard_num_dims=2), **kwargs)


def points(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_kernel(num_dims=4, rank=2, base="matern32", **options):
    kernel = SparseProjectionKernel(num_dims, rank, BASES[base](), **options).double()
    kernel.S.data = points(*kernel.S.shape, seed=9)
    return kernel


def expected(kernel, base, x1, x2, S=None):
    S = (kernel.S if S is None else S).detach().numpy() / SOFTPLUS_OF_ZERO
    return correlation(base, x1.numpy() @ S.T, x2.numpy() @ S.T)


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("n_queries", [1, 2, 6])
def test_values_and_shapes_match_numpy(base, n_queries):
    kernel, x1, x2 = random_kernel(base=base), points(n_queries, 4), points(6, 4, seed=1)
    full = expected(kernel, base, x1, x2)
    torch.testing.assert_close(kernel(x1, x2).to_dense(), torch.tensor(full), atol=1e-12, rtol=1e-7)
    diagonal = kernel(x1, x2[:n_queries], diag=True).detach()
    torch.testing.assert_close(diagonal, torch.tensor(np.diag(full)), atol=1e-12, rtol=1e-7)


@pytest.mark.parametrize("base", BASES)
def test_gradient_is_right_with_repeated_rows(base):
    kernel, x = random_kernel(base=base), points(4, 4).repeat(2, 1)
    weights = points(8, 8, seed=2)
    (kernel(x).to_dense() * weights).sum().backward()
    for index in np.ndindex(2, 4):
        step = torch.zeros(2, 4, dtype=torch.float64)
        step[index] = 1e-6
        change = expected(kernel, base, x, x, kernel.S + step) - expected(kernel, base, x, x, kernel.S - step)
        assert kernel.S.grad[index].item() == pytest.approx((change * weights.numpy()).sum() / 2e-6, abs=1e-6)


@pytest.mark.parametrize("base", BASES)
def test_zero_projection_has_unit_values_and_zero_gradient(base):
    kernel = random_kernel(base=base)
    kernel.S.data.zero_()
    values = kernel(points(5, 4)).to_dense()
    (values.sum() + kernel(points(5, 4), diag=True).sum()).backward()
    assert (values == 1).all()
    assert (kernel.S.grad == 0).all()


def test_float32_far_from_the_origin_keeps_its_digits():
    x = (500 + points(60, 4).sigmoid()).float()
    kernel = random_kernel(base="exponential")
    reference = expected(kernel, "exponential", x.double(), x.double())
    values = kernel.float()(x).to_dense().detach()
    assert (values.diagonal() == 1).all()
    np.testing.assert_allclose(values, reference, atol=2e-6)


def test_any_other_stationary_kernel_sees_the_projected_points():
    base, x = PeriodicKernel().double(), points(5, 4)
    kernel = SparseProjectionKernel(4, 2, base).double()
    torch.testing.assert_close(kernel(x).to_dense(), base(x @ kernel.S.T).to_dense())
    torch.testing.assert_close(kernel(x, diag=True), base(x @ kernel.S.T, diag=True))


def test_sums_and_products_with_active_dims():
    kernel, other, x = (
        random_kernel(2, 1, active_dims=[3, 1]),
        RBFKernel(active_dims=[0]).double(),
        points(5, 4),
    )
    own = torch.tensor(expected(kernel, "matern32", x[:, [3, 1]], x[:, [3, 1]]))
    torch.testing.assert_close((kernel + other)(x).to_dense(), own + other(x).to_dense())
    torch.testing.assert_close((kernel * other)(x).to_dense(), own * other(x).to_dense())


def test_indexing_a_batch_indexes_the_mask_but_not_active_dims():
    kernel, x = random_kernel(2, 2, batch_shape=[3], active_dims=[3, 1]), points(3, 4)
    kernel.S.data[1, :, 0] = 0
    kernel.freeze_support()
    one = kernel[1]
    assert one.mask.tolist() == [[False, True]] * 2
    assert one.active_dims.tolist() == kernel.expand_batch(torch.Size([2, 3])).active_dims.tolist() == [3, 1]
    reference = expected(one, "matern32", x[:, [3, 1]], x[:, [3, 1]])
    np.testing.assert_allclose(one(x).to_dense().detach(), reference)
    np.testing.assert_allclose(kernel(x)[1].to_dense().detach(), reference)
    assert kernel(x, diag=True).shape == (3, 3)


def train_with_adam(model, steps):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.AdamW(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()


def test_trains_under_adam_as_constructed():
    model = make_model(*make_data(), rank=1)
    train_with_adam(model, 80)
    row = model.covar_module.base_kernel.S.detach()[0].numpy()
    assert abs(row @ [1, 0, -0.7, 0, 0]) / np.linalg.norm(row) / np.hypot(1, 0.7) > 0.99


def test_a_frozen_support_stays_under_adam():
    model = make_model(*make_data(), rank=1)
    kernel = model.covar_module.base_kernel
    kernel.S.data[0] = torch.tensor([0.3, 0, -0.1, 0, 0])
    kernel.freeze_support()
    train_with_adam(model, 5)
    assert kernel.support.tolist() == [True, False, True, False, False]
    assert (kernel.S[0, [1, 3, 4]] == 0).all() and kernel.S[0, 0] != 0.3
    kernel.unfreeze_support()
    train_with_adam(model, 1)
    assert kernel.support.all()


def test_copies_after_predicting_with_gradients_and_a_prior():
    kernel = ScaleKernel(random_kernel(S_prior=NormalPrior(0, 1))).double()
    x = points(4, 4).requires_grad_()
    kernel(x).to_dense().sum().backward()
    restored = ScaleKernel(SparseProjectionKernel(4, 2, S_prior=NormalPrior(0, 1))).double()
    restored.load_state_dict(kernel.state_dict())
    for twin in (copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel)), restored):
        torch.testing.assert_close(twin(x).to_dense(), kernel(x).to_dense())
        [(_, module, _, closure, _)] = twin.named_priors()
        assert closure(module) is twin.base_kernel.S


def test_construction_leaves_the_global_seed_alone():
    before = torch.get_rng_state()
    SparseProjectionKernel(5, 2)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SparseProjectionKernel(2, 3), "rank=3 is above"),
        (lambda: SparseProjectionKernel(2, 0), "rank must be"),
        (lambda: SparseProjectionKernel(3, 1, LinearKernel()), "stationary"),
        (lambda: SparseProjectionKernel(3, 2, MaternKernel(ard_num_dims=3)), "ard_num_dims"),
        (lambda: SparseProjectionKernel(3, 1, active_dims=[0]), "active_dims"),
        (lambda: SparseProjectionKernel(3, 1)(torch.ones(2, 4)).to_dense(), "4 columns"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
