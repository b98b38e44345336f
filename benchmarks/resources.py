"""Threads, time and peak memory, controlled and measured inside the running process."""

import ctypes
import math
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from threadpoolctl import threadpool_limits


def _proc_field(file: str, field: str) -> str | None:
    with suppress(OSError):
        for line in Path("/proc", file).read_text().splitlines():
            if line.startswith(field):
                return line.partition(":")[2].strip()
    return None


def _megabytes(field: str) -> float:
    value = _proc_field("self/status", field)
    return math.nan if value is None else int(value.split()[0]) * 1024 / 1e6


def _reset_peak_memory() -> bool:
    if platform.libc_ver()[0] != "glibc":
        return False
    ctypes.CDLL(None).malloc_trim(0)  # Or pages kept from an earlier fit would hide what the next one needs.
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return False
    return True


def processor() -> str:
    """The processor's name."""
    return _proc_field("cpuinfo", "model name") or platform.machine()


@contextmanager
def measured() -> Iterator[dict[str, float]]:
    """Yield a dict that, after the block, holds what it cost.

    ``seconds`` is wall time, ``peak_mb`` the most resident memory that the whole process held, and
    ``added_mb`` the rise to that peak. Memory is the host's, and is NaN except on Linux with glibc.
    """
    cost: dict[str, float] = {}
    was_reset = _reset_peak_memory()
    resident, start = _megabytes("VmRSS"), time.perf_counter()
    yield cost
    seconds = time.perf_counter() - start
    peak = _megabytes("VmHWM") if was_reset else math.nan
    cost.update(seconds=seconds, peak_mb=peak, added_mb=peak - resident)


@contextmanager
def limited_threads(n_threads: int) -> Iterator[None]:
    """Give PyTorch, BLAS and OpenMP the same number of threads."""
    import torch  # Not at the top, where it would add to the memory of GPBoost's process.

    before = torch.get_num_threads()
    torch.set_num_threads(n_threads)
    try:
        with threadpool_limits(n_threads):
            yield
    finally:
        torch.set_num_threads(before)
