import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from sparsegp import SparseProjectionRegressor

NAMES = ["$a_$ cost", "_hidden", "depth", "spare", "constant"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def table():
    """y = sin(u + v) + w² / 2, with u, v and w in very different units and under awkward names."""
    rng = np.random.default_rng(0)
    Z = rng.uniform(-1.5, 1.5, (120, 5))
    y = np.sin(Z[:, 0] + Z[:, 1]) + Z[:, 2] ** 2 / 2 + 0.05 * rng.standard_normal(120)
    return pd.DataFrame(Z * [1, 100, 0.01, 1, 0] + [0, 500, 0, 0, 3], columns=NAMES), pd.Series(
        y, name="$y_$"
    )


@pytest.fixture(scope="session")
def fitted(table):
    return SparseProjectionRegressor(kernel="rbf", rank=2, random_state=0).fit(*table)


@pytest.fixture(scope="session")
def empty(table):
    return SparseProjectionRegressor(kernel="rbf", random_state=0).fit(table[0].iloc[:, 3:], table[1])
