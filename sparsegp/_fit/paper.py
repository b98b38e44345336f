"""The paper's own selection, by the BIC along whole FSEG paths."""

import math
from dataclasses import replace

from torch import Tensor

from sparsegp._fit.assembly import Selection
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES, Profile
from sparsegp._optim.stagewise import Settings, Stagewise, bic
from sparsegp._search.fitter import Fitter, share_cores
from sparsegp._search.journal import fingerprint
from sparsegp._search.rule import Rule
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS, Table
from sparsegp._solution.paths import MAX_STEPS, Trace, pack_steps, start_path, unpack_steps

_PAPER_MAX_RANK = 3


def select_by_bic(table: Table, fitter: Fitter) -> Selection:
    """The best point of the best path, with any inputs that the user forced in."""
    sample, traces = _trace_each_rank(table, fitter)
    models = [drop_zero_columns(trace.model(trace.chosen)) for trace in traces]
    scores = [
        (model, _mbic(trace.model(trace.chosen), sample.n_rows))
        for model, trace in zip(models, traces, strict=True)
    ]
    model = models[0] if models[0].columns else replace(sample.empty, profile=models[0].profile)
    search = Search(sample, table.space, Rule(sample.n_rows, len(table.space.pool)), fitter)
    if missing := [column for column in table.space.forced if column not in model.columns]:
        start = model.with_signal().add_columns(missing, model.S.new_tensor(0.1))
        model = fitter.fit(sample, start.truncate(max(1, model.rank)))
        return Selection(table, Average(model), scores, search)
    return Selection(table, Average(model), scores, search, traces[0])


def drop_zero_columns(model: Candidate) -> Candidate:
    """A point of a path, on the columns that it uses."""
    used = model.S.any(dim=0).nonzero()[:, 0].tolist()
    if model.terms or 0 < len(used) == len(model.columns):
        return model
    if used:
        smaller = model.replace(columns=tuple(model.columns[i] for i in used), S=model.S[:, used])
    else:
        smaller = model.replace(columns=(), S=model.S[:0, :0], axis_aligned=True).with_values(
            log_signal=-math.inf
        )
    return replace(smaller, loss=model.loss)


def _mbic(model: Candidate, n_rows: int) -> float:
    return 2 * model.loss + model.rank * int(model.S.any(dim=0).sum()) * math.log(n_rows)


def _trace_each_rank(table: Table, fitter: Fitter) -> tuple[TableSample, list[Trace]]:
    """Section 2.3 of the paper: a path for each rank, λ by BIC, and the rank by mBIC. Best first."""
    sample, space = table.sample(CONFIRMATION_ROWS), table.space
    traces: list[Trace] = []

    def add(choices: list[tuple[int, Profile]]) -> Candidate:
        fitter.progress.announce(f"paths of rank {', '.join(sorted({str(rank) for rank, _ in choices}))}")
        starts = [start_path(sample, tuple(space.pool), rank, profile) for rank, profile in choices]
        keys = [fingerprint("path", rank, profile.name) for rank, profile in choices]
        tasks = [(sample.for_another_thread(), start) for start in starts]
        for start, packed in zip(starts, fitter.map(_packed_path, tasks, keys), strict=True):
            steps = unpack_steps(packed)
            scores = [bic(step, start.S.numel(), sample.n_rows) for step in steps]
            traces.append(Trace(start, steps, scores.index(min(scores))))
            traces.sort(key=lambda trace: _mbic(trace.model(trace.chosen), sample.n_rows))
            fitter.progress.record(sample, traces[0].model(traces[0].chosen))
            fitter.progress.count_fit()
        return traces[0].template

    ranks = space.ranks
    first = ranks if space.max_rank else ranks[:_PAPER_MAX_RANK]
    best = add([(rank, space.first_profile) for rank in first])
    for rank in ranks[len(first) :]:
        if best.rank < rank - 1:
            break
        best = add([(rank, space.first_profile)])
    if space.kernel is None:
        add([(best.rank, profile) for profile in PROFILES.values() if profile is not best.profile])
    return sample, traces


def _packed_path(task: tuple[TableSample, Candidate]) -> Tensor:
    sample, origin = task
    with share_cores(sample.chunks[0].shape[1], sample.X.device):
        search = Stagewise(sample.objective(origin), origin.theta, Settings())
        search.run(MAX_STEPS)
    return pack_steps(search.steps)
