import numpy as np
import pytest
import torch

from sparsegp._model.profiles import PROFILES
from sparsegp._posterior import count_neighbours, exact, neighbours, posterior
from sparsegp._posterior.exact import ExactPosterior
from sparsegp._posterior.neighbours import NeighbourPosterior
from sparsegp._posterior.patchwork import PatchworkPosterior
from tests.internals import make_process
from tests.support import correlation

SIGNAL, NOISE, MEAN = 1.5, 0.05, 0.3
PROCESS = make_process(PROFILES["matern32"], log_signal=np.log(SIGNAL), log_noise=np.log(NOISE), mean=MEAN)


def problem(dims=2, n=150):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n + 30, dims))
    return (
        torch.tensor(Z[:n]),
        torch.tensor(np.sin(Z[:n].sum(1)) + 0.2 * rng.standard_normal(n)),
        torch.tensor(Z[n:]),
    )


def k(a, b):
    return SIGNAL * correlation("matern32", np.asarray(a), np.asarray(b))


def textbook(Z, y, queries):
    weights = np.linalg.solve(k(Z, Z) + NOISE * np.eye(len(Z)), k(Z, queries))
    return MEAN + weights.T @ (y.numpy() - MEAN), SIGNAL - (weights * k(Z, queries)).sum(0)


@pytest.mark.parametrize(
    "make",
    [
        ExactPosterior,
        lambda *data: NeighbourPosterior(*data, 150),
        lambda *data: PatchworkPosterior(*data, 1),
    ],
    ids=["exact", "all neighbours", "one patch"],
)
def test_the_exact_cases_equal_the_textbook(make, monkeypatch):
    monkeypatch.setattr(exact, "elements_per_chunk", lambda device: 1000)
    Z, y, queries = problem()
    np.testing.assert_allclose(
        torch.stack(make(PROCESS, Z, y).predict(queries, True)), textbook(Z, y, queries), atol=1e-9
    )


def test_neighbours_condition_on_the_rows_in_and_around_a_region():
    Z, y, queries = problem(dims=1)
    local = NeighbourPosterior(PROCESS, Z, y, size=30)
    found = torch.stack(local.predict(queries, True))
    for query, region, own in zip(queries, local._tree.locate(queries).tolist(), found.T, strict=True):
        rows, inside = local.rows[region], Z[local._tree.blocks[region], 0]
        np.testing.assert_allclose(own, np.ravel(textbook(Z[rows], y[rows], query[None])), atol=1e-9)
        assert len(rows.unique()) == 30 and set(local._tree.blocks[region].tolist()) < set(rows.tolist())
        is_between = (Z[rows].min() <= Z) & (Z[rows].max() >= Z)
        assert is_between.sum() == 30 and Z[rows].min() <= inside.min() and inside.max() <= Z[rows].max()


def test_a_prediction_depends_on_neither_its_batch_nor_the_factors_that_are_kept(monkeypatch):
    monkeypatch.setattr(neighbours, "_MAX_KEPT", 2 * 40**2)
    Z, y, queries = problem()
    local = NeighbourPosterior(PROCESS, Z, y, size=40)
    together = torch.stack(local.predict(queries, True))
    np.testing.assert_allclose(
        torch.cat([torch.stack(local.predict(q[None], True)) for q in queries], 1), together
    )
    assert sum(own._kept_factor is not None for own in local._regions.values()) == 2


@pytest.mark.parametrize("size", [40, 150])
def test_leaving_a_row_out_equals_predicting_it_from_the_rest_of_its_gp(size):
    Z, y, _ = problem()
    local = NeighbourPosterior(PROCESS, Z, y, size)
    rows, errors, variances = (local if size < len(Z) else ExactPosterior(PROCESS, Z, y)).leave_out()
    assert sorted(rows.tolist()) == list(range(len(Z)))
    for row, error, variance in zip(rows, errors, variances, strict=True):
        others = local.rows[int(local._tree.locate(Z[row, None]))]
        mean, doubt = textbook(Z[others := others[others != row]], y[others], Z[row, None])
        np.testing.assert_allclose([error, variance], [y[row] - mean[0], doubt[0] + NOISE], atol=1e-9)


def test_the_default_loses_little_where_it_stops_being_exact(monkeypatch):
    Z, y, queries = problem(dims=4, n=700)
    monkeypatch.setattr("sparsegp._posterior._EXACT_ROWS", {"cpu": 699})
    assert [count_neighbours("auto", n, Z.device) for n in (699, 700, 10**6)] == [699, 493, 256]
    mean, variance = posterior("auto", PROCESS, Z, y).predict(queries, True)
    expected_mean, expected_variance = textbook(Z, y, queries)
    assert 0 < np.mean((mean.numpy() - expected_mean) ** 2 / expected_variance) < 0.01
    np.testing.assert_allclose(variance, expected_variance, rtol=0.02)


def test_a_factor_of_nan_is_refused_even_if_the_solver_reports_success(monkeypatch):
    factorise = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda M, out: factorise(M, out=out)[1].zero_())
    Z, y, _ = problem(n=5)
    with pytest.raises(ValueError, match="not positive definite"):
        ExactPosterior(PROCESS, Z * np.nan, y)


@pytest.mark.parametrize("dims", [1, 2, 4])
def test_neighbouring_patches_agree_at_boundary_points(dims):
    Z, y, _ = problem(dims)
    patchwork = PatchworkPosterior(PROCESS, Z, y, 5)
    assert len(patchwork.boundary) >= 4
    for point, sides in zip(patchwork.boundary, patchwork.sides.tolist(), strict=True):
        first, second = (torch.cat(patchwork.predict_in_region(side, point[None])) for side in sides)
        assert sides[0] != sides[1]
        np.testing.assert_allclose(first, second, atol=1e-4)


def test_patchwork_equals_conditioning_one_joint_gaussian():
    Z, y, queries = problem(n=60)
    patchwork = PatchworkPosterior(PROCESS, Z, y, 3)
    tree, boundary, (below, above) = patchwork.partition, patchwork.boundary, patchwork.sides.T
    # Independent GPs, one a region, at: the rows, each boundary point from either side, and the queries.
    points = torch.cat([Z, boundary, boundary, queries])
    region = torch.cat([tree.locate(Z), below, above, tree.locate(queries)]).numpy()
    prior = k(points, points) * (region[:, None] == region)
    eye, b = np.eye(len(points)), len(boundary)
    observe = np.r_[eye[:60], eye[60 : 60 + b] - eye[60 + b : 60 + 2 * b]]
    cross = observe @ prior[:, -30:]
    weights = np.linalg.solve(
        observe @ prior @ observe.T + np.diag(np.r_[np.full(60, NOISE), np.full(b, 1.5e-10)]), cross
    )
    expected = MEAN + weights[:60].T @ (y.numpy() - MEAN), SIGNAL - (weights * cross).sum(0)
    np.testing.assert_allclose(torch.stack(patchwork.predict(queries, True)), expected, atol=1e-5)
