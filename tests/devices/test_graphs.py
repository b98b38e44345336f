"""Replayed graphs and the device's own linear algebra, on CUDA or its emulation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from sparsegp import SparseProjectionRegressor
from sparsegp._data.graphs import Replays
from sparsegp._objectives.cholesky import Cholesky
from tests.support import make_data

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a real GPU")


def test_a_replay_follows_its_arguments_without_calling_the_function(on_gpu):
    calls = []

    def power(x, exponent):
        calls.append(exponent)
        return [x.pow(exponent).sum(dim=0)]

    inputs = [(np.random.default_rng(i).normal(size=(4, 2 + i % 2)), 2 + i // 8) for i in range(16)]
    with on_gpu():
        replays = Replays()
        found = [replays.run(power, torch.tensor(x, device="cuda"), exponent)[0] for x, exponent in inputs]
        for own, (x, exponent) in zip(found, inputs, strict=True):
            np.testing.assert_allclose(own.cpu(), (x**exponent).sum(axis=0))
    assert calls == [2] * 4 + [3] * 4


def test_an_interrupted_recording_spoils_no_other(on_gpu):
    def double(x):
        twice = 2 * x
        if interruptions.pop():
            raise KeyboardInterrupt
        return [twice]

    with on_gpu():
        replays, x, interruptions = Replays(), torch.ones(2, device="cuda"), [False, True, False]
        replays.run(double, x)
        with pytest.raises(KeyboardInterrupt):
            replays.run(double, x)
        assert replays.run(double, x + 1)[0].tolist() == [4, 4]


def test_the_collector_spoils_no_recording_of_ours_or_the_users(on_gpu):
    def record(function):
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.stream(torch.cuda.Stream()):
            graph.capture_begin()
            output = function()
            graph.capture_end()
        return graph, output

    def free_and_add(x):
        garbage.pop()
        return [x + 1]

    with on_gpu():
        x, replays = torch.ones(2, device="cuda"), Replays()
        garbage = [record(lambda: 3 * x), None]
        assert [replays.run(free_and_add, x)[0].tolist() for _ in range(2)] == [[2, 2]] * 2
        garbage, replays = [Replays()], Replays()
        for own in (garbage[0], garbage[0], replays, replays):
            own.run(lambda x: [2 * x], x)
        graph, (output,) = record(lambda: free_and_add(x))
        graph.replay()
        assert output.tolist() == [2, 2]


def test_nothing_is_recorded_while_another_thread_may_wait_for_the_device(on_gpu):
    with on_gpu(), ThreadPoolExecutor(1) as thread:
        replays, x = Replays(), torch.ones(1, device="cuda")
        for k in range(1, 4):
            thread.submit(torch.cuda.synchronize)
            assert float(replays.run(lambda x, k=k: [k * x], x)[0]) == k


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * float(x[0]),
        lambda x: x[x > 0],
        lambda x: x[[1, 0]],
        lambda x: x + x.new_tensor([1.0, 2.0]),
        lambda x: x + torch.ones(2).cuda(),
        lambda x: x.cpu(),
    ],
)
def test_the_emulation_refuses_to_record_what_needs_the_host(fault, emulated):
    with emulated():
        replays, x = Replays(), torch.ones(2, device="cuda")
        replays.run(lambda x: [fault(x)], x)
        with pytest.raises(RuntimeError, match="when stream is capturing"):
            replays.run(lambda x: [fault(x)], x)


def test_a_graph_keeps_the_numbers_that_it_was_recorded_with(on_gpu):
    with on_gpu():
        replays, x = Replays(), torch.ones(1, device="cuda")
        assert [float(replays.run(lambda x, k=k: [k * x], x)[0]) for k in (1, 2, 3)] == [1, 2, 2]


@pytest.mark.parametrize(("batch", "n"), [(30, 100), (3, 257), (2, 701), (4, 530), (1, 1027)])
def test_factors_solve_and_invert_as_numpy_does_and_a_failure_spoils_no_other(batch, n, on_gpu):
    rng = np.random.default_rng(0)
    points, rows = rng.normal(size=(batch, n, 5)), rng.normal(size=(batch, 2, n))
    matrices, sound = points @ points.transpose(0, 2, 1) + np.eye(n), slice(batch > 1, None)
    matrices[: sound.start, -2, -2] = -1
    with on_gpu():
        cholesky = Cholesky(M := torch.tensor(matrices, device="cuda"))
        solved = cholesky.solve(cholesky.whiten(M.new_tensor(rows))).cpu()
        inverse, pivots = cholesky.inverse(torch.full_like(M, torch.nan)).cpu(), cholesky.log_pivots().cpu()
    expected = np.linalg.inv(matrices[sound])
    np.testing.assert_allclose(inverse[sound], expected, atol=1e-12)
    np.testing.assert_allclose(solved[sound], rows[sound] @ expected, atol=1e-11)
    np.testing.assert_allclose(2 * pivots[sound].sum(dim=1), np.linalg.slogdet(matrices[sound])[1])
    assert pivots[: sound.start].isnan().all()


def fit_and_predict(seed=1):
    X, y = make_data(150, 4, seed=seed)
    return SparseProjectionRegressor(device="cuda").fit(X, y).predict(X, return_std=True)


@needs_cuda
def test_threads_without_graphs_get_the_same_digits():
    found = fit_and_predict()
    with ThreadPoolExecutor(2) as threads:
        np.testing.assert_array_equal(list(threads.map(fit_and_predict, [1, 1])), [found, found])


@needs_cuda
def test_fits_leave_the_users_generator_graphs_and_memory_alone():
    state = torch.cuda.get_rng_state()
    for _ in range(2):
        fit_and_predict()
    reserved = torch.cuda.memory_reserved()
    for _ in range(3):
        fit_and_predict()
    assert torch.cuda.memory_reserved() <= reserved + 2**23
    assert torch.equal(state, torch.cuda.get_rng_state())
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        draws = torch.rand(1000, device="cuda")
    graph.replay()
    assert float(draws.mean()) == pytest.approx(0.5, abs=0.05)
