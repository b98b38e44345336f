"""From the estimator's checked arguments and arrays to the table that the search is given."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from sparsegp._data.columns import canonicalise
from sparsegp._data.copies import coincide_by_chance, without_copies
from sparsegp._data.gaps import filled
from sparsegp._data.inputs import MIN_ROWS, Inputs, standardised
from sparsegp._data.rows import RowFacts, replicates, row_hashes
from sparsegp._data.shards import total_count
from sparsegp._likelihoods import Binary, Gaussian, Likelihood
from sparsegp._likelihoods.offers import AUTO, UNEVEN, list_offers
from sparsegp._model.profiles import KernelProfile, Profile
from sparsegp._model.terms import Covariate, Levels, Missing
from sparsegp._model.terms.cycles import CYCLES
from sparsegp._search.choice import Rivals
from sparsegp._search.journal import fingerprint
from sparsegp._search.space import Space
from sparsegp._search.table import Table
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
    robust: bool
    include: list[int]
    exclude: list[int]
    adjust: list[int]
    n_blocks: int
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
    """How many exact copies each stands for."""
    n_rows: int
    n_copies: int
    """Over all processes. The rows include the copies, but not those without a target or a weight."""
    identity: str
    """What a checkpoint must agree in, if one was asked for."""
    notes: list[str]

    @property
    def rows_recur(self) -> bool:
        """Whether any of the user's rows have the same inputs."""
        hashes = row_hashes(self.table.X.cpu().numpy(), self.table.columns or slice(None))
        return len(np.unique(hashes)) < self.counts.sum()


def prepare(given: Inputs, y: np.ndarray, facts: RowFacts, names: list[str], request: Request) -> Design:
    """Fill the gaps, set copies aside, standardise and rank the columns, and give y to its likelihood."""
    X, positions = given.values, facts.rows_to_fit(y)
    clocks = [j for j in _find_clocks(given, facts) if j not in request.include + request.adjust]
    n_given, device, distributed = len(positions), request.device, request.distributed
    if n_given < len(y):
        X, y = X[positions], y[positions]
    X, fills = filled(X, device, distributed)
    kinds = list_offers(request.likelihood, y)
    # Where most rows share their y, two with the same few-valued inputs agree by chance, and are no copies.
    is_coarse = issubclass(kinds[0], Binary) or (len(kinds) > 1 and (y == np.median(y)).mean() > 0.5)
    by_chance = is_coarse and coincide_by_chance(X)
    distinct, counts = (np.arange(len(y)), np.ones(len(y))) if by_chance else without_copies(X, y)
    if len(distinct) < n_given:
        X, y, positions = X[distinct], y[distinct], positions[distinct]
    n_rows, n_distinct = (total_count(count, device, distributed) for count in (n_given, len(y)))

    inputs, x_mean, x_scale = standardised(X, device, distributed)
    target = standardised(y[:, None], device, distributed)[0][:, 0].float().double()
    ranking = canonicalise(
        inputs, target, request.include, request.exclude + request.adjust + clocks, distributed
    )
    if constant := set(request.include) - set(ranking.pool):
        raise ValueError(f"include holds {names[min(constant)]!r}, which is constant and cannot be selected")
    may_repeat = request.criterion == "auto" and not (by_chance and issubclass(kinds[0], Binary))
    read = ranking.pool + request.adjust
    facts = replace(facts[positions], replicates=replicates(X, read if may_repeat else [], fills))
    has_gaps = not fills.keys().isdisjoint(read)
    options = {"has_gaps": has_gaps, "robust": request.robust, "distributed": distributed}
    likelihood, *variants = kinds[0].of(y, facts, device, **options).variants

    def rivals(aside: Tensor | None) -> list[Likelihood]:
        own, others = y, kinds[1:]
        if aside is not None:  # A harmless value stands in for each row aside.
            own = np.where(aside.cpu().numpy(), np.sort(y)[len(y) // 2], y)
            others = list_offers(request.likelihood, own)[1:]
        offered = [each for kind in others for each in kind.of(own, facts, device, **options).variants]
        return [replace(each, aside=aside) for each in (*variants, *offered)]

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
    table = Table(inputs, likelihood, space, min(request.n_blocks, len(y) // MIN_ROWS), fills, covariates)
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
        n_rows - n_distinct,
        identity,
        [
            f"Left out {names[j]!r}, which orders the rows. Include it to make it an input too."
            for j in clocks
        ],
    )


def _find_clocks(given: Inputs, facts: RowFacts) -> Iterator[int]:
    """Yield the dates that give the rows their order. The noise drifts along those, in place of f."""
    for j in given.dates if facts.times is not None else ():
        if np.array_equal(rankdata(given.values[:, j]), rankdata(facts.times)):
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
