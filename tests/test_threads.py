"""Sharing a fit among threads: the same result on any number, and no setting left behind."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from sparsegp import SparseProjectionRegressor
from sparsegp._data import workers
from sparsegp._objectives.fused import FusedObjective
from tests.support import make_data


def threads_of_a_new_thread():
    with ThreadPoolExecutor(1) as other:
        return other.submit(torch.get_num_threads).result()


@pytest.fixture
def allow():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("n_rows", [150, 2200])
def test_the_result_is_the_same_on_any_number_of_threads(n_rows, allow, monkeypatch):
    (X, y), factor, found, used = make_data(n_rows, 3), FusedObjective._factor, [], []

    def record(*arguments, **options):
        used[-1].add((threading.get_ident(), torch.get_num_threads()))
        return factor(*arguments, **options)

    monkeypatch.setattr(FusedObjective, "_factor", record)
    for n_threads in (1, 3):
        allow(n_threads)
        used.append(set())
        gp = SparseProjectionRegressor(rank=1, kernel="rbf").fit(X, y)
        found.append([*gp.projection_.ravel(), gp.noise_std_, *gp.importance()["importance"]])
        assert torch.get_num_threads() == threads_of_a_new_thread() == n_threads
    np.testing.assert_array_equal(*found)
    assert {count for _, count in used[1]} == {1}
    assert len(used[0]) == 1 and (len(used[1]) > 1) == (n_rows > 1000)


def test_other_threads_keep_their_count_meanwhile(allow):
    allow(3)
    with workers.share_by_batches():
        meeting = threading.Barrier(3, timeout=30)
        counts = workers.map_batches(lambda _: (meeting.wait(), torch.get_num_threads())[1], range(3))
        assert counts == [1, 1, 1] and threads_of_a_new_thread() == 3


def test_fits_in_one_process_divide_the_threads(allow):
    allow(4)
    meeting = threading.Barrier(2, timeout=30)

    def count(_):
        with workers.share_by_batches():
            meeting.wait()
            found = workers.count_workers()
            meeting.wait()
        return found, torch.get_num_threads()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(count, range(2))) == [(2, 4)] * 2
    assert threads_of_a_new_thread() == 4


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("in_helper", [False, True])
def test_an_error_in_any_worker_is_raised_and_leaves_nothing_behind(error, in_helper, allow):
    allow(2)
    caller, meeting, before = (
        threading.get_ident(),
        threading.Barrier(2, timeout=30),
        threading.active_count(),
    )

    def work(_):
        meeting.wait()
        if (threading.get_ident() != caller) == in_helper:
            raise error

    with pytest.raises(error), workers.share_by_batches():
        workers.map_batches(work, range(2))
    assert (torch.get_num_threads(), threading.active_count(), workers.count_workers()) == (2, before, 1)


def count_workers_into(queue):
    queue.put(workers.count_workers())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_wait_for_its_parents_helpers(allow):
    allow(2)
    context = multiprocessing.get_context("fork")
    with workers.share_by_batches():
        child = context.Process(target=count_workers_into, args=(queue := context.SimpleQueue(),))
        child.start()
        child.join()
        assert (workers.count_workers(), queue.get()) == (2, 1)


def test_a_thread_has_helpers_after_the_main_one_has_ended():
    program = """
import threading, torch
from sparsegp._data import workers
def work():
    threading.main_thread().join()
    with workers.share_by_batches():
        print(workers.count_workers(), workers.map_batches(abs, [-1, -2]))
torch.set_num_threads(2)
threading.Thread(target=work).start()
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "2 [1, 2]\n"
    )


def test_what_a_fit_keeps_can_serve_a_gradient():
    X, y = make_data(60, 3)
    model = SparseProjectionRegressor().fit(X, y).model_.train()
    model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets).backward()
    assert all(tensor.grad.isfinite().all() for tensor in model.parameters() if tensor.requires_grad)
