"""The safety net: a broad GP beside the search's winner, and the weight that it gets."""

import math
from dataclasses import replace

from sparsegp._model.average import Average, Broad
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS, SIMULATOR_ERROR
from sparsegp._model.terms import Curves, Trend
from sparsegp._search.fitter import BRIEF_ITERATIONS, SEARCH_ITERATIONS
from sparsegp._search.rule import AKAIKE_PRICE, WORTHWHILE
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import SEARCH_ROWS


def average_with_broad(
    search: Search[TableSample], winner: Candidate, selector: Candidate, soft: bool
) -> Average:
    """Average ``winner`` with a broad GP of its inputs, or if ``soft`` of all, unless that would spoil it.

    The weight is the largest at which the average scores as well as the winner, which pays its price for the
    part that it keeps. A sharp direction is far ahead at any weight, and a simulator's fit needs no net.
    That price is the ``selector``'s, of which the winner may be a refinement.
    """
    table = search.sample.table
    if not table.space.any_terms:
        return Average(winner)
    sample = table.sample(SEARCH_ROWS, winner, is_quick=True)
    if winner.noise_variance < NOISELESS and sample.factorise(winner).squared_error < SIMULATOR_ERROR:
        return Average(winner)
    start = _start_broad(sample, winner, table.space.pool if soft else table.space.sort(winner.inputs))
    if not (start.columns or soft):  # It would only be the winner's trend again.
        return Average(winner)
    broad = search.fitter.fit(
        sample, start, iterations=BRIEF_ITERATIONS if sample.is_quick else SEARCH_ITERATIONS
    )
    alone = sample.factorise(winner).blend_scores(sample.n_rows)
    # The average rests on the same choice of inputs, so that part of the price is not saved.
    price = replace(search.rule, n_candidates=len(winner.inputs)).price(selector)
    # The broad GP's own sizes were fitted to these rows too, which lets it bend a plain trend by chance.
    price -= AKAIKE_PRICE * len(set(winner.inputs) & set(start.columns))
    # At the larger weights of such a likelihood, little rests on the choice of inputs.
    if soft and not table.likelihood.has_free_scale:
        price = search.rule.price(selector)
    # The more rows the winner has beyond these, the less it needs a net, which also slows its predictions.
    share = sample.share_of_table
    price, needed = price * share, WORTHWHILE * sample.n_rows * (1 - share)
    for weight in table.likelihood.broad_weights:
        average = Average(winner, broad, weight)
        score = sample.factorise_average(average).blend_scores(sample.n_rows)
        if score <= alone + weight * price - needed * (not soft):
            return average
    return Average(winner)


def _start_broad(sample: TableSample, winner: Candidate, inputs: list[int]) -> Candidate:
    """A warped kernel and curves on as many of ``inputs`` as are quick to fit, and a trend in the rest."""
    space, empty = sample.table.space, sample.empty
    choices = inputs, winner.inputs, winner.columns, ()
    columns = space.sort(next(own for own in choices if len(own) <= sample.likelihood.max_broad_columns))
    start = Broad((), empty.S, empty.parameters, space.first_profile, axis_aligned=True).with_values(
        log_signal=-1.0,
        log_noise=winner.parameters["log_noise"].clamp(-4, 0),
        shared_errors=winner.parameters["shared_errors"],
    )
    start = start.add_columns(columns, empty.S.new_ones(()))
    log_size, rest = start.typical_log_size, set(inputs) - set(columns)
    if columns:
        start = start.replace(S=start.S * math.exp(log_size + 0.5))
        start = start.with_warps().with_term(Curves(), [1.0, 1.0], math.exp(log_size))
    if lines := tuple(column for column in space.numeric if column in rest):
        start = start.with_term(Trend(lines), [-math.log(len(lines))])
    for term in space.levels:
        if term.columns[0] in columns:
            start = start.with_term(term, [2 * log_size])
    return start
