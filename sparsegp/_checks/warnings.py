"""Kinds of warning that the package's own callers tell apart."""


class FarWarning(UserWarning):
    """Some queries are far outside the training data."""


class DependenceWarning(UserWarning):
    """The rows do not look independent."""


class NewLevelWarning(UserWarning):
    """A category has levels that the fit never saw."""
