"""How y depends on the latent function f."""

from sparsegp._likelihoods.base import Likelihood
from sparsegp._likelihoods.bounded import Bounded
from sparsegp._likelihoods.classes import Binary, Classes
from sparsegp._likelihoods.counts import Counts
from sparsegp._likelihoods.gaussian.likelihood import Gaussian

_KINDS: list[type[Likelihood]] = [Gaussian, Counts, Bounded, Binary, Classes]
LIKELIHOODS = {kind.name: kind for kind in _KINDS}
"""By the names that saved files use."""
