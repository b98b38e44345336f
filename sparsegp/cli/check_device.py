"""``sparsegp check-device``: whether a GPU gives the CPU's answers, and how much faster."""

import argparse
import time
from typing import NamedTuple

import numpy as np
import torch

from sparsegp import SparseProjectionRegressor
from sparsegp._data.devices import checked_device, fast_dtype
from sparsegp._search.table import default_blocks

_ROWS, _INPUTS = (400, 4000), 10
# In predictive standard deviations. Rounding alone moves the point at which a fit stops by less.
_TOLERANCE = 0.1
_LINE = "{:>7}  {:<8}{:>9}{:>11}{:>10}"


class _Run(NamedTuple):
    selected: list[bool]
    rank: int
    moments: np.ndarray
    seconds: dict[str, float]


def run(args: argparse.Namespace) -> int:
    if not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda or torch.version.hip else "was built without CUDA"
        raise RuntimeError(f"there is no CUDA device to check: PyTorch {torch.__version__} {cause}")
    if (device := checked_device(args.device)).type != "cuda":
        raise ValueError(f"--device must be cuda or cuda:N, got {args.device!r}")
    threads = torch.get_num_threads()
    print(
        f"{torch.cuda.get_device_name(device)} against {threads} CPU thread(s), PyTorch {torch.__version__}"
    )
    if fast_dtype(device) == torch.float64:
        print("TF32 is on, so the device works in float64 throughout.")
    print(f"\n{_LINE.format('Rows', 'Work', 'CPU, s', 'Device, s', 'Speed-up')}", flush=True)

    sizes, findings = args.rows or _ROWS, []
    _fitted(min(*sizes, 100), torch.device("cpu"))  # The first fit pays for imports.
    for n_rows in sizes:
        # The device's first run warms it up, and its second is timed.
        here, first, there = (_fitted(n_rows, where) for where in (torch.device("cpu"), device, device))
        for work, seconds in there.seconds.items():
            times = f"{here.seconds[work]:.2f}", f"{seconds:.2f}", f"{here.seconds[work] / seconds:.2f}x"
            print(_LINE.format(f"{n_rows:,}", work, *times), flush=True)
        findings += [(passed, f"{n_rows:,} rows: {text}") for passed, text in _compared(here, there, first)]
    print()
    for passed, text in findings:
        print(f"{'ok' if passed else 'FAILED':<8}{text}")
    return 0 if all(passed for passed, _ in findings) else 1


def _fitted(n_rows: int, device: torch.device) -> _Run:
    """Two clear directions among idle inputs, so that no choice is close enough for rounding to turn it."""
    rng = np.random.default_rng(0)
    X, queries = rng.uniform(-2, 2, size=(2, n_rows, _INPUTS))
    y = np.sin(X[:, 0] - 0.7 * X[:, 1]) * (1 + 0.4 * X[:, 2]) + 0.1 * rng.standard_normal(n_rows)
    start = time.perf_counter()
    n_blocks = default_blocks(n_rows, torch.device("cpu"))  # A GPU's own would give another model.
    gp = SparseProjectionRegressor(n_blocks=n_blocks, device=device).fit(X, y)
    if gp.interrupted_:  # The fit absorbed Ctrl-C, and half a fit proves nothing.
        raise KeyboardInterrupt
    middle = time.perf_counter()
    # Both calls end by reading results back, so the device has no work left when the clock is read.
    moments = np.array(gp.predict(0.9 * queries, return_std=True))
    seconds = {"fit": middle - start, "predict": time.perf_counter() - middle}
    return _Run(gp.get_support().tolist(), gp.rank_, moments, seconds)


def _compared(here: _Run, there: _Run, again: _Run) -> list[tuple[bool, str]]:
    gap = float((np.abs(there.moments - here.moments) / here.moments[1]).max())
    return [
        ((here.selected, here.rank) == (there.selected, there.rank), "the same inputs and rank as the CPU"),
        (gap <= _TOLERANCE, f"predictions within {_TOLERANCE} standard deviations of the CPU's ({gap:.1g})"),
        (np.array_equal(there.moments, again.moments), "a second fit on the device repeats exactly"),
    ]
