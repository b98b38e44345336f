"""A step at an edge in one input, or at a corner in two. A smooth kernel can only ripple round one."""

import math
from collections.abc import Iterator
from functools import reduce
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import fast_dtype
from sparsegp._data.workers import map_batches
from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Jump
from sparsegp._objectives.base import to_device, to_host
from sparsegp._objectives.fitted import FittedModel, pool_scores
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# Each trades time against a missed jump: the inputs that are looked at, the knots of each one's rough edges,
# and the places at which an edge is tried in one pass.
_INPUTS, _KNOTS, _PLACES = 8, slice(2, -1, 2), 48
# On each side of an edge. Fewer would make a jump of any odd row.
_FEWEST_ROWS = 5


class Edge(NamedTuple):
    """The rows where ``sign * x`` is above ``place``, for the input x at ``position``."""

    position: int
    sign: float
    place: float

    def holds(self, X: np.ndarray) -> np.ndarray:
        return self.sign * X[..., self.position] > self.place


def add_jump(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the best axis-aligned model with a jump in its leading inputs, if a score test favours one."""
    sample, space = search.sample, search.space
    first = next((leader for leader in search.leaders if leader.family == "axis"), None)
    if (
        model is not first
        or model.profile is not sample.empty.profile
        or not space.any_terms
        or sample.distributed
    ):
        return
    leading = [model.columns[i] for i in model.sizes.argsort(descending=True, stable=True).tolist()]
    if not (columns := space.sort([j for j in leading if j in space.numeric][:_INPUTS])):
        return
    X = sample.gather(columns)
    on_host = to_host(X)
    # A large jump shows in y. One that other effects hide shows in what the model leaves of it.
    residuals = [own for each in (sample.empty, model) for own in sample.residuals(each)]
    regions = _screen_regions(X, residuals, sample.marginals(columns).knots[:, _KNOTS])
    fitted, found = sample.factorise(model), []
    for score, size, edges in (_refine(fitted, on_host, list(edges)) for edges in dict.fromkeys(regions)):
        if score <= 0:
            continue
        jump = Jump(tuple(columns[edge.position] for edge in edges), _find_gaps(on_host, edges))
        if all(term.label != jump.label for term in model.terms):
            start = model.with_term(jump, [math.log(size)])
            # A refit gains more than the score says, since the model has already bent itself round the step.
            found.append((score - (search.rule.price(start) - search.rule.price(model)) / 2, start))
    gain, start = max(found, key=itemgetter(0), default=(0.0, model))
    if gain > 0:
        yield start


def move_jump(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Yield the model with a jump's edges placed anew, now that its kernel need not bend round the step."""
    sample = search.sample
    for jump in (term for term in model.terms if isinstance(term, Jump)):
        X = to_host(sample.gather(jump.columns))
        lasts, firsts = np.reshape(jump.values, (-1, 2)).T
        signs = np.sign(firsts - lasts)
        edges = [Edge(i, sign, sign * lasts[i]) for i, sign in enumerate(signs.tolist())]
        # The kernel may have the jump's inputs only to make up for rows on the wrong side of it.
        rest = model.without_term(jump)
        for own in dict.fromkeys([rest, reduce(Candidate.drop_input, jump.columns, rest)]):
            score, _, moved = _refine(sample.factorise(own), X, edges)
            if score > 0 and (other := Jump(jump.columns, _find_gaps(X, moved))) != jump:
                start = own.with_term(other, model.parameters[jump.label].tolist())
                yield from filter(search.is_new, [start])


def _screen_regions(X: Tensor, residuals: list[Tensor], knots: Tensor) -> Iterator[tuple[Edge, ...]]:
    """Yield, for each of ``residuals``, the edge and the corner at these knots where its mean stands out."""
    edges = [
        Edge(position, sign, sign * knot)
        for position, own in enumerate(knots.tolist())
        for sign in (1.0, -1.0)
        for knot in dict.fromkeys(own)
    ]
    positions, signs, places = knots.new_tensor(edges).unbind(dim=1)
    holds = (signs[:, None] * X.mT.contiguous()[positions.long()] > places[:, None]).to(fast_dtype(X.device))
    weights = [torch.ones_like(residuals[0]), *residuals]
    counts, *sums = map_batches(lambda each: (holds * each.to(holds)) @ holds.mT, weights)
    is_large = counts.minimum(len(X) - counts) >= _FEWEST_ROWS
    kinds = torch.eye(len(edges), dtype=torch.bool, device=X.device), positions[:, None] < positions
    for inside in sums:
        scores = inside.square() / (counts * (len(X) - counts))
        for best in torch.stack([scores.where(is_kind & is_large, 0).argmax() for is_kind in kinds]).tolist():
            yield tuple(edges[i] for i in dict.fromkeys(divmod(best, len(edges))))


def _refine(fitted: FittedModel, X: np.ndarray, edges: list[Edge]) -> tuple[float, float, list[Edge]]:
    """The step's χ², its squared size and the edges, once each in turn has moved to its best place nearby."""
    score, size = 0.0, 0.0
    for turn, i in enumerate([*range(len(edges))] * len(edges)):
        edge, inside = edges[i], _inside(X, edges[:i] + edges[i + 1 :])
        x = edge.sign * X[:, edge.position]
        values = np.sort(x[inside])
        below, above = values[_FEWEST_ROWS - 1 : -_FEWEST_ROWS], values[_FEWEST_ROWS : 1 - _FEWEST_ROWS]
        values = below[below < above]
        if not len(values):
            return 0.0, 0.0, edges
        start = max(0, int((values < edge.place).sum()) - _PLACES // 2)
        places = values[min(start, len(values) - 1) :][:_PLACES]
        scores, sizes = _score_regions(fitted, (x[:, None] > places) & inside[:, None])
        best = int(scores.argmax())
        score, size = float(scores[best]), float(sizes[best])
        if turn and places[best] == edge.place:  # The other edge has already been placed for this one.
            break
        edges = [*edges[:i], edge._replace(place=float(places[best])), *edges[i + 1 :]]
    return score, size, edges


def _score_regions(fitted: FittedModel, regions: np.ndarray) -> np.ndarray:
    """The χ² of a step, and its squared size, for each column of ``regions``, which marks its rows."""
    parts = to_device(regions, fitted.rows.device).split([rows.numel() for rows in fitted.chunks])
    pulls, information, _ = fitted.test(lambda i: parts[i].view(*fitted.chunks[i].shape, -1).double())
    steps = pulls / information.clamp_min(1e-300)
    return to_host(torch.stack([pool_scores(steps * pulls), steps.square().mean(dim=0)]))


def _inside(X: np.ndarray, edges: list[Edge]) -> np.ndarray:
    return np.asarray(np.all([np.ones(len(X), dtype=bool), *(edge.holds(X) for edge in edges)], axis=0))


def _find_gaps(X: np.ndarray, edges: list[Edge]) -> tuple[float, ...]:
    """`Jump.values`: the largest box of places for the edges that keeps the same rows inside.

    A row that is just short of both edges of a corner could be kept out by either.
    """
    signs, inside = np.array([edge.sign for edge in edges]), _inside(X, edges)
    values = X[:, [edge.position for edge in edges]] * signs
    firsts, outside = values[inside].min(axis=0), values[~inside]
    if len(edges) == 1:
        lasts = outside.max(axis=0)
    else:
        # The rows before each, in this order, are left to the second edge.
        outside = outside[np.argsort(-outside[:, 0], kind="stable")]
        corners = np.column_stack([outside[1:, 0], np.maximum.accumulate(outside[:-1, 1])])
        lasts = corners[(firsts - corners).clip(0).prod(axis=1).argmax()]
    return tuple((np.column_stack([lasts, firsts]) * signs[:, None]).ravel().tolist())
