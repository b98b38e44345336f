"""How y depends on the latent function f."""

from sparsegp._likelihoods.base import Likelihood
from sparsegp._likelihoods.gaussian.likelihood import Gaussian

LIKELIHOODS: dict[str, type[Likelihood]] = {kind.name: kind for kind in [Gaussian]}
"""By the names that saved files use."""
