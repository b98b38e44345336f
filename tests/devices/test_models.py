"""The kernel, FSEG and the BoTorch model on CUDA or its emulation, beside the CPU."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernelGrad

from sparsegp import FSEG, SparseProjectionKernel, SparseProjectionRegressor
from tests.support import make_data, make_model

X, Y = make_data(40, 3, seed=1)


def data(device, dtype=torch.float64):
    return [torch.tensor(values).to(device, dtype) for values in (X, Y)]


@pytest.mark.filterwarnings("ignore:FSEG ran out")
@pytest.mark.parametrize(
    ("base", "dtype", "options"),
    [
        ("matern32", torch.float32, {"xi": 0.5}),
        ("rq", torch.float64, {"n_blocks": 2, "max_steps": 4}),
        ("rbf", torch.float64, {"epsilon": 0.1, "max_steps": 5, "exhaustive": True}),
    ],
)
def test_fseg_agrees_and_its_state_moves_between_devices(base, dtype, options, on_gpu):
    def optimiser(device):
        return FSEG(make_model(*data(device, dtype), rank=1, base=base), **options)

    here = optimiser("cpu")
    expected = here.run().best.S
    with on_gpu():
        found, resumed = optimiser("cuda").run().best.S, optimiser("cuda")
        resumed.load_state_dict(here.state_dict())
        for S in (found, resumed.path.best.S):
            assert S.is_cuda and S.any()
            np.testing.assert_allclose(S.cpu(), expected, atol=1e-4)


def test_fseg_with_a_closure(on_gpu):
    def loss_after_two_steps(device):
        model = make_model(*(given := data(device)), rank=1)
        fseg = FSEG(
            model, closure=lambda: -model.likelihood(model(given[0])).log_prob(given[1]) / 40, n_rows=40
        )
        return fseg.step(), fseg.step()

    with on_gpu():
        found = loss_after_two_steps("cuda")
    assert found == pytest.approx(loss_after_two_steps("cpu"))


def test_a_float32_model_is_kept_from_tf32(tf32, emulated):
    with emulated() as gpu:
        assert FSEG(make_model(*data("cuda", torch.float32), rank=1), xi=0.5).run().best.S.any()
    assert list(gpu.float32_products) == []


def test_the_kernel(on_gpu):
    def values(device):
        x, kernel = data(device)[0], SparseProjectionKernel(3, 2).to(device, torch.float64)
        matrix = kernel.freeze_support()(x, x[:5]).to_dense()
        matrix.sum().backward()
        found = [matrix, kernel(x, diag=True), kernel.project(x), kernel.S.grad, kernel.support]
        assert {tensor.device.type for tensor in found} == {device}
        return [tensor.detach().cpu() for tensor in found]

    with on_gpu():
        found = values("cuda")
    torch.testing.assert_close(found, values("cpu"))


def test_initialising_from_data_and_a_kernel_of_gradients(on_gpu):
    def values(device):
        (x, y), kernel = data(device), SparseProjectionKernel(3, 1, RBFKernelGrad()).to(device, torch.float64)
        matrix = kernel.initialize_from_data(x, y)(x[:3]).to_dense()
        assert {tensor.device.type for tensor in (matrix, kernel.mask)} == {device}
        return matrix.detach().cpu(), kernel.mask.cpu()

    with on_gpu():
        found = values("cuda")
    torch.testing.assert_close(found, values("cpu"), rtol=1e-3, atol=1e-5)


def test_an_estimator_as_a_botorch_model(on_gpu):
    pytest.importorskip("botorch", minversion="0.18")
    from sparsegp.botorch import EstimatorModel

    def posterior(device):
        model = EstimatorModel(SparseProjectionRegressor(rank=1, device=device).fit(X, Y), X)
        found = model.posterior(model.encode(X[:3])).distribution
        assert found.mean.device.type == model.bounds.device.type == device
        return found.mean.cpu(), found.covariance_matrix.cpu()

    with on_gpu():
        found = posterior("cuda")
    torch.testing.assert_close(found, posterior("cpu"), rtol=1e-3, atol=1e-5)


def test_the_botorch_model(on_gpu):
    botorch = pytest.importorskip("botorch", minversion="0.18")
    from sparsegp.botorch import SparseProjectionGP

    def posterior(device):
        x, y = data(device)
        x = (x[:20] + 4) / 8
        model = SparseProjectionGP(x, y[:20, None])
        botorch.fit_gpytorch_mll(botorch.fit.ExactMarginalLogLikelihood(model.likelihood, model))
        found = model.posterior(x[:4] + 0.01)
        assert found.mean.device.type == device
        return model.selected_inputs, found.mean.detach().cpu(), found.variance.detach().cpu()

    with on_gpu():
        found = posterior("cuda")
    torch.testing.assert_close(found, posterior("cpu"), rtol=1e-3, atol=1e-5)
    with pytest.raises(ValueError, match="the model is on meta"):
        SparseProjectionGP(*data("meta"))
