"""What a device is allowed to be, its precision, its batches and its sums."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy.spatial.distance import cdist

from benchmarks.emulated_device import DEVICE, EmulatedDevice
from sparsegp import FSEG, SparseProjectionRegressor
from sparsegp._checks.memory import available_memory
from sparsegp._data.devices import cumulative_sum, fast_dtype, sum_squared_differences, sums_by_index
from sparsegp._data.partition import matrices_per_chunk
from sparsegp._likelihoods.rounding import rounding_steps
from sparsegp._posterior import count_neighbours
from sparsegp._search.table import default_blocks
from tests.support import make_data, make_model

CPU, SINGLE, DOUBLE = torch.device("cpu"), torch.float32, torch.float64
has_new_switches = hasattr(torch.backends, "fp32_precision")
new_switches = pytest.mark.skipif(not has_new_switches, reason="needs PyTorch 2.9")


@pytest.fixture
def switches_reset():
    yield
    torch.set_float32_matmul_precision("highest")
    if has_new_switches:
        for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            owner.fp32_precision = "none"


@new_switches
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("setting", "on_cpu", "on_cuda"),
    [
        ("torch.set_float32_matmul_precision('highest')", SINGLE, SINGLE),
        ("torch.set_float32_matmul_precision('medium')", DOUBLE, DOUBLE),
        ("cuda.allow_tf32 = True", SINGLE, DOUBLE),
        ("cuda.fp32_precision = 'tf32'", SINGLE, DOUBLE),
        ("cuda.allow_tf32 = True; cuda.fp32_precision = 'ieee'", SINGLE, SINGLE),
        ("torch.backends.fp32_precision = 'tf32'", DOUBLE, DOUBLE),
        ("torch.backends.mkldnn.matmul.fp32_precision = 'bf16'", DOUBLE, SINGLE),
    ],
)
def test_coarse_products_are_found_under_any_switch(switches_reset, setting, on_cpu, on_cuda):
    with warnings.catch_warnings(action="ignore"):  # Setting an old switch may warn, but reading must not.
        exec(setting, {"torch": torch, "cuda": torch.backends.cuda.matmul})
    assert (fast_dtype(CPU), fast_dtype(DEVICE)) == (on_cpu, on_cuda)


@pytest.mark.parametrize(
    ("precision", "on_cpu", "on_cuda"),
    [("highest", SINGLE, SINGLE), ("high", SINGLE, DOUBLE), ("medium", DOUBLE, DOUBLE)],
)
def test_a_pytorch_with_only_the_old_switches(monkeypatch, precision, on_cpu, on_cuda):
    cuda = SimpleNamespace(matmul=SimpleNamespace(allow_tf32=precision != "highest"))
    monkeypatch.setattr(torch, "backends", SimpleNamespace(cuda=cuda, mkldnn=None))
    monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: precision)
    assert (fast_dtype(CPU), fast_dtype(DEVICE)) == (on_cpu, on_cuda)


def test_autocast_is_coarse_too():
    with torch.autocast("cpu"):
        assert fast_dtype(CPU) == DOUBLE


@pytest.mark.parametrize(
    ("gigabytes", "expected"), [(0.1, 1), (1, 4), (15.5, 32), (15.9, 32), (24, 64), (500, 256)]
)
def test_batches_follow_the_memory_that_is_free(gigabytes, expected):
    with EmulatedDevice(2**40), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "mem_get_info", lambda _: (int(gigabytes * 2**30), 2**40))
        assert matrices_per_chunk(512, DEVICE) == expected


@pytest.mark.parametrize(
    ("gigabytes", "n_blocks", "neighbours"), [(80, 20, 40_000), (4, 20, 13_377), (0.1, 100, 2115)]
)
def test_blocks_and_the_exact_posterior_grow_with_the_free_memory(gigabytes, n_blocks, neighbours):
    with EmulatedDevice(int(gigabytes * 2**30)):
        assert default_blocks(40_000, DEVICE) == n_blocks
        assert count_neighbours("auto", 40_000, DEVICE) == neighbours


def test_a_full_gpu_is_named_and_the_fitted_model_is_kept(monkeypatch):
    def run_out(*_, **__):
        raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    X, y = make_data(30, 3, seed=1)
    gp = SparseProjectionRegressor(rank=1, kernel="rbf").fit(X, y)
    with monkeypatch.context() as patch:
        patch.setattr(torch.linalg, "cholesky_ex", run_out)
        for call in (lambda: gp.fit(X, y), lambda: gp.predict(X), gp.importance, gp.sobol_indices):
            with pytest.raises(MemoryError, match="the GPU ran out of memory"):
                call()
    assert gp.score(X, y) > 0.5


@pytest.mark.parametrize("length", [1, 2, 7, 33])
def test_the_devices_own_paths_agree_with_the_cpus(length, emulated):
    def results(values, index):
        return cumulative_sum(values), sums_by_index(values, index, 4), rounding_steps(values[:, 0].round())

    values, index = torch.tensor(3 * make_data(length)[0]), torch.arange(length) % 3
    with emulated():
        found = results(values.cuda(), index.cuda())
    for there, here in zip(found, results(values, index), strict=True):
        np.testing.assert_allclose(there, here)


class OnMps(torch.Tensor):
    device = torch.device("mps")


def test_a_table_on_another_device_moves_and_a_model_is_refused():
    X, y = make_data(20, 3)
    with pytest.warns(UserWarning, match="X is on mps.* runs on the CPU"):
        gp = SparseProjectionRegressor(rank=1, kernel="rbf").fit(torch.tensor(X).as_subclass(OnMps), y)
    assert np.isfinite(gp.predict(X)).all()
    with pytest.raises(ValueError, match=r"the model is on meta.*\.cpu\(\)"):
        FSEG(make_model(X, y).to("meta"))


@pytest.fixture
def nccl(monkeypatch):
    """A group of one process, which like NCCL sums only tensors on a GPU. Gives the sizes that it summed."""
    sizes = []

    def all_reduce(tensor):
        if not tensor.is_cuda:
            raise RuntimeError("No backend type associated with device type cpu")
        sizes.append(tensor.numel())

    answers = {"is_initialized": True, "get_backend_config": "cuda:nccl", "get_world_size": 1, "get_rank": 0}
    for name, answer in answers.items():
        monkeypatch.setattr(dist, name, lambda answer=answer: answer)
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    return sizes


def test_nccl_with_data_on_the_cpu_is_named(nccl):
    X, y = make_data(20, 3)
    with pytest.raises(ValueError, match="NCCL needs device='cuda'"):
        SparseProjectionRegressor(distributed=True).fit(X, y)
    with pytest.raises(ValueError, match="NCCL needs"):
        FSEG(make_model(X, y), distributed=True)


def test_a_distributed_fit_sums_only_on_the_device(nccl, emulated):
    X, y = make_data(30, 3, seed=1)
    with emulated():
        FSEG(make_model(torch.tensor(X).cuda(), torch.tensor(y).cuda(), rank=1), distributed=True).step()
        X[3, 1] = np.nan
        gp = SparseProjectionRegressor(distributed=True, device="cuda", rank=1, kernel="rbf").fit(X, y)
    assert nccl and gp.get_support()[0]


def test_free_memory_is_found_for_a_device_without_an_index(emulated):
    with emulated() as gpu:
        assert available_memory(torch.device("cuda")) == gpu.memory


def test_exact_distances_do_not_use_the_devices_cdist(emulated, monkeypatch):
    points = np.random.default_rng(0).normal(size=(2, 7, 3)) + 1e6
    monkeypatch.setattr(torch, "cdist", None)
    with emulated():
        there = torch.tensor(points, device="cuda")
        found = sum_squared_differences(there, there[0, :4]).cpu()
    np.testing.assert_allclose(
        found, [cdist(own, points[0, :4], "sqeuclidean") for own in points], rtol=1e-14
    )
