"""Refusing exact computations that cannot fit in memory, before they start."""

from pathlib import Path

import psutil
import torch

_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_exact_fits(
    n_rows: int,
    device: torch.device,
    *,
    n_matrices: int,
    instead: str = "set n_blocks so that a block has a few hundred rows",
) -> None:
    """Raise MemoryError unless ``n_matrices`` float64 matrices of ``n_rows`` squared fit on ``device``."""
    needed, available = 8 * n_matrices * n_rows**2, _capacity(device)
    if needed > available:
        raise MemoryError(
            f"an exact GP on {n_rows:,} rows needs about {needed / 1e9:,.0f} GB, and {device} has "
            f"{available / 1e9:,.0f} GB: {instead}"
        )


def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    installed = int(psutil.virtual_memory().total)
    # A container may allow far less than the machine has.
    limit = _CGROUP_LIMIT.read_text().strip() if _CGROUP_LIMIT.is_file() else ""
    return min(installed, int(limit)) if limit.isdigit() else installed
