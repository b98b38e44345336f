"""Replaying a GPU's many small operations as one CUDA graph, since launching them is most of their cost."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

MAX_REPLAYED = 2**23
"""Matrices with more elements keep a GPU busy by themselves, and a graph would only hold on to memory."""


class _Recording(NamedTuple):
    graph: torch.cuda.CUDAGraph
    inputs: list[Tensor]
    outputs: Sequence[Tensor]


class Replays:
    """The calls of one function, which must neither read from the device nor copy to it.

    Between calls, only the values of its tensor arguments may change without changing its other arguments.
    """

    def __init__(self) -> None:
        self._seen: set[Hashable] = set()
        self._recordings: dict[Hashable, _Recording] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replays, ()

    def run(self, function: Callable[..., Sequence[Tensor]], *arguments: Any) -> Sequence[Tensor]:
        """``function(*arguments)``."""
        tensors = [own for own in arguments if isinstance(own, Tensor)]
        # A process can record only one graph at a time.
        is_main = threading.current_thread() is threading.main_thread()
        if tensors[0].is_cpu or not is_main or max(own.numel() for own in tensors) > MAX_REPLAYED:
            return function(*arguments)
        key = tuple((own.shape, own.dtype) if isinstance(own, Tensor) else own for own in arguments)
        if key not in self._seen:  # It may never recur, and whatever it caches must lie outside a graph.
            self._seen.add(key)
            return function(*arguments)
        if key not in self._recordings:
            self._recordings[key] = _find_recorder(tensors[0].device).record(function, arguments)
        graph, inputs, outputs = self._recordings[key]
        for place, tensor in zip(inputs, tensors, strict=True):
            place.copy_(tensor)
        graph.replay()
        return [output.clone() for output in outputs]  # Another graph may work in the same memory.


class _Recorder:
    """A device's graphs share a stream and a pool, since PyTorch would keep the memory of each new one."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.Stream(device)
        self._latest: torch.cuda.CUDAGraph | None = None  # A pool lasts only while it has a graph.

    def record(self, function: Callable[..., Sequence[Tensor]], arguments: Sequence[Any]) -> _Recording:
        graph, pool = torch.cuda.CUDAGraph(), None if self._latest is None else self._latest.pool()
        with torch.inference_mode(False):
            places = [own.detach().clone() if isinstance(own, Tensor) else own for own in arguments]
        with torch.cuda.stream(self._stream):
            with torch.inference_mode(False):  # This makes tensors that all graphs share, the user's too.
                graph.capture_begin(pool, capture_error_mode="thread_local")
            try:
                outputs = function(*places)
            finally:
                graph.capture_end()
        self._latest = graph
        return _Recording(graph, [own for own in places if isinstance(own, Tensor)], outputs)


_find_recorder = cache(_Recorder)
