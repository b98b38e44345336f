"""What a model may have beside its kernel on S x."""

from sparsegp._model.terms.base import Term
from sparsegp._model.terms.covariate import Covariate
from sparsegp._model.terms.curves import Curves
from sparsegp._model.terms.cycles import CYCLES
from sparsegp._model.terms.jump import Jump
from sparsegp._model.terms.levels import Levels, Missing
from sparsegp._model.terms.trend import LogTrend, Trend

TERMS: dict[str, type[Term]] = {
    kind.name: kind for kind in (Curves, Trend, LogTrend, Levels, Missing, Jump, Covariate, *CYCLES)
}
"""By the names that saved files use."""
