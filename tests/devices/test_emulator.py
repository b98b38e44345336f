"""The emulated device must catch planted faults, and let through what CUDA allows."""

import copy

import numpy as np
import pytest
import torch

from benchmarks.emulated_device import DEVICE, EmulatedDevice

# Each line is evaluated with x, a matrix on the device; i, repeated indices there; and h, x on the host.
REFUSED = {
    "x + h": "same device",
    "x[0] @ h": "same device",
    "torch.stack([x.sum(), h.sum()])": "same device",
    "h.sum().add_(x.sum())": "same device",
    "x.index_select(0, torch.tensor([0]))": "same device",
    "x.__setitem__(i, h)": "same device",
    "x.mT[1:].detach() * torch.ones(3)": "same device",
    "torch.nn.Linear(3, 1).double()(x)": "same device",
    "h[i]": "indices should be",
    "x.numpy()": "to numpy",
    "np.asarray(x)": "to numpy",
    "torch.randn(3, generator=torch.Generator(), device=x.device)": "generator",
    "x.normal_(generator=torch.Generator())": "generator",
    "i @ i": "not implemented",
    "torch.linalg.lstsq(x, x, driver='gelsd')": "gels",
}
COUNTED = {
    "unrepeatable": [
        "x.index_add_(0, i, x.clone())",
        "x[0].scatter_add(0, i, x[1])",
        "x[0].scatter_reduce(0, i, x[1], 'sum')",
        "x[0].scatter(0, i, x[1])",
        "x.__setitem__(i, x.clone())",
        "x.cumsum(0)",
        "x.index_put((i,), x)",
        "x.median(dim=0)",
        "x.requires_grad_().index_select(0, i)",
    ],
    "float32_products": ["x.float() @ x.float()", "torch.einsum('ij,jk', x.float(), x.float())"],
}
TO_THE_HOST = ["x.cpu()", "x.to(h)", "h.copy_(x)", "torch.tensor([x.sum()])"]
FREE = [
    "h.to(x)",
    "h.cuda()",
    "x.copy_(h)",
    "x.new_tensor([1.0])",
    "x[[0, 1]]",
    "x[torch.arange(2)]",
    "x[x > 0]",
    "x[: i[0]]",
    "x * h.sum()",
    "x @ x",
    "x.float()",
    "x[i]",
    "i.cumsum(0)",
    "x.median()",
    "x.index_put((i,), x, accumulate=True)",
    "x.masked_fill(x > 0, 1.0)",
    "torch.where(x > 0, x, 0.0)",
    "torch.linalg.cholesky_ex(x).L",
    "torch.zeros_like(x)",
    "torch.ones(2, device='cuda')",
    "copy.deepcopy(torch.nn.Parameter(x))",
    "torch.autograd.grad(x.requires_grad_().square().sum(), x)[0]",
]


def run(line):
    """The device of the line's result, and the counts that are not zero."""
    with EmulatedDevice() as gpu:
        h = torch.eye(3, dtype=torch.float64)
        names = {"x": h.cuda(), "i": torch.tensor([1, 1, 2]).cuda(), "h": h}
        device = getattr(eval(line, {"torch": torch, "np": np, "copy": copy}, names), "device", None)
    return device, {kind: total for kind in COUNTED if (total := getattr(gpu, kind).total())}


@pytest.mark.parametrize(("line", "message"), REFUSED.items())
def test_what_cuda_refuses_raises(line, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        run(line)


@pytest.mark.parametrize(("kind", "line"), [(kind, line) for kind in COUNTED for line in COUNTED[kind]])
def test_each_cost_is_counted_once_and_as_its_own_kind(kind, line):
    assert run(line)[1] == {kind: 1}


@pytest.mark.parametrize("line", FREE)
def test_other_work_stays_on_the_device_and_is_not_counted(line):
    assert run(line) == (DEVICE, {})


@pytest.mark.parametrize("line", TO_THE_HOST)
def test_results_can_be_fetched(line):
    assert run(line) == (torch.device("cpu"), {})


def test_modules_move_and_counts_name_the_caller():
    was_available = torch.cuda.is_available
    with EmulatedDevice() as gpu:
        x = torch.ones(2, device="cuda")
        with x.device:
            made_there = torch.nn.Linear(2, 2)
        moved = torch.nn.Linear(2, 1).to(x)
        moved(made_there(x)).sum().backward()
        assert moved.weight.grad.is_cuda and not moved.cpu().weight.is_cuda
        x.cumsum(0)
    assert {(site.file, site.function) for site in gpu.unrepeatable} == {
        ("tests/devices/test_emulator.py", "test_modules_move_and_counts_name_the_caller")
    }
    assert torch.cuda.is_available is was_available
