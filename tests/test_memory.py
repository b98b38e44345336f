"""The memory that is left to a process, under made-up cgroup trees and job settings."""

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


class Machine:
    """64 GB, of which 40 are free. The process is in no cgroup until it joins one."""

    def __init__(self, folder):
        self.proc, self.mount = folder, folder / "control groups"

    def join(self, version, path, root="/"):
        self.version = version
        membership = f"0::{path}" if version == 2 else f"5:cpu:/other\n4:hugetlb,memory:{path}\n0::/"
        system = "cgroup2 cgroup2 rw" if version == 2 else "cgroup cgroup rw,hugetlb,memory"
        mount = str(self.mount).replace(" ", r"\040")
        (self.proc / "cgroup").write_text(f"{membership}\n")
        (self.proc / "mountinfo").write_text(
            f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n36 23 0:33 {root} {mount} rw shared:9 - {system}\n"
        )

    def limit(self, path, limit, used, cache=0, tmpfs=0, **counts):
        """In GB. ``used`` includes the page cache and tmpfs, as the kernel's count does."""
        folder, half, files = self.mount / path, cache * GB // 2, (cache + tmpfs) * GB
        folder.mkdir(parents=True, exist_ok=True)
        if self.version == 2:
            texts = {
                "max": limit * GB if limit else "max",
                "current": used * GB,
                "stat": f"file {files}\nactive_file {half}\ninactive_file {half}",
            }
        else:
            texts = {
                "limit_in_bytes": limit * GB if limit else 2**63 - 4096,
                "usage_in_bytes": used * GB,
                "stat": f"active_file 0\ntotal_cache {files}\ntotal_active_file {half}\n"
                f"total_inactive_file {half}",
            }
        texts["stat"] += "".join(f"\n{name} {count * GB}" for name, count in counts.items())
        for name, text in texts.items():
            (folder / f"memory.{name}").write_text(f"{text}\n")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB, available=FREE))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=RESIDENT, vms=4 * GB))
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (psutil.RLIM_INFINITY,) * 2)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    return Machine(tmp_path)


def test_the_refusal_goes_by_free_memory(machine):
    check_exact_fits(2**15, CPU, n_matrices=5)  # 8 GB each.
    with pytest.raises(MemoryError, match=r"32,768 rows needs about 51\.54 GB.* 42\.95 GB free on cpu: less"):
        check_exact_fits(2**15, CPU, n_matrices=6, instead="less")


@pytest.mark.parametrize("version", [1, 2])
class TestCgroups:
    def test_the_tightest_ancestor_decides(self, machine, version):
        machine.join(version, "/slurm/job/step/task")
        machine.limit("slurm/job/step/task", None, used=1)
        machine.limit("slurm/job/step", 8, used=1)
        machine.limit("slurm/job", 10, used=7)
        machine.limit("slurm/another_job", 1, used=1)
        assert available_memory(CPU) == 3 * GB

    def test_page_cache_is_free_but_tmpfs_is_not(self, machine, version):
        machine.join(version, "/job")
        machine.limit("job", 8, used=8, cache=4, tmpfs=2)
        assert available_memory(CPU) == 4 * GB

    @pytest.mark.parametrize(("path", "root"), [("/", "/"), ("/docker/abc", "/docker/abc")])
    def test_a_container_sees_its_limit_at_the_mount(self, machine, version, path, root):
        machine.join(version, path, root)
        machine.limit("", 4, used=1)
        assert available_memory(CPU) == 3 * GB

    def test_a_mount_of_another_branch_is_ignored(self, machine, version):
        machine.join(version, "/mine", root="/theirs")
        machine.limit("", 4, used=1)
        assert available_memory(CPU) == FREE

    @pytest.mark.parametrize(("limit", "used", "expected"), [(None, 1, FREE), (60, 1, FREE), (2, 3, 0)])
    def test_the_room_is_between_nothing_and_the_machines(self, machine, version, limit, used, expected):
        machine.join(version, "/job")
        machine.limit("job", limit, used)
        assert available_memory(CPU) == expected

    def test_a_limit_counts_without_its_statistics(self, machine, version):
        machine.join(version, "/job")
        machine.limit("job", 4, used=1)
        (machine.mount / "job" / "memory.stat").unlink()
        assert available_memory(CPU) == 3 * GB

    def test_a_limit_counts_without_its_usage(self, machine, version):
        machine.join(version, "/job")
        machine.limit("job", 4, used=1, cache=1)
        (machine.mount / "job" / ("memory.current" if version == 2 else "memory.usage_in_bytes")).unlink()
        assert available_memory(CPU) == 4 * GB


@pytest.mark.parametrize(("own", "inherited", "expected"), [(None, 6, 4), (8, 6, 4), (5, 5, 3)])
def test_version_1_tells_of_a_limit_above_the_container(machine, own, inherited, expected):
    machine.join(1, "/pod/container/task", root="/pod/container")
    machine.limit("", own, used=3, cache=1, hierarchical_memory_limit=inherited)
    machine.limit("task", None, used=1, hierarchical_memory_limit=inherited)
    assert available_memory(CPU) == expected * GB


@pytest.mark.parametrize("level", ["slice", "slice/job"])
@pytest.mark.parametrize(
    ("hard", "high", "expected"), [(None, 4 * GB, 3), (8, 4 * GB, 3), (2, 4 * GB, 1), (8, "max", 7)]
)
def test_version_2_stops_where_it_would_throttle(machine, level, hard, high, expected):
    machine.join(2, "/slice/job")
    machine.limit(level, hard, used=1)
    (machine.mount / level / "memory.high").write_text(f"{high}\n")
    assert available_memory(CPU) == expected * GB


def test_version_2_counts_only_the_reclaimable_slab_as_free(machine):
    machine.join(2, "/job")
    machine.limit("job", 10, used=9, cache=1, slab_reclaimable=4, slab_unreclaimable=2, slab=6)
    assert available_memory(CPU) == 6 * GB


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


@pytest.mark.parametrize(("limit", "expected"), [(4, 4 * GB), (32, 4 * GB - RESIDENT)])
def test_slurms_share_yields_only_to_a_cgroup_that_enforces_it(machine, monkeypatch, limit, expected):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    machine.join(2, "/job")
    machine.limit("job", limit, used=1, cache=1)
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
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 7 * GB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 4 * GB)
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
