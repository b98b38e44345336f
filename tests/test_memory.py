"""The memory that is left to a process, under made-up containers and job settings."""

import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import torch
from gpytorch.kernels import MultitaskKernel, RQKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean

from sparsegp import FSEG, SparseProjectionKernel, SparseProjectionRegressor
from sparsegp._checks import memory
from sparsegp._checks.memory import available_memory, check_exact_fits
from sparsegp._model.profiles import PROFILES, KernelProfile
from sparsegp._posterior import ExactPosterior
from tests.internals import make_process
from tests.support import MultitaskModel, make_data, make_model

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limits are Linux's.")

CPU, GB = torch.device("cpu"), 2**30
FREE, RESIDENT = 40 * GB, GB


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 GB, of which 40 are free. The process is in no container until a test writes its limit."""
    limits = (tmp_path / "version 2", tmp_path / "version 1")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", limits)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB, available=FREE))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=RESIDENT, vms=4 * GB))
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (psutil.RLIM_INFINITY,) * 2)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    return limits


def test_the_refusal_goes_by_free_memory(machine):
    check_exact_fits(2**15, CPU, n_matrices=5)  # 8 GB each.
    with pytest.raises(MemoryError, match=r"32,768 rows needs about 51\.54 GB.* 42\.95 GB free on cpu: less"):
        check_exact_fits(2**15, CPU, n_matrices=6, instead="less")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("limit", "expected"),
    [(4 * GB, 4 * GB - RESIDENT), (60 * GB, FREE), (GB // 2, 0), ("max", FREE), (2**63 - 4096, FREE)],
)
def test_a_containers_limit(machine, version, limit, expected):
    machine[-version].write_text(f"{limit}\n")
    assert available_memory(CPU) == expected


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"MEM_PER_NODE": "4096"}, 4 * GB - RESIDENT),
        ({"MEM_PER_CPU": "2048", "CPUS_ON_NODE": "3"}, 6 * GB - RESIDENT),
        ({"MEM_PER_NODE": "0"}, FREE),
        ({"MEM_PER_NODE": "plenty"}, FREE),
    ],
)
def test_slurms_share(machine, monkeypatch, settings, expected):
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert available_memory(CPU) == expected


@pytest.mark.parametrize(("limit", "expected"), [(2, 2 * GB - RESIDENT), (32, 4 * GB - RESIDENT)])
def test_the_tighter_of_a_job_and_its_container_decides(machine, monkeypatch, limit, expected):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    machine[0].write_text(str(limit * GB))
    assert available_memory(CPU) == expected


def test_a_real_limit_on_the_address_space():
    program = """
import resource, psutil, torch
from sparsegp._checks.memory import available_memory
limit = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(available_memory(torch.device("cpu")))
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) == pytest.approx(2**28, rel=0.05)


def test_cuda_counts_what_torch_has_cached(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2 * GB, 16 * GB))
    held = {"reserved_bytes": {"all": {"current": 7 * GB}}, "allocated_bytes": {"all": {"current": 4 * GB}}}
    monkeypatch.setattr(torch.cuda, "memory_stats_as_nested_dict", lambda _: held)
    assert available_memory(torch.device("cuda", 0)) == 5 * GB


class Started(Exception):
    """The check let the work through."""


def start(*args, **kwargs):
    raise Started


def estimator_fit(groups=None, copies=1, **options):
    X, y = make_data(100, 3)
    SparseProjectionRegressor(**options).fit(X[: 100 // copies].repeat(copies, axis=0), y, groups=groups)


def batch_model(n, members):
    X, y = make_data(n, 3)
    return make_model(X, torch.as_tensor(y).expand(members, n), base="rq")


def multitask_model(n, tasks):
    X, y = map(torch.as_tensor, make_data(n, 3))
    kernel = MultitaskKernel(SparseProjectionKernel(3, 1, RQKernel()), tasks)
    likelihood, mean = MultitaskGaussianLikelihood(tasks), MultitaskMean(ConstantMean(), tasks)
    return MultitaskModel(X, y[:, None].expand(n, tasks), kernel, likelihood, mean)


def exact_prediction(profile):
    Z = torch.zeros(100, 1, dtype=torch.float64)
    ExactPosterior(make_process(profile, log_signal=0.0), Z, Z[:, 0])


@pytest.mark.parametrize(
    ("work", "n_matrices", "what"),
    [
        (estimator_fit, 12, "fit"),
        (lambda: estimator_fit(groups=list(range(50)) * 2), 24, "fit"),
        (lambda: estimator_fit(copies=2), 24, "fit"),
        (lambda: estimator_fit(kernel=RQKernel()), 33, "fit"),
        (lambda: FSEG(make_model(*make_data(100, 3))), 16, "fit"),
        (lambda: FSEG(make_model(*make_data(100, 3), base="rq")), 33, "fit"),
        (lambda: FSEG(batch_model(100, members=3)), 3 * 33, "fit"),
        (lambda: FSEG(multitask_model(50, tasks=2)), 33, "fit"),
        (lambda: exact_prediction(PROFILES["rbf"]), 2, "prediction"),
        (lambda: exact_prediction(KernelProfile(RQKernel())), 3, "prediction"),
    ],
)
def test_work_is_refused_below_its_budget_before_any_factorisation(monkeypatch, work, n_matrices, what):
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", start)
    monkeypatch.setattr(memory, "available_memory", lambda _: 8 * n_matrices * 100**2 - 1)
    with pytest.raises(MemoryError, match=f"an exact {what} .* 100 rows"):
        work()
    monkeypatch.setattr(memory, "available_memory", lambda _: 8 * n_matrices * 100**2)
    with pytest.raises(Started):
        work()


def test_a_built_in_kernel_in_another_model_needs_the_budget_of_autograd(monkeypatch):
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda _: 8 * 32 * 100**2)
    FSEG(make_model(*make_data(100, 3)))
    with pytest.raises(MemoryError):
        FSEG(make_model(*make_data(100, 3), mean=LinearMean(3)))
