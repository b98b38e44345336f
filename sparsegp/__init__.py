"""Gaussian process regression that says which inputs matter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegp.classifier import SparseProjectionClassifier
    from sparsegp.estimator import SparseProjectionRegressor
    from sparsegp.fseg import FSEG
    from sparsegp.kernel import SparseProjectionKernel
    from sparsegp.survival import SparseProjectionSurvival

__all__ = [
    "FSEG",
    "SparseProjectionClassifier",
    "SparseProjectionKernel",
    "SparseProjectionRegressor",
    "SparseProjectionSurvival",
]
__version__ = "0.1.0"

# Loaded on first use, so that the command can answer --help or refuse a file without importing torch.
_MODULES = {
    "FSEG": "fseg",
    "SparseProjectionClassifier": "classifier",
    "SparseProjectionKernel": "kernel",
    "SparseProjectionRegressor": "estimator",
    "SparseProjectionSurvival": "survival",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sparsegp' has no attribute {name!r}")
    return getattr(import_module(f"sparsegp.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
