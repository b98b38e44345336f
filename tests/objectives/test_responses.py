"""Responses that share a factorisation, against the same responses one at a time."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from sparsegp._data.rows import RowFacts
from sparsegp._data.target import Target
from sparsegp._likelihoods import Gaussian
from sparsegp._likelihoods.gaussian.responses import Responses
from sparsegp._model.terms import Trend
from sparsegp._search.space import Space
from sparsegp._search.table import Table


@pytest.mark.parametrize("count", [1, 3, 6])
@pytest.mark.parametrize(("n_blocks", "groups"), [(1, None), (3, None), (1, np.arange(36) // 3)])
def test_the_loss_and_its_gradient_are_the_sums_of_the_responses(count, n_blocks, groups):
    rng = np.random.default_rng(0)
    X, Y = torch.from_numpy(rng.normal(size=(36, 3))), torch.from_numpy(rng.normal(size=(36, count)))
    target = Target.of(Y[:, 0], RowFacts.checked(36, None, groups, None))

    def measure(likelihood):
        sample = Table(X, likelihood, Space([0, 1, 2]), n_blocks).sample(36)
        model = sample.empty.add_columns([0, 1], X.new_tensor(0.7)).with_term(Trend((2,)), [-1.0])
        shared = model.parameters["shared_errors"] * 0 + 0.3
        model = model.with_values(log_signal=0.2, log_noise=-1.0, mean=0.1, shared_errors=shared)
        found, fitted = sample.objective(model, precise=True).evaluate(model.theta), sample.factorise(model)
        assert fitted.loss == pytest.approx(found.value)
        return found.value, found.gradient, fitted.leave_one_out().errors.numpy()

    loss, gradient, errors = measure(Responses(replace(target, values=Y), temper=0.4))
    losses, gradients, each = zip(
        *(measure(Gaussian(replace(target, values=y))) for y in Y.split(1, 1)), strict=True
    )
    assert loss == pytest.approx(0.4 * sum(losses))
    np.testing.assert_allclose(gradient, 0.4 * sum(gradients), atol=1e-7)
    np.testing.assert_allclose(errors, np.concatenate(each), atol=1e-7)
