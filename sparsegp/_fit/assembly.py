"""From the final model to a `Solution`, which is free of the search and of its table."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.warnings import DependenceWarning, warn
from sparsegp._data.copies import recurrences
from sparsegp._fit import evidence
from sparsegp._fit.calibration import calibrate
from sparsegp._fit.dependence import caution_dependence
from sparsegp._fit.design import Design, Request
from sparsegp._fit.optimism import count_entries
from sparsegp._likelihoods.fitted import FittedLikelihood
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.rotation import row_arrangement
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS, SEARCH_ROWS, Table
from sparsegp._search.trend import assess_trend, trend_of
from sparsegp._solution import paths
from sparsegp._solution.alternatives import Alternatives, list_rivals, nominate
from sparsegp._solution.leaks import caution_leaks
from sparsegp._solution.privacy import withhold_values
from sparsegp._solution.solution import Solution, refit_without_warp


@dataclass(frozen=True)
class Selection:
    """The final model, and ``table`` with the likelihood that it was fitted under."""

    table: Table
    average: Average
    scores: list[tuple[Candidate, float]]
    """The models compared, the chosen one first."""
    search: Search[TableSample] | None = None
    trace: paths.Trace | None = None
    interrupted: bool = False
    doubtful: tuple[int, ...] = ()
    n_fitted: float = 0.0
    noisier: list[list[float]] = field(default_factory=list)
    """`count_freedoms` and `weigh_noisier_rivals`, after a default search."""
    selector: Candidate | None = None
    """The model that selected the inputs, if the average's winner is a refinement of it."""
    borrowed: dict[int, float] = field(default_factory=dict)
    """As in a `Guide`. The table's space forces them, which the user did not."""


def assemble(design: Design, request: Request, selection: Selection) -> Solution:
    """Keep all that the predictions and the findings need."""
    table, search, average, signs = selection.table, selection.search, selection.average, design.signs
    cautions, names, winner = design.cautions, design.names, average.winner
    if search and request.criterion == "auto":
        cautions = [*cautions, *caution_dependence(table, winner, names)]
    for caution in cautions:
        warn(caution, DependenceWarning)

    # A refinement took the selection as given, and its prices would be unfair to any one input.
    judge = winner if selection.doubtful else selection.selector or winner
    shortfall = np.full(len(names), math.nan if selection.interrupted else math.inf)
    for column, gap in evidence.shortfalls(search, judge).items() if search else ():
        shortfall[column] = gap
    slopes = table.X.new_zeros(0)
    if (trend := trend_of(winner)) is not None:
        sample = search.sample if search else table.sample(SEARCH_ROWS)
        slopes = assess_trend(sample, winner).slopes * signs[list(trend.columns)]
    counts, repeats = table.X.new_tensor(np.stack([design.counts, recurrences(design.counts)]))
    table, average = _unwarp(table, average)
    average = _adjust(average, table).to(table.X.device)
    n_fitted = selection.n_fitted or count_entries(winner)
    likelihood, kept = calibrate(table, average, counts, repeats, n_fitted, selection.noisier)
    calibration = replace(likelihood.calibration, is_proportion=design.is_proportion)
    likelihood = replace(likelihood, calibration=calibration)
    average, trace, columns = _detach(average, selection.trace, signs, likelihood.noise_columns)
    likelihood, inputs = _detach_noise(likelihood, design, columns), table.X[:, columns].mul_(signs[columns])
    shaped = list(range(len(columns) if any(each.terms or each.warped for _, each in average.members) else 0))
    solution = Solution(
        average=average,
        likelihood=likelihood,
        X=inputs[kept] if len(kept) < len(inputs) else inputs,
        repeats=repeats[kept],
        columns=columns,
        x_mean=design.x_mean,
        x_scale=design.x_scale,
        marginals=Marginals.of(inputs, shaped, request.distributed),
        slopes=slopes,
        doubtful=sorted(selection.doubtful),
        n_rows=design.n_rows,
        n_copies=design.n_copies,
        outliers=np.delete(design.positions, kept.cpu().numpy()).tolist(),
        cautions=cautions,
        notes=design.notes,
        levels=design.levels,
        dates=design.dates,
        fills={i: float(signs[j]) * table.fills[j] for i, j in enumerate(columns) if j in table.fills},
        n_blocks=table.n_blocks,
        seed=request.seed,
        min_rank=request.rank or 0,
        candidates=_records(selection.scores),
        shortfall=shortfall,
        substitutes=evidence.substitutes(search, judge) if search else {},
        interrupted=selection.interrupted,
        alternatives=_keep_alternatives(selection, shortfall, kept, columns, signs),
        trace=trace,
    )
    solution.cautions += caution_leaks(solution, names)
    solution.notes = withhold_values(solution, names)
    return solution


def _keep_alternatives(
    selection: Selection, shortfall: np.ndarray, kept: Tensor, columns: list[int], signs: Tensor
) -> Alternatives:
    """The solution itself keeps these ``columns`` of the ``kept`` rows."""
    table, search, nominees, rivals = selection.table, selection.search, [], []
    if search is not None:
        inputs = [j for j in selection.average.winner.inputs if j not in selection.doubtful]
        rivals = list_rivals(search, inputs)
        nominees = nominate(search, inputs, shortfall, rivals)
    others, space = [j for j in nominees if j not in columns], (search or table).space
    return Alternatives(
        nominees,
        others,
        table.X[kept[:, None], kept.new_tensor(others)].mul_(signs[others]),
        {j: float(signs[j]) * table.fills[j] for j in others if j in table.fills},
        rivals,
        [j for j in space.forced if j not in selection.borrowed],
        len(space.pool),
        search.rule.dispersion if search else 1.0,
        selection.selector and _free(selection.selector.to(signs.device), signs, columns),
        selection.borrowed,
        [[j, *own] for j, own in space.twins.items() if j not in selection.average.winner.columns],
        table.least_noise,
    )


def _unwarp(table: Table, average: Average) -> tuple[Table, Average]:
    """The paper's model is of y itself."""
    if table.space.any_terms or not (table.likelihood.warp and table.likelihood.has_free_scale):
        return table, average
    table, model = replace(table, likelihood=table.likelihood.as_gaussian()), average.winner
    return table, Average(refit_without_warp(table.sample(CONFIRMATION_ROWS, model), model, table.likelihood))


def _adjust(average: Average, table: Table) -> Average:
    """Give the final model the covariates, which the samples have added to every fit until now."""
    if not table.covariates:
        return average
    winner = average.winner
    if not winner.inputs:  # As in a trend alone, the kernel stands for the doubt in the mean.
        winner = winner.with_values(log_signal=-math.log(len(table.X)))
    broad = average.broad and average.broad.adjust_for(table.covariates)
    return Average(winner.adjust_for(table.covariates), broad, average.weight)


def _free(model: Candidate, signs: Tensor, columns: list[int]) -> Candidate:
    """The same model of a table that has only ``columns``, without their ``signs``."""
    return model.flip_signs(signs).renumber(columns)


def _detach(
    average: Average, trace: paths.Trace | None, signs: Tensor, of_noise: list[int]
) -> tuple[Average, paths.Trace | None, list[int]]:
    """Free a model and its path from the table: undo the columns' signs, and fix the rows' order and signs.

    Also returns the columns whose data must be kept, which the model and the path now refer to by position.
    """
    chosen = average.winner
    if chosen.axis_aligned:  # Sorting the columns sorts the rows, and signs do not matter.
        order = chosen.sizes.argsort(descending=True, stable=True).tolist()
        model, arrangement = chosen.keep(order) if order else chosen, None
        S = model.S.abs()
    else:
        model, S = chosen, chosen.S * signs[list(chosen.columns)]
        arrangement = row_arrangement(S)
        S = arrangement @ S
    columns = list(dict.fromkeys([*model.inputs, *of_noise, *average.inputs]))
    winner = replace(_free(model, signs, columns), S=S, loss=chosen.loss)
    average = replace(average, winner=winner, broad=average.broad and _free(average.broad, signs, columns))
    if trace is None:
        return average, None, columns

    points = [trace.model(i) for i in range(len(trace.steps))]
    visited = torch.stack([point.S for point in points]).any(dim=0).any(dim=0).nonzero()[:, 0].tolist()
    columns += [column for i in visited if (column := trace.template.columns[i]) not in columns]
    positions = [trace.template.columns.index(column) for column in columns]
    steps = []
    for step, point in zip(trace.steps, points, strict=True):
        S = point.S[:, positions] * signs[columns]
        template = point.replace(
            columns=tuple(range(len(columns))), S=S if arrangement is None else arrangement @ S
        )
        steps.append(step._replace(theta=template.theta))
    return average, paths.Trace(template, steps, trace.chosen), columns


def _detach_noise(likelihood: FittedLikelihood, design: Design, columns: list[int]) -> FittedLikelihood:
    """`_detach`, for the noise's curves and the rows of its tail."""
    if gate := likelihood.family.gate:
        family = replace(likelihood.family, gate=gate.renumber(columns, design.signs))
        likelihood = replace(likelihood, family=family)
    if tail := likelihood.tail:
        rows = sorted(design.positions[tail.rows].tolist())
        tail = replace(tail, rows=rows, odds=tail.odds.renumber(columns, design.signs))
    return replace(likelihood, noise_scale=likelihood.noise_scale.renumber(columns, design.signs), tail=tail)


def _records(scores: list[tuple[Candidate, float]]) -> list[dict[str, Any]]:
    """The chosen model, and the best of each other family, rank, kernel and set of terms."""
    records: dict[tuple[int, str, str, str], dict[str, Any]] = {}
    for model, score in [scores[0], *sorted(scores[1:], key=lambda pair: pair[1])]:
        rank, kernel, terms = model.n_directions, model.profile.name, ", ".join(model.additions)
        record = {"family": model.family, "rank": rank, "kernel": kernel, "n_variables": len(model.inputs)}
        records.setdefault(
            (rank, model.family, kernel, terms),
            record | {"criterion": score, "chosen": not records, "terms": terms},
        )
    return [records[key] for key in sorted(records)]
