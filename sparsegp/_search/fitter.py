"""Running the search's fits: in parallel where they are independent, with progress and checkpoints."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from torch import Tensor

from sparsegp._data.workers import share_by_batches
from sparsegp._model.candidate import Candidate
from sparsegp._search.journal import Journal, fingerprint
from sparsegp._search.samples.base import MAX_EXACT_ROWS, SEARCH_TOLERANCE, Sample
from sparsegp._search.samples.table import TableSample

SEARCH_ITERATIONS = 20
BRIEF_ITERATIONS = SEARCH_ITERATIONS // 2

Task = TypeVar("Task")


class Refit(NamedTuple):
    """A brief fit that depends on no other."""

    sample: TableSample
    start: Candidate
    min_noise: float = 0.0
    baseline: float = math.inf
    iterations: int = BRIEF_ITERATIONS

    def run(self, fitter: "Fitter") -> Candidate:
        return fitter.fit(
            self.sample,
            self.start,
            iterations=self.iterations,
            min_noise=self.min_noise,
            baseline=self.baseline,
        )


class Progress:
    """How far a fit has come: for any progress ``bar``, and for when it is interrupted."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self.latest: tuple[Any, Candidate] | None = None
        """The sample that is being searched, and its best model so far."""

    def announce(self, stage: str) -> None:
        if self._bar is not None:
            self._bar.set_description(stage)

    def count_fit(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def record(self, sample: Sample, best: Candidate) -> None:
        self.latest = sample, best
        if self._bar is not None:
            self._bar.set_postfix(variables=len(best.inputs), rank=best.n_directions, refresh=False)


class Fitter:
    """Runs `Sample.fit`, or replays its result from the checkpoint ``journal``."""

    def __init__(
        self, n_jobs: int | None = None, journal: Journal | None = None, progress: Progress | None = None
    ) -> None:
        self.n_jobs, self._journal, self.progress = n_jobs, journal, progress or Progress()

    def without_record(self) -> "Fitter":
        """For a search of another y, whose best model so far must not be taken for the fit's."""
        return Fitter(self.n_jobs, self._journal, copy.copy(self.progress))

    def fit(
        self,
        sample: Sample,
        start: Candidate,
        *,
        goal: float = math.inf,
        iterations: int = SEARCH_ITERATIONS,
        tolerance: float = SEARCH_TOLERANCE,
        precise: bool = False,
        min_noise: float = 0.0,
        baseline: float = math.inf,
    ) -> Candidate:
        options: dict[str, Any] = {
            "tolerance": tolerance,
            "goal": goal,
            "precise": precise,
            "min_noise": min_noise,
            "baseline": baseline,
        }
        self.progress.count_fit()
        if self._journal is None or not start.inputs:
            return sample.fit(start, max_iterations=iterations, **options)
        key = _key(sample, start, iterations, options)
        if (packed := self._journal.results.get(key)) is not None:
            start, iterations = sample.unpack(start, packed), 0
        fitted = sample.fit(start, max_iterations=iterations, **options)
        self._journal.record(key, sample.pack(fitted))
        return fitted

    def fit_each(self, refits: Iterable[Refit]) -> Iterator[tuple[Refit, Candidate]]:
        """Yield each refit with its result, under ``n_jobs``. A single job takes them one at a time."""
        if effective_n_jobs(self.n_jobs) == 1:
            yield from ((refit, refit.run(self)) for refit in refits)
            return
        tasks = [refit._replace(sample=refit.sample.for_another_thread()) for refit in refits]
        keys = [_key(task.sample, task.start, task.min_noise, task.iterations) for task in tasks]
        for task, packed in zip(tasks, list(self.map(_fit_and_pack, tasks, keys)), strict=True):
            yield task, self.fit(task.sample, task.sample.unpack(task.start, packed), iterations=0)

    def map(
        self, function: Callable[[Task], Tensor], tasks: Sequence[Task], keys: Sequence[str]
    ) -> Iterator[Tensor]:
        """``function`` of each task through joblib, except for those that the checkpoint has."""
        done = {} if self._journal is None else self._journal.results
        pending = {key: task for key, task in zip(keys, tasks, strict=True) if key not in done}
        parallel = Parallel(n_jobs=self.n_jobs, return_as="generator" if _can_stream() else "list")
        results = iter(parallel(delayed(function)(task) for task in pending.values()))
        for key in keys:
            if key not in done:
                done[key] = next(results)
                if self._journal is not None:
                    self._journal.record(key, done[key])
            yield done[key]


def share_cores(block_rows: int, device: torch.device) -> AbstractContextManager[None]:
    """Give each thread whole batches of blocks, unless a block is large enough for them to share it."""
    return share_by_batches() if device.type == "cpu" and block_rows <= MAX_EXACT_ROWS else nullcontext()


def _key(sample: Sample, start: Candidate, *options: object) -> str:
    return fingerprint(sample.identity, start.columns, start.profile.name, start.terms, start.theta, *options)


def _can_stream() -> bool:
    """Some of joblib's back ends return results only all at once."""
    return bool(getattr(get_active_backend()[0], "supports_return_generator", False))


def _fit_and_pack(refit: Refit) -> Tensor:
    with share_cores(refit.sample.chunks[0].shape[1], refit.sample.X.device):
        return refit.sample.pack(refit.run(Fitter()))
