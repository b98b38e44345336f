"""Refusing exact computations that cannot fit in memory, before they start."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
import torch


class _CgroupNames(NamedTuple):
    """The files of a cgroup's limits and usage, and the counts in its memory.stat that can be reclaimed."""

    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]


_PROC = Path("/proc/self")
# By the type of file system. The counts include the descendants, as the usage does, and leave out tmpfs,
# which stays. Version 1 does not say how much of the kernel's own memory it could reclaim.
_CGROUP_NAMES = {
    "cgroup2": _CgroupNames(
        ("memory.max", "memory.high"),  # Past memory.high the kernel swaps or throttles.
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
    "cgroup": _CgroupNames(
        ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
}
# Less than this is not worth reading a dozen files for: importing torch took more.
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
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        # PyTorch 2.4 refuses a device without an index, but takes None for the current one.
        return int(torch.cuda.mem_get_info(device.index)[0] + cached)
    machine = psutil.virtual_memory()
    rooms = [machine.available]
    if sys.platform == "linux":
        process = psutil.Process()
        used, cgroups = process.memory_info(), list(_cgroup_limits(machine.total))
        rooms += [room for _, room in cgroups]
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            rooms.append(address_space - used.vms)
        # Where no cgroup enforces a job's share, Slurm may poll its resident memory and kill it.
        if (share := _slurm_share()) and not any(limit <= share for limit, _ in cgroups):
            rooms.append(share - used.rss)
    return max(0, int(min(rooms)))


def _slurm_share() -> int:
    """The bytes that the job was given on this node. As in Slurm, 0 is no limit."""

    def number(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _cgroup_limits(installed: int) -> Iterator[tuple[int, int]]:
    """The limit of each cgroup that holds this process and has one, and the room that is left under it."""
    for kind, folder in _cgroup_folders():
        names, stat = _CGROUP_NAMES[kind], _read_or_empty(folder / "memory.stat")
        counts = dict(re.findall(r"^(\w+) (\d+)$", stat, re.MULTILINE))
        limits = [_read_or_empty(folder / name) for name in names.limits]
        # Version 1 gives the least of the ancestors' limits, even of those that a container cannot see.
        limits.append(counts.get("hierarchical_memory_limit", ""))
        # No limit is "max" in version 2, and a huge number in version 1.
        limit = min((int(text) for text in limits if text.isdecimal()), default=installed)
        if limit < installed:
            usage = _read_or_empty(folder / names.usage)
            reclaimable = sum(int(counts.get(name, 0)) for name in names.reclaimable)
            yield limit, limit - (max(int(usage) - reclaimable, 0) if usage.isdecimal() else 0)


def _read_or_empty(path: Path) -> str:
    """A level may have no controller, and some sandboxes show a limit and little else."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """The process's memory cgroup and its visible ancestors. Slurm puts the limit on one of the ancestors."""
    try:
        memberships, mounts = (os.fsdecode((_PROC / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    own = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", memberships, re.MULTILINE)
        if not controllers or "memory" in controllers.split(",")
    }
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount, kind, options in re.findall(pattern, mounts, re.MULTILINE):
        has_memory = kind == "cgroup2" or "memory" in options.split(",")
        # A container mounts only its own branch of the tree, which begins at ``root``.
        if has_memory and kind in own and own[kind].is_relative_to(root := _unescaped(root)):
            branch = own[kind].relative_to(root)
            yield from ((kind, Path(_unescaped(mount), level)) for level in (branch, *branch.parents))


def _unescaped(path: str) -> str:
    """mountinfo writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
