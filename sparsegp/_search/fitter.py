"""Running the search's fits: in parallel where they are independent, with progress and checkpoints."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.journal import Journal, fingerprint
from sparsegp._search.problem import MAX_EXACT_ROWS
from sparsegp._search.samples.base import Sample
from sparsegp._search.samples.table import TableSample

# In units of L, where decisions turn on differences of 2 or more. Tighter fits only cost time.
SEARCH_TOLERANCE = 0.1
# On many rows, a change in L below this for each row, up to the second figure, does nothing for a prediction.
_TOLERANCE_PER_ROW, _MAX_TOLERANCE = 1e-4, 1.0
_SEARCH_ITERATIONS = 20
BRIEF_ITERATIONS = _SEARCH_ITERATIONS // 2

Task = TypeVar("Task")


class Refit(NamedTuple):
    """A brief fit that depends on no other."""

    sample: TableSample
    start: Candidate
    min_noise: float = 0.0
    baseline: float = math.inf

    def run(self, fitter: "Fitter") -> Candidate:
        return fitter.fit(
            self.sample,
            self.start,
            iterations=BRIEF_ITERATIONS,
            min_noise=self.min_noise,
            baseline=self.baseline,
        )


class Fitter:
    """Also keeps the best model so far, by ``judge``, for when the search is interrupted."""

    def __init__(
        self, n_jobs: int | None = None, journal: Journal | None = None, progress: Any = None
    ) -> None:
        self.n_jobs, self._journal, self._progress = n_jobs, journal, progress
        self.best: Candidate | None = None
        self._judge: Callable[[Candidate], float] = lambda model: math.inf
        self._best_score = math.inf

    def judge_by(self, judge: Callable[[Candidate], float]) -> None:
        """Start a new comparison. The last one's best model stands until this one has its own."""
        self._judge, self._best_score = judge, math.inf

    def announce(self, stage: str) -> None:
        if self._progress is not None:
            self._progress.set_description(stage)

    def offer(self, model: Candidate) -> Candidate:
        if (score := self._judge(model)) < self._best_score:
            self.best, self._best_score = model, score
        if self._progress is not None and self.best is not None:
            self._progress.set_postfix(
                variables=len(self.best.inputs), rank=self.best.n_directions, refresh=False
            )
            self._progress.update()
        return model

    def fit(
        self,
        sample: Sample,
        start: Candidate,
        *,
        goal: float = math.inf,
        iterations: int = _SEARCH_ITERATIONS,
        tolerance: float = SEARCH_TOLERANCE,
        precise: bool = False,
        min_noise: float = 0.0,
        baseline: float = math.inf,
    ) -> Candidate:
        if sample.n_rows > MAX_EXACT_ROWS:
            tolerance = max(tolerance, min(_TOLERANCE_PER_ROW * sample.n_rows, _MAX_TOLERANCE))
        options: dict[str, Any] = {
            "tolerance": tolerance,
            "goal": goal,
            "precise": precise,
            "min_noise": min_noise,
        }
        if baseline < math.inf:  # Left out otherwise, so that the keys of older checkpoints still match.
            options["baseline"] = baseline
        if self._journal is None or not start.inputs:
            return self.offer(sample.fit(start, max_iterations=iterations, **options))
        key = _key(sample, start, iterations, options)
        if (theta := self._journal.results.get(key)) is not None:
            start, iterations = start.at(theta.to(start.S.device)), 0
        fitted = sample.fit(start, max_iterations=iterations, **options)
        self._journal.record(key, fitted.theta)
        return self.offer(fitted)

    def fit_each(self, refits: Iterable[Refit]) -> list[Candidate]:
        """Under ``n_jobs``."""
        if effective_n_jobs(self.n_jobs) == 1:
            return [refit.run(self) for refit in refits]
        tasks = [refit._replace(sample=refit.sample.for_another_thread()) for refit in refits]
        thetas = self.map(
            _fitted_theta, tasks, [_key(task.sample, task.start, task.min_noise) for task in tasks]
        )
        return [
            self.fit(task.sample, task.start.at(theta.to(task.sample.X.device)), iterations=0)
            for task, theta in zip(tasks, list(thetas), strict=True)
        ]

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


def _key(sample: Sample, start: Candidate, *options: object) -> str:
    return fingerprint(sample.identity, start.columns, start.profile.name, start.terms, start.theta, *options)


def _can_stream() -> bool:
    """Some of joblib's back ends return results only all at once."""
    return bool(getattr(get_active_backend()[0], "supports_return_generator", False))


def _fitted_theta(refit: Refit) -> Tensor:
    return refit.run(Fitter()).theta
