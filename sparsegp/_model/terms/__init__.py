"""What a model may have beside its kernel on S x."""

from sparsegp._model.terms.base import Term
from sparsegp._model.terms.curves import Curves
from sparsegp._model.terms.trend import Trend

TERMS: dict[str, type[Term]] = {kind.name: kind for kind in (Curves, Trend)}
"""By the names that saved files use."""
