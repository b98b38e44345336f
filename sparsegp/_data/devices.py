"""What differs between devices: which are allowed, their precision, their batches, and sums that repeat."""

import threading

import torch
from torch import Tensor

from sparsegp._checks.memory import available_memory
from sparsegp._checks.warnings import warn

_TYPES = ("cpu", "cuda")
# A likelihood holds up to 33 float64 matrices for each in a batch, so this fills a quarter of what is free.
_BYTES_PER_ELEMENT = 2**10
# Fewer would hold no small block, and more would only hold memory.
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 2**16, 2**26
_loading_solvers = threading.Lock()


def checked_device(device: str | torch.device | None, data: object = None) -> torch.device:
    """``device``, or without one the data's own."""
    if device is None:
        own = data.device if isinstance(data, Tensor) else torch.device("cpu")
        if own.type in _TYPES:
            return _prepare(own)
        warn(
            f"X is on {own}, but a fit needs the float64 of the CPU or CUDA, so it runs on the CPU; "
            "device='cpu' asks for that without this warning"
        )
        return torch.device("cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {device!r}") from error
    if chosen.type not in _TYPES:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={str(device)!r} was asked for, but CUDA is not available for it here "
            f"(PyTorch sees {torch.cuda.device_count()} CUDA devices); use device='cpu'"
        )
    return _prepare(chosen)


def _prepare(device: torch.device) -> torch.device:
    """PyTorch loads CUDA's solvers at their first call, and raises if two threads make that call at once."""
    if device.type == "cuda":
        with _loading_solvers:
            torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float64, device=device))
    return device


def check_model_device(device: torch.device) -> None:
    """A user's model is fitted where it is, so unlike a table it cannot be moved for them."""
    if device.type not in _TYPES:
        raise ValueError(
            f"the model is on {device}, but a fit needs the float64 of the CPU or CUDA: "
            "move the model and its data with .cpu()"
        )
    _prepare(device)


def fast_dtype(device: torch.device) -> torch.dtype:
    """float32, unless the user has let its matrix products run in TF32 or bfloat16, and then float64."""
    is_cuda = device.type == "cuda"
    switches = torch.backends.cuda.matmul if is_cuda else getattr(torch.backends.mkldnn, "matmul", None)
    # This follows the older switches too. Where it exists, reading those may warn or raise.
    if (precision := getattr(switches, "fp32_precision", None)) is not None:
        is_coarse = precision not in ("none", "ieee")
    elif is_cuda:
        is_coarse = torch.backends.cuda.matmul.allow_tf32
    else:
        is_coarse = torch.get_float32_matmul_precision() == "medium"
    return torch.float64 if is_coarse or torch.is_autocast_enabled(device.type) else torch.float32


def full_product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` with all the digits of its dtype, whatever `fast_dtype` finds."""
    is_at_risk = left.dtype == right.dtype == torch.float32 and (left.is_cpu or left.is_cuda)
    if is_at_risk and fast_dtype(left.device) == torch.float64:
        return (left.double() @ right.double()).float()
    return left @ right


def elements_per_chunk(device: torch.device, on_cpu: int = 2**21) -> int:
    """How many numbers a batch of matrices may hold.

    A GPU's size follows its free memory. Batches change the rounding, so it is a power of two, which seldom
    differs between runs.
    """
    if device.type == "cpu":
        return on_cpu
    share = available_memory(device) // _BYTES_PER_ELEMENT
    return 1 << (min(max(share, _FEWEST_ELEMENTS), _MOST_ELEMENTS).bit_length() - 1)


def sum_squared_differences(z1: Tensor, z2: Tensor) -> Tensor:
    """The squared distance between each row of ``z1`` and each of ``z2``, which is exactly 0 for equal rows.

    CUDA's own exact `cdist` starts a block of threads for every pair, and cannot start 2³¹ of them.
    """
    if z1.is_cpu or not z1.shape[-1]:
        return torch.cdist(z1, z2, compute_mode="donot_use_mm_for_euclid_dist").square_()
    gaps = (z1[..., j, None] - z2[..., None, :, j] for j in range(z1.shape[-1]))
    squares = next(gaps).square_()
    for gap in gaps:
        squares.addcmul_(gap, gap)
    return squares


def cumulative_sum(values: Tensor) -> Tensor:
    """Along the first dimension. CUDA's own adds in an order that varies, so there the reach is doubled."""
    if values.is_cpu:
        return values.cumsum(dim=0)
    reach = 1
    while reach < len(values):
        values = torch.cat([values[:reach], values[reach:] + values[:-reach]])
        reach *= 2
    return values


def sums_by_index(values: Tensor, index: Tensor, size: int) -> Tensor:
    """``size`` rows, of which row i sums the rows of ``values`` whose ``index`` is i."""
    sums = values.new_zeros(size, *values.shape[1:])
    # Each of these adds in a fixed order only on its own device. On CUDA, the second sorts the indices.
    if values.is_cpu:
        return sums.index_add_(0, index, values)
    return sums.index_put_((index,), values, accumulate=True)
