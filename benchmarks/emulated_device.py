"""A stand-in for a CUDA device: tensors stay on the CPU, say that they are on "cuda:0", and obey its rules.

    with EmulatedDevice() as gpu:
        SparseProjectionRegressor(device="cuda").fit(X, y)

What CUDA refuses raises here too. `unrepeatable` and `float32_products` count, by `Site`, what it allows but
the package avoids. The arithmetic is the CPU's, so this says nothing of CUDA's speed or rounding. It does not
see inside a backward pass, or into other threads and processes.
"""

import sys
import sysconfig
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, nullcontext
from functools import cache, partial
from pathlib import Path
from types import FrameType, SimpleNamespace
from typing import Any, NamedTuple, Self
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sparsegp._data import graphs

DEVICE = torch.device("cuda", 0)
_HOST = torch.device("cpu")
_LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), __file__, "<")


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Operations go by their names without the outer underscores, so "add" stands for add, add_ and __add__.
_PRODUCTS = _names(
    "matmul rmatmul mm bmm mv addmm addmv addbmm baddbmm einsum tensordot linear cdist linalg_matmul "
    "linalg_multi_dot"
)
_SUMS_IN_ANY_ORDER = _names("index_add scatter_add index_reduce cumsum cumprod logcumsumexp put histc")
_SUMS_IN_BACKWARD = _names("gather index_select repeat_interleave take_along_dim")
_TAKES_NO_HOST_SCALAR = _names("stack hstack vstack cat concat column_stack einsum searchsorted")
_FROM_DATA = _names("tensor as_tensor asarray new_tensor")
_FROM_NUMBERS = _names(
    "full full_like new_full arange linspace zeros ones empty new_zeros new_ones new_empty"
)
_READS_ONLY_SHAPES = _names("expand_as view_as reshape_as broadcast_tensors has_compatible_shallow_copy_type")
_WAITS = _names("item tolist float int bool index equal nonzero unique masked_select linalg_cholesky")
# Without keywords or host tensors, any other operation needs no look.
_NOTABLE = _names(
    "numpy array bincount scatter scatter_reduce index_copy median index_put nanmedian kthvalue"
).union(_PRODUCTS, _SUMS_IN_ANY_ORDER, _SUMS_IN_BACKWARD)


class Site(NamedTuple):
    """The innermost call that is not in an installed library."""

    file: str
    line: int
    function: str
    operation: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line} {self.function}: {self.operation}"


class EmulatedDevice(TorchFunctionMode):
    """While it is entered, ``torch.cuda`` reports one device of ``memory`` bytes."""

    def __init__(self, memory: int = 16 * 2**30) -> None:
        super().__init__()
        self.memory = memory
        self.n_operations = 0
        """Of those that had a tensor on the device."""
        self.unrepeatable: Counter[Site] = Counter()
        """What may differ between runs on CUDA, or raises there in deterministic mode."""
        self.float32_products: Counter[Site] = Counter()
        """What TF32 would coarsen."""
        self.capturing: EmulatedGraph | None = None

    def __enter__(self) -> Self:
        properties = SimpleNamespace(name="Emulated device", total_memory=self.memory)
        unused = {"all": {"current": 0}}
        answers = {
            "is_available": True,
            "device_count": 1,
            "current_device": 0,
            "get_device_name": properties.name,
            "get_device_properties": properties,
            "memory_stats_as_nested_dict": {"reserved_bytes": unused, "allocated_bytes": unused},
            "memory_allocated": 0,
            "is_current_stream_capturing": False,
            "synchronize": None,
            "Stream": None,
            "stream": nullcontext(),
        }
        self._patches = ExitStack()
        for name, answer in answers.items():
            self._patches.enter_context(mock.patch.object(torch.cuda, name, lambda *_, it=answer, **__: it))
        self._patches.enter_context(mock.patch.object(torch.cuda, "mem_get_info", self._report_memory))
        self._patches.enter_context(mock.patch.object(torch.cuda, "CUDAGraph", lambda: EmulatedGraph(self)))
        # What the package keeps for a device must not pass between the real one and this.
        self._patches.enter_context(mock.patch.object(graphs, "_find_recorder", cache(graphs._Recorder)))
        super().__enter__()
        return self

    def _report_memory(self, device: torch.device | int | None = None) -> tuple[int, int]:
        if isinstance(device, torch.device) and device.index is None:  # As in PyTorch 2.4.
            raise ValueError(
                f"Expected a torch.device with a specified index or an integer, but got:{device}"
            )
        return self.memory, self.memory

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._patches.close()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for kind in types:
            if not issubclass(kind, Tensor):
                return NotImplemented  # A LinearOperator takes the call apart, and the parts come back here.
        result = self._apply(func, args, kwargs := kwargs or {})
        if self.capturing is not None:
            self.capturing.add(func, args, kwargs, result)
        return result

    def _apply(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.__name__
        if name == "__get__":
            return _attribute(func, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        if name == "_parse_to":  # Module.to asks this.
            return _destination(*args, **kwargs), *func(*args, **kwargs)[1:]
        operation = name.strip("_")
        here: list[Tensor] = []
        there: list[Tensor] = []
        for tensor in _tensors((*args, *kwargs.values())):
            (there if _is_there(tensor) else here).append(tensor)
        if kwargs.get("device") is not None or operation in _FROM_DATA or operation in _FROM_NUMBERS:
            return self._made(func, operation, args, kwargs)
        if not there or name in ("__set__", "backward") or operation in _READS_ONLY_SHAPES:
            return func(*args, **kwargs)
        self.n_operations += 1
        if name == "grad":
            inputs = _tensors([args[1]])
            pairs = zip(func(*args, **kwargs), inputs, strict=True)
            return tuple(_tagged(gradient) if _is_there(of) else gradient for gradient, of in pairs)
        if operation in ("getitem", "setitem"):
            self._index(operation, *args)
        elif operation != "copy" and (here or kwargs or operation in _NOTABLE):
            _refuse(name, args, kwargs, here, there)
            self._observe(operation, args, kwargs, there[0])
        result = func(*args, **kwargs)
        for tensor in _tensors([result]):
            if not (here and any(_storage(tensor) is _storage(other) for other in here)):
                _tagged(tensor)
        return result

    def _moved(self, name: str, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        dtype, copy = None, kwargs.pop("copy", False)
        if name in ("cpu", "cuda"):
            device: torch.device | None = torch.device(name)
        else:
            device, dtype = _destination(*args, **kwargs), torch._C._nn._parse_to(*args, **kwargs)[1]
        if device is not None and device.type not in ("cpu", "cuda"):
            return tensor.to(device, dtype)
        was_there = _is_there(tensor)
        goes_there = was_there if device is None else device.type == "cuda"
        result = tensor.to(dtype or tensor.dtype, copy=copy or was_there != goes_there)
        return _tagged(result) if goes_there else result

    def _made(self, func: Any, operation: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """A new tensor, on the device that is named, or else on that of the tensor that it takes after."""
        first = args[0] if args else None
        data = args[-1] if args else kwargs.get("data")
        goes_there = _is_there(first)
        if kwargs.get("device") is not None:
            goes_there = torch.device(kwargs["device"]).type == "cuda"
        if goes_there:
            _refuse_generator(kwargs)
            kwargs = kwargs | {"device": _HOST}
        result = func(*args, **kwargs)
        if operation in ("as_tensor", "asarray") and _is_there(data) != goes_there:
            result = result.clone()  # These would share the data's memory.
        return _tagged(result) if goes_there else result

    def _index(self, operation: str, tensor: Tensor, index: Any, value: Any = None) -> None:
        parts = index if isinstance(index, tuple) else (index,)
        arrays = [
            part
            for part in parts
            if isinstance(part, list | tuple | range) or (isinstance(part, Tensor | np.ndarray) and part.ndim)
        ]
        if any(map(_is_there, arrays)) and not _is_there(tensor):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        if not (arrays and isinstance(value, Tensor)):
            return
        if _is_there(value) != _is_there(tensor) and value.ndim:
            raise _mixed(operation)
        if value.numel() > 1 and _repeats(_places(tensor, index)):
            _count(self.unrepeatable, "setitem with repeated indices")

    def _observe(self, operation: str, args: Any, kwargs: dict[str, Any], first: Tensor) -> None:
        if _is_unrepeatable(operation, args, kwargs, first):
            _count(self.unrepeatable, operation)
        by_product = not str(kwargs.get("compute_mode")).startswith("donot")  # An option of cdist.
        if operation in _PRODUCTS and first.dtype == torch.float32 and by_product:
            _count(self.float32_products, operation)


class EmulatedGraph:
    """Like a CUDA graph, it repeats the calls that it captured, on the same tensors and Python numbers."""

    def __init__(self, device: EmulatedDevice) -> None:
        self._device, self._is_strict, self._is_spoilt = device, True, False
        self._calls: list[tuple[Callable[[], Any], list[Tensor]]] = []

    def capture_begin(self, pool: object = None, capture_error_mode: str = "global") -> None:
        self._device.capturing, self._is_strict = self, capture_error_mode != "relaxed"

    def capture_end(self) -> None:
        self._device.capturing = None
        if self._is_spoilt:
            raise RuntimeError("CUDA error: operation failed due to a previous error during capture")

    def __del__(self) -> None:
        if (other := self._device.capturing) is not None:
            other._is_spoilt = other._is_strict

    def pool(self) -> None:
        return None

    def add(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        operation, outputs = func.__name__.strip("_"), list(_tensors([result]))
        places = {_is_there(tensor) for tensor in (*_tensors(args), *outputs)}
        if True not in places:
            return
        index = (args[1] if isinstance(args[1], tuple) else args[1:2]) if "etitem" in operation else ()
        is_masked = any(
            isinstance(part, list) or getattr(part, "dtype", None) == torch.bool for part in index
        )
        is_cast = operation in ("float", "int", "bool") and outputs
        if (operation in _WAITS | _FROM_DATA and not is_cast) or False in places or is_masked:
            raise RuntimeError(f"CUDA error: operation not permitted when stream is capturing: {operation}")
        names_device = "device" in kwargs or operation in ("to", "cuda", "type_as")
        call = (
            partial(self._device._apply, func, args, kwargs)
            if names_device
            else partial(func, *args, **kwargs)
        )
        self._calls.append((call, outputs))

    def replay(self) -> None:
        with torch._C.DisableTorchFunction():  # CUDA's rules were applied at the capture.
            for call, outputs in self._calls:
                for place, found in zip(outputs, _tensors([call()]), strict=True):
                    if place.data_ptr() != found.data_ptr():
                        place.copy_(found)


def _refuse(name: str, args: Any, kwargs: dict[str, Any], here: list[Tensor], there: list[Tensor]) -> None:
    """Raise what CUDA would."""
    operation = name.strip("_")
    if operation in ("numpy", "array"):
        raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
    in_place = name in ("__iadd__", "__isub__", "__imul__", "__itruediv__") or name == f"{operation}_"
    written = args[0] if in_place and args else kwargs.get("out")
    if any(tensor.ndim or tensor is written or operation in _TAKES_NO_HOST_SCALAR for tensor in here):
        raise _mixed(operation)
    _refuse_generator(kwargs)
    if operation in _PRODUCTS - {"einsum"} and not there[0].is_floating_point():
        raise RuntimeError(f"{operation} is not implemented on CUDA for {there[0].dtype}")
    if operation == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        raise RuntimeError("torch.linalg.lstsq: `driver` other than `gels` is not supported on CUDA")


def _refuse_generator(kwargs: dict[str, Any]) -> None:
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")


def _mixed(operation: str) -> RuntimeError:
    return RuntimeError(f"Expected all tensors to be on the same device, but {operation} got cuda:0 and cpu")


def _is_unrepeatable(operation: str, args: Any, kwargs: dict[str, Any], first: Tensor) -> bool:
    if operation in _SUMS_IN_ANY_ORDER:  # Integers add up the same in any order.
        return bool(kwargs.get("dtype", first.dtype).is_floating_point)
    if operation in _SUMS_IN_BACKWARD:
        return first.requires_grad and torch.is_grad_enabled()
    if operation == "scatter_reduce":
        return first.is_floating_point() and kwargs.get("reduce", args[-1]) not in ("amin", "amax")
    if operation in ("median", "nanmedian"):  # Along a dimension they also return an index, of any tie.
        return len(args) > 1 or "dim" in kwargs
    if operation == "bincount":
        return len(args) > 1 or kwargs.get("weights") is not None
    if operation in ("scatter", "index_copy") and len(args) == 4 and isinstance(args[3], Tensor):
        return _repeats(args[2].movedim(args[1], -1) if operation == "scatter" else args[2])
    if operation == "index_put":  # To accumulate, CUDA sorts the indices, which fixes the order.
        return not kwargs.get("accumulate", any(args[3:])) and _repeats(_places(args[0], args[1]))
    return operation == "kthvalue"


def _places(tensor: Tensor, index: Any) -> Tensor:
    return torch.arange(tensor.numel()).view(tensor.shape)[index].flatten()


def _repeats(index: Tensor) -> bool:
    """Whether two writes go to one place, so that either may come last."""
    return bool((index.sort().values.diff() == 0).any())


def _attribute(getter: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    value = getter(tensor)
    if isinstance(value, torch.Size | torch.dtype) or not _is_there(tensor):
        return value
    name = getattr(getter.__self__, "__name__", "")  # type: ignore[attr-defined]
    return {"device": DEVICE, "is_cuda": True, "is_cpu": False}.get(name, _tagged(value))


def _destination(*args: Any, **kwargs: Any) -> torch.device | None:
    """The device that the arguments of ``to`` name."""
    return DEVICE if args and _is_there(args[0]) else torch._C._nn._parse_to(*args, **kwargs)[0]


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
        elif isinstance(value, slice):
            yield from _tensors((value.start, value.stop, value.step))


def _storage(tensor: Tensor) -> Any:
    """The tag goes on the storage, so that views and parameters share it."""
    return tensor.untyped_storage()


def _is_there(value: Any) -> bool:
    return isinstance(value, Tensor) and hasattr(_storage(value), "is_emulated")


def _tagged(value: Any) -> Any:
    if isinstance(value, Tensor):
        _storage(value).is_emulated = True
    return value


def _count(counter: Counter[Site], operation: str) -> None:
    frame: FrameType = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    counter[Site(_relative(frame.f_code.co_filename), frame.f_lineno, frame.f_code.co_name, operation)] += 1


@cache
def _relative(file: str) -> str:
    path, root = Path(file).resolve(), Path(__file__).resolve().parents[1]
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name
