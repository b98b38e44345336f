"""Tensors must be made on the data's device. Without a GPU, a default device of "meta" exposes strays."""

import contextlib
import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel

from sparsegp import FSEG, SparseProjectionRegressor
from tests.search.test_refinement import draw_detail
from tests.support import assert_valid_path, make_data, make_model, selected

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
pytestmark = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=cuda)])


def strays_exposed(device):
    return torch.device("meta") if device == "cpu" else contextlib.nullcontext()


@pytest.mark.filterwarnings("ignore:FSEG ran out")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("base", "options"),
    [("matern32", {}), ("rq", {"n_blocks": 2}), ("rbf", {"epsilon": 0.1, "xi": 0.01, "max_steps": 30})],
)
def test_fseg(device, dtype, base, options):
    model = make_model(
        *(torch.tensor(values).to(device, dtype) for values in make_data(seed=1)), rank=1, base=base
    )
    with strays_exposed(device):
        path = FSEG(model, **options).run()
    assert_valid_path(path, 1e-2)
    assert {0, 2} <= set(selected(model.covar_module.base_kernel))
    assert (path.best.S.device.type, path.best.S.dtype) == (device, dtype)


@pytest.mark.parametrize(
    ("options", "p", "frequency"),
    [
        ({}, 3, 9),
        ({"predictor": "neighbours"}, 80, 1),
        ({"n_blocks": 3, "predictor": "patchwork", "rank": 2}, 5, 1),
        ({"criterion": "bic", "rank": 1, "kernel": RQKernel()}, 3, 1),
    ],
    ids=["pursuit", "wide", "blocks", "bic"],
)
def test_the_estimator(device, options, p, frequency, tmp_path):
    X, y = make_data(150, p, seed=1)
    y = y if frequency == 1 else y - np.sin(X[:, 0] - 0.7 * X[:, 2]) + np.sin(frequency * (X[:, 0] - X[:, 2]))
    with strays_exposed(device):
        gp = SparseProjectionRegressor(device=device, **options).fit(X.astype("f4"), y)
        mean, _ = gp.predict(X, return_std=True)
        assert gp.importance()["importance"].nlargest(2).index.sort_values().tolist() == ["x0", "x2"]
        assert gp.path_.best.S.device.type == device
        gp.save(tmp_path / "model.sgp")
        loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    assert np.std(mean - y) < 0.2
    np.testing.assert_allclose(loaded.predict(X), mean, atol=1e-5)


def test_several_outputs(device):
    X, y = make_data(100, seed=1)
    F = y[:, None] * np.arange(1, 6)
    with strays_exposed(device):
        gp = SparseProjectionRegressor(device=device)
        mean = gp.fit(X, F + 0.2 * np.random.default_rng(0).normal(size=F.shape)).predict(X)
        assert gp.sample_y(X[:2], 3).shape == (2, 5, 3)
    assert gp.get_support(indices=True).tolist() == [0, 2] and np.std((mean - F) / F.std(axis=0)) < 0.3


def test_a_large_table(device):
    X, y = draw_detail(1700)
    with strays_exposed(device):
        gp = SparseProjectionRegressor(device=device, adjust=[4], predictor="neighbours").fit(
            X[:1200], y[:1200]
        )
        mean, std = pickle.loads(pickle.dumps(gp)).predict(X[1200:], return_std=True)
    assert gp.get_support(indices=True).tolist() == [0, 1, 2, 4]
    assert np.mean(((mean - y[1200:]) / std) ** 2) == pytest.approx(1, abs=0.3)
