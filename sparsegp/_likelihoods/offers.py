"""Which likelihoods a y is offered to. The search chooses among them by the evidence."""

import numpy as np

from sparsegp._data.target import Target
from sparsegp._likelihoods import (
    LIKELIHOODS,
    Binary,
    Bounded,
    Classes,
    Counts,
    Gaussian,
    Likelihood,
    Ordinal,
    Proportion,
    Ranks,
    Survival,
    TwoParts,
)

AUTO, UNEVEN = "auto", "heteroscedastic"
"""`UNEVEN` is the Gaussian likelihood, with a noise that may vary with the inputs."""
LABELS = (Classes.name, Ranks.name)
"""The classifier's likelihoods."""
# The most values of a scale, and the fewest rows that they have on average. Other ties may be chance.
_MAX_GRADES, _ROWS_PER_GRADE = 11, 5
# A scale has a top, where small counts merely thin out.
_ROWS_AT_TOP = 3
# Above this, Poisson's noise is nearly normal, and whole numbers are more often prices or years than counts.
_LEAST_COUNT = 100
# A pile has this many times the rows of any other value. Fewer are the ties of rounding or of a design.
_PILE = 2
# The share of rows at zero from which two parts are tried. Less costs time on most counts.
_LEAST_ZEROS = 0.05


def list_choices() -> tuple[str, ...]:
    """The names that the regressor takes."""
    return AUTO, UNEVEN, *(name for name in LIKELIHOODS if name not in (*LABELS, Survival.name))


def list_offers(name: str, target: Target) -> list[Likelihood]:
    """The search begins with the first. A likelihood that was asked for by ``name`` must suit the target."""
    return [own for kind in _list_kinds(name, target.y[target.kept].cpu().numpy()) for own in kind.of(target)]


def is_proportion(name: str, y: np.ndarray) -> bool:
    """Whether y is taken to lie from 0 to 1, whichever likelihood then suits its noise."""
    is_rescaled = (y == 0).sum() == (y == 1).sum() == 1  # By its own extremes, which a new row may pass.
    return name == AUTO and not (Proportion.refuse(y) or is_rescaled)


def _list_kinds(name: str, y: np.ndarray) -> list[type[Likelihood]]:
    if name != AUTO:
        kind = Gaussian if name == UNEVEN else LIKELIHOODS[name]
        if reason := kind.refuse(y):
            raise ValueError(f"likelihood={name!r} does not suit this y: {reason}")
        return [kind]
    if not Binary.refuse(y):
        return [Binary]
    values, ties = np.unique(y, return_counts=True)
    is_piled = max(ties[0], ties[-1]) > _PILE * ties[1:-1].max(initial=0)
    is_scale = len(values) <= min(_MAX_GRADES, len(y) / _ROWS_PER_GRADE) and ties[-1] >= _ROWS_AT_TOP
    plausible: dict[type[Likelihood], bool] = {
        Counts: values[0] < _LEAST_COUNT,
        Ordinal: is_scale,
        Bounded: is_piled and not is_scale,
        Proportion: not is_scale,
        TwoParts: ties[0] >= _LEAST_ZEROS * len(y) and not is_scale,
    }
    return [
        Gaussian,
        *(kind for kind, is_worth_a_trial in plausible.items() if is_worth_a_trial and not kind.refuse(y)),
    ]
