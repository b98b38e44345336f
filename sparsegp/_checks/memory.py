"""Refusing exact computations that cannot fit in memory, before they start."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch

# Where a container sees its own limit, under versions 2 and 1 of cgroups.
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
# Less than this is not worth checking: importing torch took more.
_TRIFLE = 2**26

AUTOGRAD_MATRICES = 33
"""The measured peak of a fit whose kernel goes through autograd, in N x N matrices."""


def check_exact_fits(
    n_rows: int,
    device: torch.device,
    *,
    n_matrices: int,
    what: str = "an exact fit to",
    instead: str = "set n_blocks so that a block has a few hundred rows",
) -> None:
    """Raise MemoryError unless ``n_matrices`` float64 matrices of ``n_rows`` squared fit on ``device``."""
    needed = 8 * n_matrices * n_rows**2
    if needed > _TRIFLE and needed > (available := available_memory(device)):
        raise MemoryError(
            f"{what} {n_rows:,} rows needs about {needed / 1e9:,.2f} GB, and this process has "
            f"{available / 1e9:,.2f} GB free on {device}: {instead}"
        )


@contextmanager
def explain_full_gpu() -> Iterator[None]:
    """Batches suit the memory that was free, but another process may have taken it since."""
    try:
        yield
    except torch.cuda.OutOfMemoryError as error:
        raise MemoryError(
            "the GPU ran out of memory: free some of it and try again, which sizes the batches anew, or "
            "raise n_blocks, or use device='cpu'"
        ) from error


def available_memory(device: torch.device) -> int:
    """The bytes that this process can still allocate on ``device``, without swapping."""
    if device.type == "cuda":
        # PyTorch 2.4 refuses a device without an index, but takes None for the current one.
        free, own = torch.cuda.mem_get_info(device.index)[0], torch.cuda.memory_stats_as_nested_dict(device)
        return int(free + own["reserved_bytes"]["all"]["current"] - own["allocated_bytes"]["all"]["current"])
    rooms = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        rooms += [limit - used.rss for limit in (_container_limit(), _slurm_share()) if limit]
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            rooms.append(address_space - used.vms)
    return max(0, int(min(rooms)))


def _container_limit() -> int:
    """The bytes that the container was given, or 0 for no limit."""
    texts = [path.read_text().strip() for path in _CONTAINER_LIMITS if os.access(path, os.R_OK)]
    return min((int(text) for text in texts if text.isdecimal()), default=0)


def _slurm_share() -> int:
    """The bytes that the job was given on this node. As in Slurm, 0 is no limit."""

    def number(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))
