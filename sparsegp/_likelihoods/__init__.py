"""How y depends on the latent function f."""

from sparsegp._likelihoods.base import Likelihood
from sparsegp._likelihoods.bounded import Bounded
from sparsegp._likelihoods.classes import Binary, Classes, Ranks
from sparsegp._likelihoods.counts import Counts
from sparsegp._likelihoods.gaussian.likelihood import Gaussian
from sparsegp._likelihoods.ordinal import Ordinal
from sparsegp._likelihoods.proportion import Proportion
from sparsegp._likelihoods.survival import Survival
from sparsegp._likelihoods.two_parts import TwoParts

_KINDS: list[type[Likelihood]] = [
    Gaussian,
    Counts,
    Bounded,
    Proportion,
    TwoParts,
    Ordinal,
    Binary,
    Classes,
    Ranks,
    Survival,
]
LIKELIHOODS = {kind.name: kind for kind in _KINDS}
"""By the names that saved files use."""
