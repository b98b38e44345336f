import contextlib
import os
import threading
from unittest import mock

import pytest
import torch

from benchmarks.emulated_device import EmulatedDevice
from sparsegp import _fit
from sparsegp._fit.design import _identify

# The tests' matrices are small, and several test processes share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

_selections = {}


@pytest.fixture
def shared_searches(monkeypatch):
    """A search is run once for each prepared table. All before and after it still runs for every fit."""
    search = _fit.select

    def select(table, fitter, rivals=None, selection="strict", *guide):
        if (key := _identify(table, selection)) not in _selections:
            _selections[key] = search(table, fitter, rivals, selection, *guide)
        return _selections[key]

    monkeypatch.setattr(_fit, "select", select)


def earlier_threads_hidden():
    """A pool that another test has left running would keep a fit from using graphs."""
    list_threads, earlier = threading.enumerate, set(threading.enumerate()) - {threading.current_thread()}
    return mock.patch("threading.enumerate", lambda: [own for own in list_threads() if own not in earlier])


@pytest.fixture(scope="session")
def emulated():
    """Work on the emulated device, which must include nothing that would not repeat on CUDA."""

    @contextlib.contextmanager
    def enter():
        with earlier_threads_hidden(), EmulatedDevice() as gpu:
            yield gpu
        assert [str(site) for site in gpu.unrepeatable] == []

    return enter


@pytest.fixture(scope="session")
def on_gpu(emulated):
    """Work on the real GPU if there is one, and otherwise on the emulated device."""
    return earlier_threads_hidden if torch.cuda.is_available() else emulated


@pytest.fixture
def tf32():
    """TF32 is on for CUDA, and no switch is left behind."""
    switches = torch.backends.cuda.matmul
    name, value = ("fp32_precision", "tf32") if hasattr(switches, "fp32_precision") else ("allow_tf32", True)
    before = getattr(switches, name)
    setattr(switches, name, value)
    yield
    setattr(switches, name, before)
