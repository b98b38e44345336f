import re
from functools import partial

import pytest
import torch

from sparsegp import SparseProjectionRegressor
from sparsegp.cli import check_device, main


@pytest.fixture(autouse=True)
def quick_fits(monkeypatch):
    quick = partial(SparseProjectionRegressor, rank=1, kernel="rbf", robust=False)
    monkeypatch.setattr(check_device, "SparseProjectionRegressor", quick)
    monkeypatch.setattr(check_device, "_INPUTS", 3)


def test_a_sound_device_passes_and_is_timed(emulated, capsys):
    with emulated() as gpu:
        assert main(["check-device", "--rows", "20"]) == 0
    out = capsys.readouterr().out
    assert gpu.n_operations and out.startswith("Emulated device against")
    assert re.search(r"20 +fit +[\d.]+ +[\d.]+ +[\d.]+x", out) and out.count("\nok ") == 3


def test_a_device_that_errs_fails(emulated, monkeypatch, capsys):
    shifts, fit = iter([0, 0, 5, 6]), SparseProjectionRegressor.fit

    def faulty_fit(gp, X, y):
        shift = next(shifts)
        gp.set_params(device=None, include=2 if shift else 0, exclude=[0 if shift else 2])
        return fit(gp, X, y + shift)

    monkeypatch.setattr(SparseProjectionRegressor, "fit", faulty_fit)
    with emulated():
        assert main(["check-device", "--rows", "20"]) == 1
    assert capsys.readouterr().out.count("\nFAILED") == 3


def test_without_a_gpu_it_says_so(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(["check-device"]) == 1
    assert "there is no CUDA device to check" in capsys.readouterr().err


@pytest.mark.parametrize(("device", "message"), [("cpu", "must be cuda"), ("cuda:1", "sees 1 CUDA devices")])
def test_a_wrong_device_is_named(device, message, emulated, capsys):
    with emulated():
        assert main(["check-device", "--device", device]) == 1
    assert message in capsys.readouterr().err
