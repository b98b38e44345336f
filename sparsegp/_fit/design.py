"""From the estimator's checked arguments and arrays to the table that the search is given."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.memory import AUTOGRAD_MATRICES, check_exact_fits
from sparsegp._checks.words import counted
from sparsegp._data.categories import Levels as LevelsByColumn
from sparsegp._data.columns import canonicalise
from sparsegp._data.copies import coincide_by_chance, find_originals
from sparsegp._data.dates import Dates
from sparsegp._data.gaps import filled
from sparsegp._data.inputs import MIN_ROWS, Inputs, standardised
from sparsegp._data.rows import RowFacts, replicates
from sparsegp._data.shards import total_count
from sparsegp._data.studies import MATCHED_CAUTION, are_matched_sets, average_groups, find_confounded
from sparsegp._data.target import Target
from sparsegp._fit.choice import Rivals
from sparsegp._fit.scatter import allow_scatter
from sparsegp._likelihoods import Likelihood
from sparsegp._likelihoods.offers import AUTO, LABELS, UNEVEN, is_proportion, list_offers
from sparsegp._model.profiles import KernelProfile, Profile
from sparsegp._model.terms import Covariate
from sparsegp._model.terms.cycles import CYCLES
from sparsegp._search.journal import fingerprint
from sparsegp._search.space import MAX_LEVELS, Space, offer_levels
from sparsegp._search.table import CONFIRMATION_ROWS, Table, default_blocks

# The measured peaks of a fit with a built-in kernel, in N x N matrices.
_MATRICES, _SHARED_ERROR_MATRICES = 12, 24
# For each further block, since those that share terms are all held at once.
_HELD_MATRICES = 3
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Request:
    """The estimator's arguments, checked. Columns are given by their numbers."""

    likelihood: str
    """A name, or "auto"."""
    profile: Profile | None
    rank: int | None
    max_rank: int | None
    criterion: str
    selection: str
    fdr: float | None
    robust: bool | str
    include: list[int]
    exclude: list[int]
    adjust: list[int]
    n_blocks: int
    has_default_blocks: bool
    device: torch.device
    distributed: bool
    checkpoint: str | os.PathLike[str] | None
    is_clone: bool
    n_jobs: int | None
    verbose: bool
    seed: int


@dataclass(frozen=True)
class Design:
    """The search's table, and what leads back from it to the user's. Its columns are the user's own."""

    table: Table
    rivals: Rivals
    """The likelihoods that the evidence may prefer to the table's own."""
    x_mean: np.ndarray
    x_scale: np.ndarray
    signs: Tensor
    """Each column of the table is ``signs * (x - x_mean) / x_scale``."""
    positions: np.ndarray
    """Of each of the table's rows in the user's."""
    counts: np.ndarray
    """How many copies each stands for."""
    n_rows: int
    n_copies: int
    """Over all processes: the rows with a target and a weight, and the copies among them."""
    identity: str
    """What a checkpoint must agree in, if one was asked for."""
    names: list[str]
    levels: LevelsByColumn
    dates: Dates
    notes: list[str]
    cautions: list[str]
    is_proportion: bool


def prepare(given: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Design:
    """Choose the rows, fill the gaps, standardise and rank the columns, and give y to its likelihood."""
    device, distributed = request.device, request.distributed
    clocks = [j for j in _find_clocks(given, facts) if j not in request.include + request.adjust]
    notes = [
        f"Left out {names[j]!r}, which orders the rows. Include it to make it an input too." for j in clocks
    ]
    readable = [j for j in range(len(names)) if j not in request.exclude]
    n_unknown = int(np.isnan(y).sum())
    given, positions = _leave_out_confounded(given, y, facts.rows_to_fit(y), request, names, notes)
    X, y = (given.values, y) if len(positions) == len(y) else (given.values[positions], y[positions])
    n_rows = total_count(len(y), device, distributed)
    cautions = [MATCHED_CAUTION] * are_matched_sets(y, facts[positions].groups)
    if averaged := average_groups(X, facts[positions].outcomes(y), facts[positions].groups, given.levels):
        X, y, positions = averaged[1], y[averaged[0]], positions[averaged[0]]
        notes.append(
            f"The target is the same within each group, so the fit is of the {len(y):,} groups' mean inputs. "
            "Its errors and intervals are for such means."
        )
    X, fills = filled(X, device, distributed)
    notes += [f"Left out {counted(n_unknown, 'row')} without a target."] * bool(n_unknown)
    originals = find_originals(
        X[:, readable] if request.exclude and readable else X, facts[positions].outcomes(y)
    )
    distinct, counts = np.unique(originals, return_counts=True)
    n_copies = total_count(len(y) - len(distinct), device, distributed)
    if len(distinct) < len(y):
        X, y, positions = X[distinct], y[distinct], positions[distinct]

    inputs, x_mean, x_scale = standardised(X, device, distributed)
    scaled = standardised(y[:, None], device, distributed)[0][:, 0].float().double()
    ranking = canonicalise(
        inputs, scaled, request.include, request.exclude + request.adjust + clocks, distributed
    )
    if constant := set(request.include) - set(ranking.pool):
        raise ValueError(f"include holds {names[min(constant)]!r}, which is constant and cannot be selected")
    read = ranking.pool + request.adjust
    are_labels = request.likelihood in LABELS or (len(np.unique(y)) == 2 and not distributed)
    may_repeat = request.criterion == "auto" and not (are_labels and coincide_by_chance(X))
    sets = replicates(X, read, fills, set(read) <= set(given.levels)) if may_repeat else None
    facts = replace(facts[positions], replicates=sets)
    target = Target.of(inputs.new_tensor(y), facts, distributed)
    if request.criterion == "auto" and not are_labels:
        target = allow_scatter(target)
    likelihood = list_offers(request.likelihood, target)[0]

    def rivals(aside: Tensor) -> list[Likelihood]:
        return list_offers(request.likelihood, replace(target, aside=aside))[1:]

    signs = ranking.signs.tolist()
    fills = {j: round(signs[j] * float((fills[j] - x_mean[j]) / x_scale[j]), 6) for j in read if j in fills}

    def list_values(j: int) -> tuple[float, ...]:
        """In the table's units, the mark of a gap or the levels of a category."""
        if j in fills:
            return (fills[j],)
        codes = np.unique(X[:, j]) if j in given.levels else X[:0, j]
        # Two levels are a number like any other.
        return tuple((signs[j] * (codes - x_mean[j]) / x_scale[j]).round(6).tolist()) * (len(codes) > 2)

    levels = offer_levels({j: list_values(j) for j in ranking.pool}, fills, len(X))
    for j in (j for j in ranking.pool if j in given.dates and not distributed):
        days = torch.from_numpy(given.values[positions, j])
        values = (-signs[j] * x_mean[j] / x_scale[j]).item(), (signs[j] / x_scale[j]).item()
        levels += tuple(kind((j,), values) for kind in CYCLES if kind.suits(days[~days.isnan()]))
    covariates = tuple(_make_covariate(j, list_values(j), X[:, j], names[j]) for j in request.adjust)
    space = Space(
        ranking.pool,
        forced=[j for j in ranking.pool if j in request.include],
        rank=request.rank,
        max_rank=request.max_rank,
        kernel=request.profile,
        levels=levels if request.rank is None else (),
        twins=ranking.twins,
        seed=request.seed,
        # An input that moves only the noise has a row of its own in the projection.
        uneven_noise=request.likelihood in (AUTO, UNEVEN)
        and likelihood.has_free_scale
        and not request.max_rank,
        robust=bool(request.robust) and likelihood.has_free_scale,
        allows_tail=request.robust is not True,
    )
    is_free = request.has_default_blocks and not distributed  # The rows may be fewer than they were.
    n_blocks = default_blocks(len(y), device) if is_free else min(request.n_blocks, len(y) // MIN_ROWS)
    table = Table(inputs, likelihood, space, n_blocks, fills, covariates)
    _check_memory(table)
    identity = "" if request.checkpoint is None else _identify(table, request.criterion)
    return Design(
        table,
        rivals,
        x_mean,
        x_scale,
        ranking.signs,
        positions,
        counts,
        n_rows,
        n_copies,
        identity,
        names,
        given.levels,
        given.dates,
        given.notes + notes,
        cautions,
        is_proportion(request.likelihood, y),
    )


def _leave_out_confounded(
    given: Inputs, y: np.ndarray, positions: np.ndarray, request: Request, names: list[str], notes: list[str]
) -> tuple[Inputs, np.ndarray]:
    """Of the rows at ``positions``, those that can be adjusted for. A category may lose its blank level."""
    pool = [j for j in range(len(names)) if j not in request.exclude + request.adjust]
    for j in request.adjust:
        has_blank = given.levels.get(j, [])[:1] == [""]
        gaps = given.values[positions, j] == 0 if has_blank else np.isnan(given.values[positions, j])
        if not gaps.any():
            continue
        # Every class must keep some rows.
        may_go = request.likelihood not in LABELS or np.isin(y[positions], y[positions[~gaps]]).all()
        if may_go and find_confounded(given.values[positions], y[positions], j, gaps, pool, given.levels):
            notes.append(
                f"Left out {counted(gaps.sum(), 'row')} with a gap in the covariate {names[j]!r}, for which "
                f"other inputs would have stood in."
            )
            positions = positions[~gaps]
            if has_blank:
                given.values[:, j] -= 1
                given = given._replace(levels=given.levels | {j: given.levels[j][1:]})
    return given, positions


def _find_clocks(given: Inputs, facts: RowFacts) -> Iterator[int]:
    """Yield the dates that give the rows their order. The noise drifts along those, in place of f."""
    if facts.times is None:
        return
    order = np.argsort(facts.times)
    for j in given.dates:
        steps = np.diff(given.values[order, j])
        odd = steps[np.sign(steps) != np.sign(np.diff(facts.times[order]))]
        # A local clock goes back by an hour, once a year.
        if len(odd) <= bool(given.dates[j].zone) * (1 + steps.sum() / 365) and (abs(odd) < 1.01 / 24).all():
            yield j


def _make_covariate(column: int, values: tuple[float, ...], x: np.ndarray, name: str) -> Covariate:
    if x.min() == x.max():
        raise ValueError(f"adjust holds {name!r}, which is constant, so there is nothing to adjust for")
    if len(values) >= min(len(x), MAX_LEVELS):
        raise ValueError(
            f"adjust holds {name!r}, whose {len(values):,} levels are too many for {len(x):,} rows: merge "
            "them, or pass them to fit as groups"
        )
    return Covariate((column,), values)


def _check_memory(table: Table) -> None:
    if isinstance(table.space.kernel, KernelProfile):
        n_matrices = AUTOGRAD_MATRICES
    else:
        n_matrices = _SHARED_ERROR_MATRICES if table.likelihood.noise.shared else _MATRICES
    block_rows = math.ceil(len(table.X) / table.n_blocks)
    if table.space.any_terms or table.covariates:
        n_matrices += _HELD_MATRICES * min(table.n_blocks - 1, CONFIRMATION_ROWS // block_rows)
    check_exact_fits(block_rows, table.X.device, n_matrices=n_matrices)


def _identify(table: Table, criterion: str) -> str:
    """A digest of the data and the arguments."""
    space, target, kernel = replace(table.space, kernel=None), table.target, table.space.kernel
    shape = kernel.samples() if isinstance(kernel, KernelProfile) else kernel and kernel.name
    arguments = space, table.n_blocks, table.covariates, table.likelihood.name, criterion
    rows = (part for part in table.X.split(_ROWS_AT_ONCE))
    return fingerprint(rows, target.values, target.bounds, target.weights, target.keys, arguments, shape)
