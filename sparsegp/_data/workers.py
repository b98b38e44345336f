"""Sharing a fit among the threads that PyTorch is allowed, each of which takes whole batches of blocks.

Threads inside one small factorisation mostly wait for each other, and change its rounding. So every operation
runs on one thread, and the batches and the order of their sum do not depend on how many threads there are.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_setting_threads = threading.Lock()
# For each thread that is fitting: its helpers, and how many threads PyTorch allows it.
_fits: dict[int, tuple[ThreadPoolExecutor, int]] = {}
if hasattr(os, "register_at_fork"):  # A forked process has none of its parent's helpers.
    os.register_at_fork(after_in_child=_fits.clear)


@contextmanager
def share_by_batches() -> Iterator[None]:
    """Within this, the caller's operations run on one thread, and `map_batches` has the others."""
    allowed, caller = torch.get_num_threads(), threading.get_ident()
    if allowed == 1 or not torch.backends.openmp.is_available():  # Only OpenMP has a count for each thread.
        yield
        return
    with ThreadPoolExecutor(allowed - 1, "sparsegp", _set_own_threads, (1,)) as helpers:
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
    with _setting_threads, ThreadPoolExecutor(1) as other:
        torch.get_num_threads()  # A thread takes the default at its first call, which must not come later.
        default = other.submit(torch.get_num_threads).result()
        torch.set_num_threads(count)
        other.submit(torch.set_num_threads, default).result()
