import contextlib

import pytest
import torch

from benchmarks.emulated_device import EmulatedDevice


@contextlib.contextmanager
def emulated():
    """Work on the emulated device, which must include nothing that would not repeat on CUDA."""
    with EmulatedDevice() as gpu:
        yield gpu
    assert [str(site) for site in gpu.unrepeatable] == []


@pytest.fixture(scope="session")
def on_gpu():
    return emulated


@pytest.fixture
def tf32():
    """TF32 is on for CUDA, and no switch is left behind."""
    switches = torch.backends.cuda.matmul
    name, value = ("fp32_precision", "tf32") if hasattr(switches, "fp32_precision") else ("allow_tf32", True)
    before = getattr(switches, name)
    setattr(switches, name, value)
    yield
    setattr(switches, name, before)
