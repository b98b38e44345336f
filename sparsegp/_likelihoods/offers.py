"""Which likelihoods a y is offered to. The search chooses among them by the evidence."""

import numpy as np

from sparsegp._likelihoods import LIKELIHOODS, Binary, Bounded, Counts, Gaussian, Likelihood

AUTO, UNEVEN = "auto", "heteroscedastic"
CHOICES = (AUTO, Gaussian.name, UNEVEN, Counts.name, Bounded.name, Binary.name)
"""The regressor's. `UNEVEN` is the Gaussian likelihood, with a noise that may vary with the inputs."""
# Above this, Poisson's noise is nearly normal, and whole numbers are more often prices or years than counts.
_LEAST_COUNT = 100


def list_offers(name: str, y: np.ndarray) -> list[type[Likelihood]]:
    """The search begins with the first. A likelihood that was asked for by ``name`` must suit y."""
    if name != AUTO:
        kind = Gaussian if name == UNEVEN else LIKELIHOODS[name]
        if reason := kind.refuse(y):
            raise ValueError(f"likelihood={name!r} does not suit this y: {reason}")
        return [kind]
    if not Binary.refuse(y):
        return [Binary]
    others: list[type[Likelihood]] = [Counts, Bounded] if y.min() < _LEAST_COUNT else [Bounded]
    return [Gaussian, *(kind for kind in others if not kind.refuse(y))]
