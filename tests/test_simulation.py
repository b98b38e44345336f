import numpy as np
import pytest

from sparsegp.simulation import simulate
from tests.support import correlation


def test_the_projection_has_orthogonal_rows_on_the_relevant_inputs():
    data = simulate(20, n_relevant=5, rank=3, random_state=0)
    gram = data.S @ data.S.T
    assert data.S.shape == (3, 10) and data.support.sum() == 5
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-10)


def test_row_lengths_are_inverse_gamma_and_y_has_the_stated_covariance():
    runs = [simulate(30, rank=1, noise_std=0.5, random_state=seed) for seed in range(400)]
    assert np.mean([1 / np.linalg.norm(run.S) for run in runs]) == pytest.approx(1, abs=0.15)
    covariances = [
        correlation("exponential", run.X @ run.S.T, run.X @ run.S.T) + 0.25 * np.eye(30) for run in runs
    ]
    squares = [run.y @ np.linalg.solve(K, run.y) / 30 for run, K in zip(runs, covariances, strict=True)]
    assert np.mean(squares) == pytest.approx(1, abs=0.04)


def test_an_impossible_rank_is_refused():
    with pytest.raises(ValueError, match="rank <= n_relevant"):
        simulate(rank=4, n_relevant=3)
