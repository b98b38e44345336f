"""What the search does differently on many rows, for speed."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from sparsegp import SparseProjectionRegressor
from sparsegp._fit import stages
from sparsegp._model.profiles import PROFILES
from sparsegp._search.fitter import Fitter
from sparsegp._search.rule import Rule
from sparsegp._search.space import Space
from sparsegp._search.state import Search
from sparsegp._search.table import Table
from tests.internals import make_gaussian


def table(n, frequency=1.0, p=4):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(n, p))
    return X, np.sin(frequency * X[:, 0]) * np.cos(frequency * X[:, 1]) + 0.2 * rng.standard_normal(n)


@pytest.fixture
def block_sizes(monkeypatch):
    sizes, screen = [], stages.screen

    def recorded(search):
        sizes.append(search.sample.chunks[0].shape[1])
        return screen(search)

    monkeypatch.setattr("sparsegp._fit.screen", recorded)
    return sizes


def test_small_blocks_choose_and_the_asked_blocks_fit(block_sizes):
    X, y = table(1200)
    gp = SparseProjectionRegressor(kernel="rbf", n_blocks=2).fit(X, y)
    assert block_sizes == [120] and gp.get_support(indices=True).tolist() == [0, 1]

    solution = gp._solution
    blocks = [rows.numpy() for chunk in solution._sample(1200).chunks for rows in chunk]
    assert [len(rows) for rows in blocks] == [600, 600]
    z, target = gp.project(X), solution.target.y.numpy()

    variances = np.array([solution.model.signal_variance, solution.model.noise_variance])

    def loss(log_factors):
        (signal, noise), total = variances * np.exp(log_factors), 0.0
        for rows in blocks:
            K = signal * np.exp(-((z[rows, None] - z[rows]) ** 2).sum(axis=-1) / 2) + noise * np.eye(600)
            residual = target[rows] - solution.model.parameters["mean"].item()
            total += (residual @ np.linalg.solve(K, residual) + np.linalg.slogdet(K)[1]) / 2
        return total

    assert loss(np.zeros(2)) == pytest.approx(solution.model.loss, abs=3)
    assert loss(np.zeros(2)) - minimize(loss, np.zeros(2), options={"maxiter": 2}).fun < 1


@pytest.mark.parametrize(("n_distinct", "explored"), [(700, 233), (100, 700)])
def test_an_exact_fit_of_many_distinct_rows_is_explored_in_blocks(n_distinct, explored, block_sizes):
    X = np.resize(table(n_distinct)[0], (700, 4))
    y = np.sin(X[:, 0]) * np.cos(X[:, 1]) + 0.2 * np.random.default_rng(1).standard_normal(700)
    gp = SparseProjectionRegressor(kernel="rbf").fit(X, y)
    assert block_sizes == [explored] and gp.get_support(indices=True).tolist() == [0, 1]
    solution = gp._solution
    assert solution._sample(700).factorise(solution.model).loss == pytest.approx(
        solution.model.loss, abs=1e-3
    )


def test_a_poor_fit_on_small_blocks_is_tried_again_on_large_ones(block_sizes):
    X, _ = table(1200, p=2)
    gp = SparseProjectionRegressor(kernel="rbf").fit(X, np.random.default_rng(1).standard_normal(1200))
    assert block_sizes == [120, 400] and gp.rank_ == 0


def test_importances_on_blocks_are_near_those_of_the_exact_likelihood():
    X, y = table(1100)
    blocks, exact = (
        SparseProjectionRegressor(kernel="rbf", n_blocks=n).fit(X, y + 0.1 * X[:, 2]).importance()
        for n in (3, 1)
    )
    assert exact["selected"].tolist() == [True, True, True, False]
    np.testing.assert_allclose(blocks["importance"], exact["importance"], rtol=0.15)


@pytest.mark.parametrize("scale", [None, 1e-3], ids=["dropped", "faint"])
def test_the_confirmation_finds_a_pair_that_the_first_blocks_missed(scale):
    X, y = map(torch.tensor, table(1200, p=8))
    y += 0.5 * (1.5 * X[:, 4]).sin() * (1.5 * X[:, 5]).sin()
    rows = Table(X, make_gaussian(y), Space(list(range(8)), kernel=PROFILES["rbf"]), n_blocks=3)
    sample = rows.sample(1200, is_quick=True)
    search = Search(sample, rows.space, Rule(1200, 8), Fitter())
    model = search.fit(sample.empty.with_signal(0.5).add_columns([0, 1], X.new_tensor(0.5)))
    search.lines["axes"] = [
        search.fitter.fit(sample, model.add_columns([4, 5], X.new_tensor(scale)), iterations=0)
        if scale
        else model
    ]
    assert sorted(stages.confirm(search, rows).best.columns) == [0, 1, 4, 5]
