"""Keeping the doubtful inputs as well, shrunk."""

import math

from scipy.stats import chi2

from sparsegp._model.candidate import Candidate
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE, linear_scores, shortlist
from sparsegp._search.quadratic import score_columns
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import trend_of

# The chance that an idle input passes a score test: idle inputs kept, against weak ones lost.
_LEVEL = 0.05
# In 2 L: another model is in doubt, and its inputs with it, at odds of 5 to 1 or better.
_CLOSE = 2 * math.log(5)
# The part of its fitted size that a doubtful input keeps, which about halves its effect.
_SHRINKAGE = 0.5


def add_doubtful(search: Search[TableSample], model: Candidate) -> Candidate:
    """Add the inputs that nearly passed. On a wide table only the likeliest are looked at."""
    sample, columns = search.sample, search.space.rejected(model)
    if not columns:
        return model
    if len(columns) > MAX_COLUMNS_AT_ONCE:
        columns = shortlist(sample, model, columns, MAX_COLUMNS_AT_ONCE // 4)
    limit = search.score(search.best) + _CLOSE
    close = sorted(
        (other for other in search.compared if other.columns and search.score(other) < limit),
        key=search.score,
    )
    scores = zip(columns, linear_scores(sample, model, columns), strict=True)
    lines = [column for column, score in scores if chi2.sf(score, 1) < _LEVEL]
    if (trend := trend_of(model)) is not None:
        start = model.with_term_on(trend, [*trend.columns, *(j for j in lines if j in search.space.numeric)])
    elif model.columns:
        # The score test of an axis is slow to see a faint line.
        passed = {j for other in close for j in other.columns}.union(lines if model.axis_aligned else [])
        start = _add_columns(search, model, columns, passed)
    else:
        start = next((_shrink(other) for other in close if not (other.terms or model.inputs)), model)
    # A refit would undo the shrinking.
    return (
        model
        if start.inputs == model.inputs
        else search.fitter.fit(sample, start, iterations=0, precise=True)
    )


def _add_columns(
    search: Search[TableSample], model: Candidate, columns: list[int], passed: set[int]
) -> Candidate:
    sample, freedom = search.sample, 1 if model.axis_aligned else model.rank
    for gain, column, entries in score_columns(sample, model, columns):
        if chi2.sf(gain, freedom) < _LEVEL or column in passed:
            # Each step was worked out as if it were the only one, so a twin's may need to be far smaller.
            starts = [model.add_columns([column], entries * _SHRINKAGE**power) for power in (1, 3)]
            if not search.space.allows(starts[0]):  # One more axis would pass the limit on the rank.
                break
            model = starts[int(sample.losses(starts).argmin())]
    return model


def _shrink(model: Candidate) -> Candidate:
    """Put a part of the kernel's variance down to noise."""
    log_signal, noise = model.parameters["log_signal"], model.parameters["log_noise"].exp()
    noise = noise + (1 - _SHRINKAGE) * (1 - noise).clamp_min(0)
    return model.with_values(log_signal=log_signal + math.log(_SHRINKAGE), log_noise=noise.log())
