"""Two real processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from sparsegp import FSEG, SparseProjectionRegressor
from sparsegp._data.partition import partition
from sparsegp._model.marginals import Marginals
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Curves
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.table import Table
from tests.internals import make_candidate, make_gaussian
from tests.support import make_data, make_model


def halves():
    """The two blocks that one process makes of the whole table."""
    X, y = make_data(160, seed=1)
    blocks = partition(torch.tensor((X - X.mean(0)) / X.std(0)), 2).blocks
    return [(X[rows], y[rows]) for rows in blocks]


def sum_of_curves():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(200, 6))
    return X, np.sin(X[:, :4] * [7, 9, 11, 13]).sum(axis=1) + 0.1 * rng.standard_normal(200)


def evaluate_curves(rows, n_blocks, distributed=False):
    """L and its derivatives for shared curves, on some rows of one table whose marginals are given."""
    X, y = map(torch.tensor, sum_of_curves())
    table = Table(X[rows], make_gaussian(y[rows], distributed=distributed), Space([0, 1]))
    sample = TableSample(
        table, list(torch.arange(len(table.X)).chunk(n_blocks)), marginals=Marginals.of(X, [0, 1])
    )
    model = make_candidate((0, 1), np.eye(2), PROFILES["rbf"], True, log_signal=-1.0)
    model = model.with_term(Curves(), [0.0, 0.0], 0.3)
    found = sample.objective(model, precise=True).evaluate(model.theta, np.arange(len(model.theta)))
    return [
        found.value,
        sample.factorise(model).loss,
        *found.gradient.tolist(),
        *found.curvature.flatten().tolist(),
    ]


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    """The folder of both processes' results, and their run. After those, one dies in a further fit."""
    folder = tmp_path_factory.mktemp("distributed")
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = [sys.executable, *launcher, "-m", "tests.distributed_worker", str(folder)]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    root = Path(__file__).parents[1]
    run = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, timeout=240)
    return folder, run


def test_two_processes_match_one_on_the_same_blocks(launched):
    folder, finished = launched
    assert len(list(folder.glob("*.json"))) == 2, finished.stderr
    first, second = (json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    X, y = make_data(160, seed=1)
    alone = FSEG(make_model(X, y, rank=1), n_blocks=2).run()
    np.testing.assert_allclose(first["losses"], [point.loss for point in alone], atol=1e-6)
    # The estimator confirms on blocks that each process cuts for itself, so it agrees only statistically.
    np.testing.assert_allclose(
        first["projection"], SparseProjectionRegressor(n_blocks=2).fit(X, y).projection_, rtol=0.3
    )
    assert first["n_rows"] == 160
    np.testing.assert_allclose(first["shared"], evaluate_curves(slice(None), 4), atol=1e-7)
    assert np.any(first["refined"], axis=0).tolist() == [True] * 3 + [False] * 2
    assert first["terms"] == "warps, curves"
    assert np.any(first["curves"], axis=0).tolist() == [True] * 4 + [False] * 2


def test_a_dead_worker_ends_the_run_with_an_error(launched):
    _, finished = launched
    assert finished.returncode != 0
    assert "another process of the distributed fit died" in finished.stderr


def test_a_missing_process_group_is_named():
    with pytest.raises(RuntimeError, match="init_process_group"):
        SparseProjectionRegressor(distributed=True).fit(*make_data())
