"""How likely each input of a trend is to matter."""

import numpy as np
import torch
from scipy.special import softmax
from scipy.stats import norm

from sparsegp._search.trend import _relevance


def test_relevance_over_several_parts_is_the_posterior_mean_of_a_normal_mixture():
    z = np.random.default_rng(0).standard_normal(300) * np.where(np.arange(300) % 10, 1, 5)
    grid = np.linspace(0.02, 1, 50)
    shares, multiples = grid[:, None, None], (z**2).max() ** grid[:, None]
    relevant = shares * norm.pdf(z, scale=np.sqrt(multiples))
    either = relevant + (1 - shares) * norm.pdf(z)
    expected = np.einsum("ab,abi->i", softmax(np.log(either).sum(axis=-1)), relevant / either)
    np.testing.assert_allclose(_relevance(torch.tensor(z**2)), expected, rtol=1e-9)
