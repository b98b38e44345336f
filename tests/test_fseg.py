import copy
import io
import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from sparsegp import FSEG
from sparsegp._optim.stagewise import Stagewise
from tests.support import (
    BASES,
    SOFTPLUS_OF_ZERO,
    ExactModel,
    assert_valid_path,
    correlation,
    likelihood,
    make_data,
    make_model,
    selected,
)


def kernel_of(model):
    return model.covar_module.base_kernel


@pytest.mark.parametrize("base", BASES)
def test_defaults_find_the_variables(base):
    model = make_model(*make_data(100, seed=1), rank=1, base=base)
    path = FSEG(model).run()
    assert_valid_path(path, 1e-2)
    assert selected(kernel_of(model)) == [0, 2]
    assert torch.equal(kernel_of(model).S, path.best.S)
    assert path.best_index == len(path) - 1
    assert {"start", "forward", "gradient"} <= {point.kind for point in path}


@pytest.mark.filterwarnings("ignore:FSEG ran out")
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 99),
    base=st.sampled_from(list(BASES)),
    r=st.sampled_from([1.0, 0.7, 0.2]),
    epsilon=st.sampled_from([None, None, 0.05]),
    exhaustive=st.booleans(),
    noise=st.sampled_from([0.0, 0.2, 5.0]),
)
def test_theorem_1_holds_on_every_path(seed, base, r, epsilon, exhaustive, noise):
    model = make_model(*make_data(30, 3, seed, noise), base=base)
    path = FSEG(model, r=r, epsilon=epsilon, exhaustive=exhaustive, xi=1e-3, max_steps=25).run()
    assert_valid_path(path, 1e-3, r)


def test_every_point_reports_its_criteria_and_drives_the_predictions():
    X, y = make_data(50)
    model = make_model(X, y)
    path = FSEG(model, criterion="bic").run()
    model.eval()
    for index, point in enumerate(path):
        Z = X @ point.S.numpy().T / SOFTPLUS_OF_ZERO
        noise, mean, signal = (value.item() for value in point.parameters.values())
        assert point.loss == pytest.approx(likelihood("matern32", Z, y, signal, noise, mean), abs=1e-6)
        assert point.bic == pytest.approx(2 * point.loss + (np.count_nonzero(point.S) + 3) * math.log(50))
        assert point.mbic == pytest.approx(
            2 * point.loss + 2 * point.S.any(dim=0).sum().item() * math.log(50)
        )
        path.load(index)
        K = signal * correlation("matern32", Z, Z)
        expected = mean + K[:5] @ np.linalg.solve(K + noise * np.eye(50), y - mean)
        np.testing.assert_allclose(model(torch.tensor(X[:5])).mean.detach(), expected, atol=1e-6)
        assert not model.training
    frame = path.to_frame(list("abcde"))
    assert frame["S[0, a]"].tolist() == [point.S[0, 0].item() for point in path]
    assert frame["bic"].idxmin() == path.best_index


def test_stepping_by_hand_gives_the_same_path_and_fresh_predictions():
    X, y = make_data(50)
    whole, model = FSEG(make_model(X, y)).run(), make_model(X, y).eval()
    optimiser, query = FSEG(model), torch.tensor(X[:3])
    assert isinstance(optimiser, torch.optim.Optimizer)
    before = model(query).mean
    assert optimiser.step() == whole[1].loss
    assert not torch.allclose(model(query).mean, before)
    while not optimiser.converged:
        optimiser.step()
    assert [point.loss for point in optimiser.path] == [point.loss for point in whole]


@pytest.mark.parametrize("base", ["matern32", "rq"])
def test_state_dict_and_deepcopy_resume_to_the_same_path(base):
    data = make_data(40)
    first = FSEG(make_model(*data, base=base))
    for _ in range(3):
        first.step()
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    second, third = FSEG(make_model(*data, base=base)), copy.deepcopy(first)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert first.run().to_frame().equals(second.run().to_frame())
    assert first.path.to_frame().equals(third.run().to_frame())
    with pytest.raises(ValueError, match="another number of parameters"):
        FSEG(make_model(*data, rank=1)).load_state_dict(first.state_dict())


def test_ctrl_c_leaves_the_best_point_so_far(monkeypatch):
    model, step = make_model(*make_data()), Stagewise.step

    def interrupted(search):
        if len(search.steps) == 5:
            kernel_of(model).S.data.fill_(9)  # As in the middle of a trial.
            raise KeyboardInterrupt
        return step(search)

    monkeypatch.setattr(Stagewise, "step", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        path = FSEG(model).run()
    assert len(path) == 5
    assert torch.equal(kernel_of(model).S, path.best.S)


def test_running_out_of_steps_warns():
    with pytest.warns(ConvergenceWarning, match="max_steps=2"):
        assert len(FSEG(make_model(*make_data()), max_steps=2).run()) == 3


def test_constraints_fixed_parameters_and_a_frozen_support_are_kept():
    bounded = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=Interval(0.2, 0.3))
    model = make_model(*make_data(), rank=1, likelihood=bounded)
    model.mean_module.raw_constant.requires_grad_(False)
    kernel_of(model).S.data[0, 2] = 0
    kernel_of(model).freeze_support()
    for point in FSEG(model).run():
        assert 0.2 <= point.parameters["likelihood.noise_covar.noise"] <= 0.3 + 1e-6
        assert point.S[0, 2] == 0
    assert model.mean_module.constant == 0
    assert 0 in selected(kernel_of(model))


def test_blocks_find_the_variables():
    model = make_model(*make_data(400, seed=1), rank=1)
    assert_valid_path(FSEG(model, n_blocks=8).run(), 1e-2)
    assert selected(kernel_of(model)) == [0, 2]


HARD = {
    "float32 near 500": lambda X, y: ((500.5 + X / 8).astype("f4"), y.astype("f4")),
    "repeated rows": lambda X, y: (np.r_[X, X, X + 1e-9], np.r_[y, y, y]),
    "noiseless": lambda X, y: (X, np.sin(X[:, 0] - 0.7 * X[:, 2])),
    "scales": lambda X, y: (X * [5000, 1, 0.001, 1, 1], y),
    "constant column": lambda X, y: (X * [1, 0, 1, 1, 1] + 3, y),
    "large y": lambda X, y: (X, 1000 + 50 * y),
}


@pytest.mark.parametrize("base", ["matern52", "rq"])
@pytest.mark.parametrize("case", HARD)
def test_hard_data_still_gives_the_variables(case, base):
    X, y = HARD[case](*make_data(60, seed=1))
    model = make_model(X, y, rank=1, base=base)
    assert_valid_path(FSEG(model).run(), 1e-2)
    assert {0, 2} <= set(selected(kernel_of(model)))
    errors = model.eval()(torch.tensor(X[:20])).mean.detach().numpy() - y[:20]
    assert errors.std() < 0.3 * y.std()


def test_a_constant_response_selects_nothing():
    model = make_model(make_data()[0], np.full(80, 2.0))
    FSEG(model).run()
    assert selected(kernel_of(model)) == []


def with_nan():
    X, y = make_data()
    X[3, 4] = np.nan
    return make_model(X, y)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (
            lambda: ExactModel(*map(torch.tensor, make_data()), ScaleKernel(RBFKernel())),
            {},
            "no SparseProjectionKernel",
        ),
        (with_nan, {}, "NaN or infinity in column 4"),
        (lambda: make_model(make_data()[0], np.full(80, np.inf)), {}, "targets hold NaN or infinity"),
        (lambda: make_model(make_data()[0], np.zeros(70)), {}, "mismatched lengths"),
        (lambda: make_model(*make_data(2)), {}, "too few rows"),
        (lambda: make_model(*make_data()), {"r": 1.5}, r"r must be in \(0, 1\]"),
        (lambda: make_model(*make_data()), {"criterion": "aic"}, "criterion must be one of"),
        (lambda: make_model(*make_data()), {"epsilon": 0}, "epsilon must be"),
        (lambda: make_model(*make_data()), {"n_blocks": 50}, "too many"),
    ],
)
def test_bad_input_is_named(make, options, message):
    with pytest.raises(ValueError, match=message):
        FSEG(make(), **options)


def test_an_exact_fit_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match="n_blocks"):
        FSEG(make_model(*make_data(500_000, 3)))
