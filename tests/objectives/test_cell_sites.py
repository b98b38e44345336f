"""Sites on rows that repeat their inputs, against the same sites with a matrix among all the rows."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from sparsegp._data.rows import REPLICATE, RowFacts
from sparsegp._data.target import Target
from sparsegp._likelihoods import Binary, Bounded, Classes, Counts, Likelihood
from sparsegp._model.average import Average
from sparsegp._model.profiles import PROFILES
from sparsegp._model.terms import Curves, Trend
from sparsegp._objectives import propagation
from tests.internals import make_candidate, make_sample
from tests.support import finite_differences

RNG = np.random.default_rng(0)
CELLS = np.r_[:12, RNG.integers(8, size=24)][RNG.permutation(36)]
X = RNG.standard_normal((12, 2))[CELLS]
LATENT, WEIGHTS = X[:, 0] + 0.7 * RNG.standard_normal(36), RNG.uniform(0.3, 3, 36)


def observe(kind, y, has_replicates=False, **facts):
    target = Target.of(torch.tensor(np.asarray(y, float)), RowFacts(**facts))
    return kind.of(target.with_key(REPLICATE, torch.tensor(CELLS * 1.0)) if has_replicates else target)[0]


LIKELIHOODS = {
    "binary": observe(Binary, LATENT > 0),
    "classes": observe(Classes, np.digitize(LATENT, [-0.5, 0.5]), True),
    "counts": observe(Counts, RNG.poisson(np.exp(1 + LATENT)), weights=WEIGHTS),
    "bounded": observe(Bounded, LATENT.clip(-0.4, 1), True, weights=WEIGHTS),
}
FORMS = {
    "dense": lambda model: model.to_dense(model.S + 0.2),
    "warps and curves": lambda model: model.with_warps().with_term(Curves(), [1.2, 0.5], 0.3),
    "trend alone": lambda model: model.drop([0, 1]).with_term(Trend((0, 1)), [-1.0]),
}


@pytest.fixture(params=LIKELIHOODS)
def setting(request, monkeypatch):
    """A model, its sample in cells, and the same sample without them."""
    monkeypatch.setattr(propagation, "TOLERANCE", 1e-15)
    likelihood, S = LIKELIHOODS[request.param], np.diag([0.7, 0.4])
    model = make_candidate((0, 1), S, PROFILES["matern52"], True, likelihood, log_signal=0.2, log_noise=-0.5)
    with monkeypatch.context() as patch:
        patch.setattr(Likelihood, "_find_cells", lambda *_: None)
        (by_rows := make_sample(X, likelihood)).objective(model)
    return model, make_sample(X, likelihood), by_rows


@pytest.mark.parametrize("form", FORMS)
def test_the_loss_and_the_gradient_are_those_of_the_rows(setting, form):
    model, *samples = FORMS[form](setting[0]), *setting[1:]
    objectives, theta = [sample.objective(model, precise=True) for sample in samples], model.theta
    found, expected = (own.evaluate(theta, np.arange(len(theta))) for own in objectives)
    assert found.value == pytest.approx(expected.value, abs=1e-7)
    slopes = finite_differences(lambda point: objectives[1].losses(point[None])[0], theta, 1e-5)
    np.testing.assert_allclose(found.gradient, slopes, atol=1e-5)
    n = model.entries.numel()
    np.testing.assert_allclose(found.curvature[:n, :n], expected.curvature[:n, :n], atol=1e-5)
    # That of the noise is approximate, since it only scales a step.
    ratios = (found.curvature.diagonal() + 0.01) / (expected.curvature.diagonal() + 0.01)
    assert ratios.min() > 0.5 and ratios.max() < 2


def test_all_that_follows_a_fit_is_that_of_the_rows(setting):
    model, in_cells, by_rows = setting
    model, other = in_cells.fit(model, max_iterations=1, precise=True), FORMS["trend alone"](model)

    def describe(sample):
        fitted, nearby = sample.factorise(model), replace(model, S=1.2 * model.S)
        yield [
            fitted.loss,
            sample.factorise_average(Average(model, other, 0.3)).loss,
            *sample.losses([nearby]),
        ]
        for factor, (response, root) in zip(fitted.factors, fitted.observe(), strict=True):
            yield from (factor.inverse, factor.a, factor.sites.log_scores, response, root)

    for found, expected in zip(describe(in_cells), describe(by_rows), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-4)


def test_only_a_matrix_among_the_cells_is_factorised(setting, monkeypatch):
    (model, in_cells, _), sizes, factorise = setting, set(), torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda M, **k: sizes.add(M.shape[-1]) or factorise(M, **k)
    )
    in_cells.fit(model, max_iterations=2)
    assert sizes == {12}
