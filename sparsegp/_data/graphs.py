"""Replaying a GPU's many small operations as one CUDA graph, since launching them is most of their cost."""

import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

MAX_REPLAYED = 2**23
"""Matrices with more elements keep a GPU busy by themselves, and a graph would only hold on to memory."""

Function = Callable[..., Sequence[Tensor]]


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

    def run(self, function: Function, *arguments: Any) -> Sequence[Tensor]:
        """``function(*arguments)``."""
        tensors = [own for own in arguments if isinstance(own, Tensor)]
        if tensors[0].is_cpu or not _is_alone() or max(own.numel() for own in tensors) > MAX_REPLAYED:
            return function(*arguments)
        key = tuple((own.shape, own.dtype) if isinstance(own, Tensor) else own for own in arguments)
        if key not in self._seen:  # It may never recur, and whatever it caches must lie outside a graph.
            self._seen.add(key)
            return function(*arguments)
        if key not in self._recordings:
            self._recordings[key] = _find_recorder(tensors[0].device).record(self, function, arguments)
        graph, inputs, outputs = self._recordings[key]
        for place, tensor in zip(inputs, tensors, strict=True):
            place.copy_(tensor)
        graph.replay()
        return [output.clone() for output in outputs]  # Another graph may work in the same memory.


def _is_alone() -> bool:
    """Whether all other threads are daemons. One that waits for the whole device spoils a recording."""
    return [thread for thread in threading.enumerate() if not thread.daemon] == [threading.current_thread()]


class _Recorder:
    """A device's graphs share a stream and a pool, since PyTorch would keep the memory of each new one.

    It holds every graph until a later one is made. A pool lasts only while it has a graph, and one that the
    garbage collector freed could spoil a recording of the user's.
    """

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.Stream(device)
        self._owners: dict[torch.cuda.CUDAGraph, weakref.ref[Replays]] = {}

    def record(self, owner: Replays, function: Function, arguments: Sequence[Any]) -> _Recording:
        graph, pool = torch.cuda.CUDAGraph(), next((own.pool() for own in self._owners), None)
        with torch.inference_mode(False):
            places = [own.detach().clone() if isinstance(own, Tensor) else own for own in arguments]
        with torch.cuda.stream(self._stream):
            try:
                with torch.inference_mode(False):  # This makes tensors that the user's graphs share too.
                    # A stricter mode would fail if the collector freed one of those graphs meanwhile.
                    graph.capture_begin(pool, capture_error_mode="relaxed")
                outputs = function(*places)
            finally:
                graph.capture_end()
        self._owners = {own: ref for own, ref in self._owners.items() if ref()} | {graph: weakref.ref(owner)}
        return _Recording(graph, [own for own in places if isinstance(own, Tensor)], outputs)


_find_recorder = cache(_Recorder)
