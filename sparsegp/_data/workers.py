"""Sharing a fit among the threads that PyTorch is allowed, each of which takes whole batches of blocks.

Threads inside one small factorisation mostly wait for each other, and change its rounding. So every operation
runs on one thread, and the batches and the order of their sum do not depend on how many threads there are.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Self, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Helpers:
    """Threads that take jobs in turn. The standard pool would refuse them once the main thread has ended."""

    def __init__(self, count: int) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], object], Future[object]] | None] = SimpleQueue()
        self._threads = [
            threading.Thread(target=self._serve, name="sparsegp", daemon=True) for _ in range(count)
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        for _thread in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def submit(self, job: Callable[[], object]) -> Future[object]:
        self._jobs.put((job, future := Future[object]()))
        return future

    def _serve(self) -> None:
        _set_own_threads(1)
        for job, future in iter(self._jobs.get, None):
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)


_setting_threads = threading.Lock()
# For each thread that is fitting: its helpers, and how many threads PyTorch allows it.
_fits: dict[int, tuple[_Helpers, int]] = {}
if hasattr(os, "register_at_fork"):  # A forked process has none of its parent's helpers.
    os.register_at_fork(after_in_child=_fits.clear)


@contextmanager
def share_by_batches() -> Iterator[None]:
    """Within this, the caller's operations run on one thread, and `map_batches` has the others."""
    with _setting_threads:  # A thread's first call takes the default, which another fit may be changing.
        allowed, caller = torch.get_num_threads(), threading.get_ident()
    if allowed == 1 or not torch.backends.openmp.is_available():  # Only OpenMP has a count for each thread.
        yield
        return
    with _Helpers(allowed - 1) as helpers:
        try:
            _fits[caller] = helpers, allowed
            _set_own_threads(1)
            yield
        finally:
            _fits.pop(caller, None)
            _set_own_threads(allowed)


def count_workers() -> int:
    """The threads that the caller may use now. Fits in one process divide theirs among them."""
    if (own := _fits.get(threading.get_ident())) is None:
        return 1
    return max(1, own[1] // len(_fits))


def map_batches(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``function`` of each item, in their order. It must not sum over processes."""
    pending = list(enumerate(items))
    if (n_workers := min(count_workers(), len(pending))) < 2:
        return [function(item) for _, item in pending]
    results: dict[int, Result] = {}
    queue, is_inference, has_grad = iter(pending), torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def work() -> None:
        try:
            with torch.inference_mode(is_inference), torch.set_grad_enabled(has_grad):
                for position, item in queue:
                    results[position] = function(item)
        finally:
            pending.clear()  # After an error or Ctrl-C, the others take no more.

    helping = [_fits[threading.get_ident()][0].submit(work) for _ in range(n_workers - 1)]
    try:
        work()
    finally:
        wait(helping)
    for helper in helping:
        helper.result()
    return [results[position] for position in range(len(results))]


def stream_batches(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map_batches`, holding only as many results at once as there are workers."""
    step = count_workers()
    for start in range(0, len(items), step):
        yield from map_batches(function, items[start : start + step])


def _set_own_threads(count: int) -> None:
    """PyTorch also makes ``count`` the default of threads that start later, so another thread undoes that."""

    def in_new_thread(job: Callable[[], object]) -> None:
        (thread := threading.Thread(target=job)).start()
        thread.join()

    with _setting_threads:
        torch.get_num_threads()  # A thread takes the default at its first call, which must not come later.
        default: list[int] = []
        in_new_thread(lambda: default.append(torch.get_num_threads()))
        torch.set_num_threads(count)
        in_new_thread(lambda: torch.set_num_threads(*default))
