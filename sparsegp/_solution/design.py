"""From the estimator's checked arguments and arrays to the table that the search is given."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sparsegp._checks.words import counted
from sparsegp._data.categories import Levels as LevelsByColumn
from sparsegp._data.columns import canonicalise
from sparsegp._data.copies import coincide_by_chance, find_originals
from sparsegp._data.gaps import filled
from sparsegp._data.inputs import MIN_ROWS, Inputs, standardised
from sparsegp._data.rows import RowFacts, replicates
from sparsegp._data.shards import total_count
from sparsegp._data.studies import MATCHED_CAUTION, are_matched_sets, average_groups, find_confounded
from sparsegp._likelihoods import Binary, Classes, Gaussian, Likelihood
from sparsegp._likelihoods.offers import AUTO, UNEVEN, list_offers
from sparsegp._model.profiles import KernelProfile, Profile
from sparsegp._model.terms import Covariate, Levels, Missing
from sparsegp._model.terms.cycles import CYCLES
from sparsegp._search.choice import Rivals
from sparsegp._search.journal import fingerprint
from sparsegp._search.space import Space
from sparsegp._search.table import Table, default_blocks
from sparsegp._solution.summary import Text

# Bounds the memory of a category's term.
_MAX_LEVELS = 5000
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
    n_distinct: int
    """Over all processes: the rows with a target and a weight, the copies among them, and the table's own."""
    identity: str
    """What a checkpoint must agree in, if one was asked for."""
    names: list[str]
    levels: LevelsByColumn
    notes: list[str]
    cautions: list[str]


def prepare(given: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Design:
    """Choose the rows, fill the gaps, standardise and rank the columns, and give y to its likelihood."""
    device, distributed = request.device, request.distributed
    clocks = [j for j in _find_clocks(given, facts) if j not in request.include + request.adjust]
    notes = [
        f"Left out {names[j]!r}, which orders the rows. Include it to make it an input too." for j in clocks
    ]
    readable = [j for j in range(len(names)) if j not in request.exclude]
    given, positions = _leave_out_confounded(given, y, facts.rows_to_fit(y), request, names, notes)
    X, y = (given.values, y) if len(positions) == len(y) else (given.values[positions], y[positions])
    n_rows = total_count(len(y), device, distributed)
    cautions = [MATCHED_CAUTION] * are_matched_sets(y, facts[positions].groups)
    if averaged := average_groups(X, y, facts[positions].groups, given.levels):
        X, y, positions = averaged[1], y[averaged[0]], positions[averaged[0]]
        notes.append(
            f"The target is the same within each group, so the fit is of the {len(y):,} groups' mean inputs. "
            "Its errors and intervals are for such means."
        )
    X, fills = filled(X, device, distributed)
    kinds = list_offers(request.likelihood, y)
    originals = find_originals(X[:, readable] if request.exclude and readable else X, y)
    distinct, counts = np.unique(originals, return_counts=True)
    n_copies = total_count(len(y) - len(distinct), device, distributed)
    if len(distinct) < len(y):
        X, y, positions = X[distinct], y[distinct], positions[distinct]

    inputs, x_mean, x_scale = standardised(X, device, distributed)
    target = standardised(y[:, None], device, distributed)[0][:, 0].float().double()
    ranking = canonicalise(
        inputs, target, request.include, request.exclude + request.adjust + clocks, distributed
    )
    if constant := set(request.include) - set(ranking.pool):
        raise ValueError(f"include holds {names[min(constant)]!r}, which is constant and cannot be selected")
    read = ranking.pool + request.adjust
    # An error that the rows of a setting share could not be told from a lone category's own effect.
    are_cells = len(read) == 1 and read[0] in given.levels
    are_cells = are_cells or (issubclass(kinds[0], Binary) and coincide_by_chance(X))
    may_repeat = request.criterion == "auto" and not are_cells
    facts = replace(facts[positions], replicates=replicates(X, read if may_repeat else [], fills))
    has_gaps = not fills.keys().isdisjoint(read)
    options = {"has_gaps": has_gaps, "robust": bool(request.robust), "distributed": distributed}
    likelihood, *variants = kinds[0].of(y, facts, device, **options).variants

    def rivals(aside: Tensor | None) -> list[Likelihood]:
        own, others = y, kinds[1:]
        if aside is not None:  # A harmless value stands in for each row aside.
            own = np.where(aside.cpu().numpy(), np.sort(y)[len(y) // 2], y)
            others = list_offers(request.likelihood, own)[1:]
        offered = [each for kind in others for each in kind.of(own, facts, device, **options).variants]
        return [replace(each, aside=aside, recorded=y) for each in (*variants, *offered)]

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
        uneven_noise=request.likelihood in (AUTO, UNEVEN) and not request.max_rank,
    )
    is_free = request.has_default_blocks and not distributed  # The rows may be fewer than they were.
    n_blocks = default_blocks(len(y), device) if is_free else min(request.n_blocks, len(y) // MIN_ROWS)
    table = Table(inputs, likelihood, space, n_blocks, fills, covariates)
    identity = ""
    if request.checkpoint is not None:
        # Released checkpoints know a y of two values by its Gaussian likelihood.
        known = Gaussian.of(y, facts, device, **options) if kinds == [Binary] else likelihood
        identity = _identify(replace(table, likelihood=known), target, ranking.order, request.criterion)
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
        total_count(len(y), device, distributed),
        identity,
        names,
        given.levels,
        notes,
        cautions,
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
        may_go = request.likelihood != Classes.name or np.isin(y[positions], y[positions[~gaps]]).all()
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


def offer_levels(
    values: dict[int, tuple[float, ...]], fills: Collection[int], n_rows: int
) -> tuple[Levels, ...]:
    """The terms for columns with these levels, or marks of gaps. Levels that never recur are mere names."""
    return tuple(
        (Missing if j in fills else Levels)((j,), own)
        for j, own in values.items()
        if 0 < len(own) < min(n_rows, _MAX_LEVELS)
    )


def _make_covariate(column: int, values: tuple[float, ...], x: np.ndarray, name: str) -> Covariate:
    if x.min() == x.max():
        raise ValueError(f"adjust holds {name!r}, which is constant, so there is nothing to adjust for")
    if len(values) >= min(len(x), _MAX_LEVELS):
        raise ValueError(
            f"adjust holds {name!r}, whose {len(values):,} levels are too many for {len(x):,} rows: merge "
            "them, or pass them to fit as groups"
        )
    return Covariate((column,), values)


def _identify(table: Table, y: Tensor, order: list[int], criterion: str) -> str:
    """A digest of the data and the arguments. Released checkpoints hold it, so its text must not change."""
    space, noise, rank_of = table.space, table.likelihood.noise, {j: i for i, j in enumerate(order)}
    arguments = (
        f"Problem(X=None, y=None, n_blocks={table.n_blocks}, seed={space.seed}, "
        f"pool={[rank_of[j] for j in space.pool]}, forced={[rank_of[j] for j in space.forced]}, "
        f"rank={space.rank}, max_rank={space.max_rank}, profile={space.kernel and space.kernel.name!r}, "
        "distributed=False)"
    )
    parts: list[object] = [
        (rows[:, order] for rows in table.X.split(_ROWS_AT_ONCE)),
        y,
        Text(arguments),
        criterion,
    ]
    if set(noise.shared) - {"replicates"} or noise.weighted:
        parts.append(table.likelihood.keys)
    if not table.likelihood.is_normal:
        parts += table.likelihood.identity(table.likelihood.kept)
    if table.covariates:
        parts.append([rank_of[term.columns[0]] for term in table.covariates])
    if isinstance(space.kernel, KernelProfile):
        parts.append(space.kernel.samples())
    return fingerprint(*parts)
