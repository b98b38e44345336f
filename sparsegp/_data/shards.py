"""Sums over processes that each hold their own rows."""

import torch
import torch.distributed as dist
from torch import Tensor

_ELEMENTS_AT_ONCE = 2**20


def check_process_group(device: torch.device) -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "distributed=True needs a process group: start with torchrun and call "
            "torch.distributed.init_process_group() first"
        )
    if f"{device.type}:" not in (backends := dist.get_backend_config()):
        raise ValueError(
            f"the fit is on {device}, and the process group has no backend for that, only {backends!r}: "
            "NCCL needs device='cuda' or a model on the GPU, and the CPU needs init_process_group('gloo')"
        )


def total(tensor: Tensor, distributed: bool) -> Tensor:
    """``tensor`` summed over all processes, or itself in a single process."""
    if not distributed:
        return tensor
    summed = tensor.clone(memory_format=torch.contiguous_format)
    try:
        dist.all_reduce(summed)
    except RuntimeError as error:
        raise RuntimeError(
            f"a sum over the processes failed on {tensor.device}, perhaps because another process of the "
            f"distributed fit died or timed out: {error}"
        ) from error
    return summed


def total_count(count: int, device: torch.device, distributed: bool) -> int:
    """`total` for a number that the host knows, which a single process need not send to its device."""
    if not distributed:
        return count
    return int(total(torch.tensor([count], dtype=torch.long, device=device), True))


def gathered(tensor: Tensor, distributed: bool) -> Tensor:
    """Every process's ``tensor``, stacked."""
    if not distributed:
        return tensor[None]
    own = tensor.new_zeros(dist.get_world_size(), *tensor.shape)
    own[dist.get_rank()] = tensor
    return total(own, distributed)


def moments(values: Tensor, distributed: bool) -> tuple[int, Tensor, Tensor]:
    """The number of rows over all processes, and each column's mean and standard deviation."""
    count = total_count(len(values), values.device, distributed)
    mean = total(values.sum(dim=0), distributed) / count
    parts = values.split(max(1, _ELEMENTS_AT_ONCE // max(1, mean.numel())))
    squares = sum(((part - mean).square().sum(dim=0) for part in parts), torch.zeros_like(mean))
    return count, mean, (total(squares, distributed) / count).sqrt()
