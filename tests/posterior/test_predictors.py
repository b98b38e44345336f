import numpy as np
import pytest
import torch

from sparsegp._model.profiles import PROFILES
from sparsegp._posterior import exact, neighbours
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
    [ExactPosterior, NeighbourPosterior, lambda *data: PatchworkPosterior(*data, 1)],
    ids=["exact", "all neighbours", "one patch"],
)
def test_the_exact_cases_equal_the_textbook(make, monkeypatch):
    monkeypatch.setattr(exact, "elements_per_chunk", lambda device: 1000)
    Z, y, queries = problem()
    np.testing.assert_allclose(
        torch.stack(make(PROCESS, Z, y).predict(queries, True)), textbook(Z, y, queries), atol=1e-9
    )


@pytest.mark.parametrize("tree_dimensions", [0, 10])
def test_neighbours_condition_on_the_nearest_rows(tree_dimensions, monkeypatch):
    monkeypatch.setattr(neighbours, "_MAX_TREE_DIMENSIONS", tree_dimensions)
    Z, y, queries = problem()
    found = torch.stack(NeighbourPosterior(PROCESS, Z, y, n_neighbours=12).predict(queries, True))
    for query, own in zip(queries, found.T, strict=True):
        rows = (Z - query).norm(dim=1).argsort()[:12]
        np.testing.assert_allclose(own, np.ravel(textbook(Z[rows], y[rows], query[None])), atol=1e-9)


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
