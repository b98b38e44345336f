"""The paper's three baselines, and ARD with BIC: each orders the inputs, and BIC says how many to keep."""

from benchmarks.baselines.selection import select_with_baselines

__all__ = ["select_with_baselines"]
