"""Weighing each input by the evidence of the models around the winner.

Inputs that look alike compete, so they are weighed as a group. Different groups are taken for independent.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from scipy.special import expit, softmax

from sparsegp._inference.chances import Chances, Group
from sparsegp._inference.lines import Chain, Lines, sample_lines
from sparsegp._inference.neighbourhood import Neighbourhood
from sparsegp._objectives.base import to_host
from sparsegp._objectives.fitted import pool_scores
from sparsegp._search.proposals.swaps import LOOK_ALIKE, NEAR_DUPLICATE
from sparsegp._search.rule import TEMPERATURE, expect_gain, price_curve

# In log odds. A selected input whose drop is less likely than this is not weighed together with others.
_CERTAIN = -8


@dataclass(frozen=True, eq=False)
class Inclusion:
    """An approximate posterior over the sets of inputs."""

    around: Neighbourhood
    chances: Chances
    lines: Lines | None = None
    chain: Chain | None = None


def weigh_inputs(around: Neighbourhood) -> Inclusion:
    """Weigh every input by the evidence of the models around the centre."""
    solution, columns = around.solution, around.columns
    if solution.interrupted:  # The search has not said what else came close.
        return Inclusion(around, Chances(solution, np.full(len(solution.x_mean), math.nan), [], 0.0, {}))
    log_odds, groups = -solution.shortfall, []
    lines = Lines.of(around) if around.table.has_inputs else None
    chain = sample_lines(lines, around) if lines and lines.n_chosen else None
    additions = _weigh_additions(around, None if chain else lines) if lines else {}
    for j, move in additions.items():
        # The search saw it and turned it down, for reasons that L need not show.
        log_odds[columns[j]] = min(move, 0.0)
    for rival in solution.alternatives.rivals:
        log_odds[rival.inputs] = log_odds[rival.inputs].clip(min=-rival.gap / 2)
    if lines:
        prior = -around.rule.step_price(len(around.centre.inputs)) / 2
        log_odds = log_odds.clip(max=prior + (log_odds - prior) / TEMPERATURE)
        log_odds[[columns[j] for j in around.centre.inputs]] = -math.inf
    if nominees := around.nominees:  # Near duplicates would each add the same thing, so they share its odds.
        copies = (around.correlate(nominees, nominees).abs() >= NEAR_DUPLICATE).sum(dim=1).clamp_min(1)
        log_odds[[columns[j] for j in nominees]] -= np.log(copies.numpy())

    for moves in _weigh_groups(around, log_odds) if lines else ():
        members = sorted(set().union(*moves))
        states = np.array([[j in state for j in members] for state in moves])
        shares = softmax(list(moves.values()))
        groups.append(Group(members, states, states, shares))
        log_odds[members] = -math.inf
    alone = expit(log_odds)
    if lines and chain:
        is_free = [j not in lines.base.inputs for j in lines.term.columns]
        members = [columns[j] for j in compress(lines.term.columns, is_free)]
        states, conditionals = chain.states[:, is_free], chain.conditionals[:, is_free]
        groups.append(Group(members, states, conditionals, chain.shares, is_joint=chain.has_mixed))
    for curve in solution.likelihood.noise_curves:
        price, j = price_curve(solution.alternatives.n_candidates, n_rows=0), columns[curve.column]
        alone[j] += (1 - alone[j]) * expit(curve.gain - price / 2)
    alone[[*solution.adjusted, *solution.alternatives.forced]] = 1.0
    empty = float((1 - np.delete(alone, solution.adjusted)).prod())
    empty *= math.prod(float(own.shares @ ~own.states.any(axis=1)) for own in groups)
    # The groups are not independent where the whole model is in doubt.
    for rival in (rival for rival in solution.alternatives.rivals if not rival.inputs):
        empty = max(empty, float(expit(-rival.gap / (2 * TEMPERATURE))))
    chances = Chances(solution, alone, groups, empty, _list_look_alikes(around, groups))
    return Inclusion(around, chances, lines, chain)


def _list_look_alikes(around: Neighbourhood, groups: list[Group]) -> dict[int, list[int]]:
    columns, pool = around.columns, around.table.space.pool
    known = dict.fromkeys([*columns, *(j for group in groups for j in group.columns)])
    found = {j: list(around.solution.substitutes.get(j, [])) for j in known}
    are_alike = (
        (around.correlate(list(range(len(columns))), pool).abs() >= LOOK_ALIKE).tolist() if pool else []
    )
    for column, own in zip(columns, are_alike, strict=False):
        found[column] += [columns[j] for j in compress(pool, own)]
    return {lead: [j for j in dict.fromkeys(own) if j != lead] for lead, own in found.items()}


def _weigh_additions(around: Neighbourhood, lines: Lines | None) -> dict[int, float]:
    """The better way to add each nominee: with parameters of its own, or as a first line of ``lines``."""
    found, rule = around.add_each(), around.rule
    if lines is not None:
        weights, variances = lines.fit_alone()
        price = rule.term_price(lines.term) + rule.step_price(len(around.centre.inputs))
        scores = to_host(pool_scores(torch.from_numpy(weights**2 / variances))).tolist()
        for j, score in zip(lines.term.columns, scores, strict=True):
            found[j] = max(found.get(j, -math.inf), (expect_gain(score) - price) / 2)
    return found


def _weigh_groups(around: Neighbourhood, log_odds: np.ndarray) -> Iterator[dict[frozenset[int], float]]:
    """Yield each group's states, as sets of the user's columns. ``log_odds`` are those of adding each one."""
    solution, columns, drops = around.solution, around.columns, around.drops
    groups = _group_look_alikes(around)
    lined = {columns[j] for j in around.line_inputs}  # Whether they keep their lines is the chain's business.
    swaps = around.swap_each([(old, new) for own, others in groups for old in own for new in others])
    rivals = [(set(rival.inputs), -rival.gap / 2) for rival in solution.alternatives.rivals]
    # Idle inputs can prop each other up, in a pattern that fits by luck.
    if len(weak := [j for own, _ in groups for j in own if drops[j] > _CERTAIN]) > 1:
        rivals.append(
            ({columns[j] for j in around.centre.inputs if j not in weak}, around.drop_together(weak))
        )
    for own, others in groups:
        centre = frozenset(columns[j] for j in own)
        moves = {centre: 0.0} | {centre - {columns[j]}: drops[j] for j in own}
        if len(own) > 1:
            moves[frozenset()] = around.drop_together(own)
        for new in others:
            if columns[new] not in lined:
                moves[centre | {columns[new]}] = log_odds[columns[new]]
            moves |= {centre - {columns[old]} | {columns[new]}: swaps[old, new] for old in own}
        for old in centre:  # A file of an earlier format has only the names of the inputs that could serve.
            unknown = [j for j in solution.substitutes.get(old, []) if j not in around.position]
            moves |= {centre - {old} | {j}: 0.0 for j in unknown}
        members = frozenset().union(*moves)
        for inputs, rival in rivals:
            if (state := members & inputs) - lined != centre:
                moves[state] = max(moves.get(state, -math.inf), rival)
        yield {state: move if state >= centre else move / TEMPERATURE for state, move in moves.items()}


def _group_look_alikes(around: Neighbourhood) -> list[tuple[list[int], list[int]]]:
    """Groups of the centre's `fitted_inputs`, each with the other inputs that could take its place."""
    drops = {j: move for j, move in around.drops.items() if j not in around.forced}
    if not (inputs := sorted(drops, key=drops.__getitem__)):
        return []
    others = list(around.nominees)
    if lined := around.line_inputs:  # A trend may have hundreds, so each input is offered only its nearest.
        others += dict.fromkeys(
            lined[i] for i in around.correlate(inputs, lined).abs().argmax(dim=1).tolist()
        )
    likeness = to_host(around.correlate(inputs, [*inputs, *others]).abs())
    owners = list(range(len(inputs)))
    for i in range(1, len(inputs)):
        nearest = int(likeness[:i, i].argmax())
        if drops[inputs[i]] > _CERTAIN and likeness[nearest, i] >= LOOK_ALIKE:
            owners[i] = owners[nearest]
    groups: dict[int, tuple[list[int], list[int]]] = {owner: ([], []) for owner in owners}
    for owner, j in zip(owners, inputs, strict=True):
        groups[owner][0].append(j)
    for j, own in zip(others, likeness[:, len(inputs) :].T, strict=True):
        if own.max() >= LOOK_ALIKE:
            groups[owners[int(own.argmax())]][1].append(j)
    return list(groups.values())
