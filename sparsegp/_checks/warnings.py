"""Kinds of warning that the package's own callers tell apart."""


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
