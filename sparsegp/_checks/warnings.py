"""Kinds of warning that the package's own callers tell apart."""

import sys
import traceback
import warnings
from itertools import takewhile


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the package, however deep in it this is."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    own = takewhile(lambda name: name.partition(".")[0] in ("sparsegp", "contextlib"), modules)
    warnings.warn(message, category, stacklevel=1 + len(list(own)))


class FarWarning(UserWarning):
    """Some queries are far outside the training data."""


class DependenceWarning(UserWarning):
    """The rows do not look independent."""


class CorrelationWarning(UserWarning):
    """The inputs depend on each other too much for Sobol indices to describe the data."""


class NewLevelWarning(UserWarning):
    """A category has levels that the fit never saw."""


class RareClassWarning(UserWarning):
    """A class has too few rows to be learned."""
