"""Starts from a ridge fit, which finds inputs that matter only together."""

import math
from collections.abc import Iterator
from dataclasses import replace

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import LogTrend, Trend
from sparsegp._search.proposals.screening import MAX_COLUMNS_AT_ONCE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.trend import assess_trend, entry_scores, narrow_trend, ridge_start, trend_of, trim_trend

# An axis with less than this share of the largest scale, or of 1, hardly bends over the data.
_STRAIGHT = 0.05
# More inputs than this are the business of the ridge fit, and each costs time.
_MAX_GROWN = 10
# The χ² beyond its choice from which a line is tried. One with less would be trimmed again.
_ANY_LINE = 6.0


def start_trend(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield a trend in all the inputs, then in its significant ones, and then in those that it needs."""
    sample, trend = search.sample, trend_of(model)
    if not model.inputs and search.space.any_terms and search.space.numeric:
        yield _likelier_ridge(search)
    # Losing its idle inputs can do much for a trend, so it may start far behind.
    elif trend is not None and search.contends(model, gain=sample.n_rows * sample.target.n_outputs / 2):
        forced, found = set(search.space.forced) - set(model.columns), assess_trend(sample, model)
        significant = found.significant(search.rule.n_candidates)
        for kept in dict.fromkeys(map(frozenset, [significant, significant - found.replaceable])):
            start = narrow_trend(sample, model, forced | kept, search.rule.n_candidates)
            if trend_of(start) and search.is_new(start):
                yield start


def grow_trend(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the best trend that forward selection finds, if the inputs are about as many as the rows.

    A ridge fit in all of them leaves no rows to measure the noise by, so none of them is significant in it.
    """
    sample, unused = search.sample, list(search.space.numeric)
    if model.inputs or not search.space.any_terms or 2 * len(unused) < sample.n_rows:
        return
    kept, found = list[int](), []
    for _ in range(min(sample.n_rows // 2, len(unused), _MAX_GROWN)):
        kept.append(unused.pop(int(entry_scores(sample, model, Trend(tuple(unused))).argmax())))
        model = ridge_start(sample, Trend(tuple(search.space.sort(kept))))
        found.append(replace(model, loss=sample.factorise(model).loss))
    yield from filter(search.is_new, sorted(found, key=search.rule)[:1])


def add_line(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the best model with one more input in its trend, if that one's score could pay for it."""
    if model is search.best and (best := find_best_line(search, model)):
        score, start = best
        if score > search.rule.step_price(len(model.inputs)) + _ANY_LINE:
            yield start


def find_best_line(search: Search[TableSample], model: Candidate) -> tuple[float, Candidate] | None:
    """The highest χ² of an input that the model's trend could take, and a start that has it."""
    trend, rest = trend_of(model), [j for j in search.space.numeric if j not in model.inputs]
    if trend is None or not rest:
        return None
    score, best = entry_scores(search.sample, model, replace(trend, columns=tuple(rest))).max(dim=0)
    return float(score), model.with_term_on(trend, search.space.sort([*trend.columns, rest[int(best)]]))


def add_trend(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the best model with a trend in all the inputs that it leaves out."""
    unused = [column for column in search.space.numeric if column not in model.columns]
    if model is not search.best or not model.inputs or trend_of(model) or len(unused) < 2:
        return
    if search.space.any_terms and search.memo.setdefault("trend beside", model) is model:
        kind = type(_likelier_ridge(search).terms[0])
        half_the_noise = float(model.parameters["log_noise"]) - math.log(2 * len(unused))
        fitted = search.fit(model.with_term(kind(tuple(unused)), [half_the_noise]), model)
        # A line that gains less, or keeps none of the inputs in the end, would only repeat the other.
        gains = search.rule(fitted) + search.rule.column_price(model) * bool(model.columns) < search.rule(
            model
        )
        if gains and trend_of(trim_trend(search, fitted)):
            yield fitted


def merge_linear_axes(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the model with one trend in place of the axes that are so long as to be lines."""
    if model.form != ("axis",) or not search.space.any_terms or not search.contends(model):
        return
    scales, signal, noise = model.sizes, model.signal_variance, model.noise_variance
    lines = (scales < _STRAIGHT * scales.max().clamp_max(1.0)).nonzero()[:, 0].tolist()
    lines = [i for i in lines if model.columns[i] in search.space.numeric]
    if len(lines) > 2 and search.memo.setdefault("straightened", model) is model:
        # The signal had grown to give the lines their slopes. Shorter lengthscales make up for it.
        rest, excess = model.drop(lines), max(signal, 1.0)
        rest = rest.with_values(
            log_signal=math.log(signal / excess), log_noise=math.log(max(noise, search.min_noise))
        )
        trend = Trend(tuple(search.space.sort(model.columns[i] for i in lines)))
        slopes = math.log(3 * signal * float(scales[lines].square().mean()))
        yield rest.replace(S=rest.S * excess ** (1 / 3)).with_term(trend, [slopes])


def _likelier_ridge(search: Search[TableSample]) -> Candidate:
    """The better of a trend and a log trend. A wide one rests on faint contrasts, which logs distort."""
    if "ridge" not in search.memo:
        sample, columns = search.sample, tuple(search.space.numeric)
        any_skewed = len(columns) <= MAX_COLUMNS_AT_ONCE and sample.marginals(columns).skews.any()
        starts = (ridge_start(sample, kind(columns)) for kind in (Trend, LogTrend)[: 1 + bool(any_skewed)])
        search.memo["ridge"] = min(map(search.fit, starts), key=search.rule)
    ridge: Candidate = search.memo["ridge"]
    return ridge
