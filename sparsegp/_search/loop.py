"""The search: proposals offer starts, they are refitted, and one rule judges them."""

from collections.abc import Sequence
from typing import Any

from sparsegp._model.candidate import Candidate
from sparsegp._search.pruning import prune
from sparsegp._search.state import Proposal, Search


def run(search: Search[Any], proposals: Sequence[Proposal]) -> None:
    """Put each proposal to each leader, until none is left to try. Earlier proposals go first."""
    order = list(proposals)
    while job := _next_job(search, order):
        propose, name = job
        leader, order = search.lines[name][-1], list(proposals)
        search.tried.add((propose, name, leader.structure))
        for start in propose(search, leader):
            # A start of another form opens a line of its own, where it need not win at once.
            consider(search, start, name if start.form == leader.form else f"{name}, {propose.__name__}")
            if search.lines[name][-1] is not leader:
                order.insert(0, propose)  # What has just worked may well work again.
                break


def _next_job(search: Search[Any], proposals: list[Proposal]) -> tuple[Proposal, str] | None:
    names = sorted(search.lines, key=lambda name: search.rule(search.lines[name][-1]))
    jobs = ((propose, name) for propose in proposals for name in names)
    return next((job for job in jobs if (*job, search.lines[job[1]][-1].structure) not in search.tried), None)


def consider(search: Search[Any], start: Candidate, name: str) -> None:
    """Refit ``start``, drop its idle columns, and make it the leader of the line ``name`` if it is better."""
    if start.rank > search.sample.max_rank:
        return
    rule, rival = search.rule, search.lines.get(name, [None])[-1]
    # Of several new columns most will prove idle, and so may a column that served a row which has gone.
    spare = 0 if rival is None else max(0, len(set(start.columns) - set(rival.columns)) - 1)
    spare += rival is not None and not start.axis_aligned and start.rank != rival.rank
    if start in search.fitted:
        model = search.compare(start)
    elif rival is None and search.best.inputs:
        model = search.compare(search.fit(start, search.best, 1, margin=search.head_start))
    else:
        model = search.compare(search.fit(start, rival, spare))
    if rival is None or 2 * model.loss + rule.price(model, -spare) < rule(rival):
        model = search.compare(prune(search, model))
    if rival is None or rule(model) < rule(rival):
        search.lines.setdefault(name, []).append(model)
