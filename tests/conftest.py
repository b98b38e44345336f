import os

import pytest
import torch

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
