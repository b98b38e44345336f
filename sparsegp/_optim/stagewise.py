"""Algorithm 1 of Park et al.: forward stagewise with embedded gradient steps."""

import math
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from sparsegp._checks.warnings import warn
from sparsegp._objectives.base import Evaluation, Objective, to_host
from sparsegp._optim import moves
from sparsegp._optim.descent import Secants, descend, steepest_step
from sparsegp._optim.penalty import Penalty

_LAMBDA_DECAY, _BRIEF_DECAY = 0.5, 0.3
# In units of ξ, how closely the descents of a brief path converge.
_BRIEF_TOLERANCE = 20
_NEGLIGIBLE_PENALTY = 1.0
_PATIENCE = 3
_DESCENT_ITERATIONS = 60
_FOLLOWING_ITERATIONS = 20


class Step(NamedTuple):
    """A point of the path, and the kind of step that reached it."""

    theta: np.ndarray
    lam: float
    loss: float
    kind: str

    def pack(self) -> tuple[Any, ...]:
        """With θ as a tensor, for a ``state_dict``."""
        return torch.tensor(self.theta, device="cpu"), float(self.lam), float(self.loss), self.kind

    @classmethod
    def unpack(cls, packed: tuple[Any, ...]) -> "Step":
        return cls(to_host(packed[0].double()), *packed[1:])


@dataclass(frozen=True)
class Settings:
    """With ``epsilon``, the steps are the printed ones. Without, their sizes adapt."""

    epsilon: float | None = None
    xi: float = 1e-2
    r: float = 1.0
    exhaustive: bool = False
    is_brief: bool = False
    """Whether the tuned steps may be fewer and coarser, where L has a quick form for their trials."""


def bic(step: Step, n_entries: int, n_rows: int) -> float:
    """2 L + ‖φ‖₀ log N. A covariance parameter counts even where its raw value happens to be zero."""
    size = np.count_nonzero(step.theta[:n_entries]) + len(step.theta) - n_entries
    return float(2 * step.loss + size * math.log(n_rows))


def ending_in(steps: list[Step], last: Step, settings: Settings, n_entries: int) -> list[Step]:
    """A path with ``last`` added at λ = 0, cut where it stops being worse, so that Theorem 1 still holds."""

    def is_worse(step: Step) -> bool:
        return (
            step.loss + float(Penalty(n_entries, settings.r, step.lam)(step.theta)) >= last.loss + settings.xi
        )

    kept = list(takewhile(is_worse, steps))
    if kept:
        return [*kept, last]
    return [last._replace(kind="start")] if last.theta[:n_entries].any() else steps[:1]


class Stagewise:
    """Extends ``steps`` one step at a time. Every step lowers Γ = L + λ R by ξ, and none raises λ.

    ``quick`` is the same L to about ξ. A brief path uses it for trials, but records the exact losses.
    """

    def __init__(
        self, objective: Objective, start: np.ndarray, settings: Settings, quick: Objective | None = None
    ) -> None:
        self._exact, self._quick, self.settings, self.layout = objective, quick, settings, objective.layout
        self.is_followed = False
        """Whether a search goes on from the lowest BIC, so that the path may end just after it."""
        self.finished = False
        self._secants: Secants = []
        self._evaluation: Evaluation | None = None
        # At S = 0 this fits the covariance parameters alone.
        here = descend(objective, start, tolerance=settings.xi / 100, max_iterations=_DESCENT_ITERATIONS)
        if not math.isfinite(here.value):
            raise ValueError(
                "the likelihood cannot be computed at the start: is the noise variance large enough?"
            )
        self.steps = [Step(here.theta, math.inf, here.value, "start")]

    @property
    def objective(self) -> Objective:
        """The form of L that trials use."""
        return self._quick if self._quick is not None and self.settings.is_brief else self._exact

    @property
    def _is_brief(self) -> bool:
        return self.objective is not self._exact

    def step(self) -> Step | None:
        """Take the first of the three kinds of step that gains ξ. Return None once none does."""
        if not self.finished:
            found = (
                self._tuned_step()
                if self.settings.epsilon is None
                else self._printed_step(self.settings.epsilon)
            )
            if found is not None:
                self.steps.append(found)
                return found
            self.finished = True
        return None

    def run(self, max_steps: int) -> None:
        """Step until the path ends, or warn that it has ``max_steps`` steps and has not."""
        while not self.finished and len(self.steps) <= max_steps:
            self.step()
        if not self.finished:
            message = f"FSEG ran out of iterations at max_steps={max_steps}, with λ = {self._last.lam:.3g}"
            warn(f"{message}; better solutions may lie further on", ConvergenceWarning)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values from which `restore` continues exactly."""
        return {
            "steps": [step.pack() for step in self.steps],
            "secants": [tuple(map(torch.from_numpy, pair)) for pair in self._secants],
            "finished": self.finished,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.steps[:] = map(Step.unpack, state["steps"])
        self._secants = [(to_host(step), to_host(change)) for step, change in state["secants"]]
        self.finished, self._evaluation = state["finished"], None

    @property
    def _last(self) -> Step:
        return self.steps[-1]

    @property
    def _penalty(self) -> Penalty:
        return Penalty(self.layout.n_entries, self.settings.r, self._last.lam)

    def _gamma(self, step: Step) -> float:
        return step.loss + float(replace(self._penalty, lam=step.lam)(step.theta))

    def _if_gains(self, step: Step) -> Step | None:
        return step if self._gamma(step) <= self._gamma(self._last) - self.settings.xi else None

    def _exact_loss(self, theta: np.ndarray, of_trial: float) -> float:
        return float(self._exact.losses(theta[None])[0]) if self._is_brief else of_trial

    def _take(self, trial: Step) -> Step | None:
        """The trial with its exact loss, if it gains by both."""
        if self._if_gains(trial) is None:
            return None
        return self._if_gains(trial._replace(loss=self._exact_loss(trial.theta, trial.loss)))

    def _here(self) -> Evaluation:
        if self._evaluation is None or self._evaluation.theta is not self._last.theta:
            self._evaluation = self.objective.evaluate(self._last.theta)
        return self._evaluation

    def _try(self, offsets: moves.Offsets) -> moves.Moves:
        return moves.try_moves(self.objective, self._penalty, self._last.theta, offsets)

    def _coordinate_step(self, tried: moves.Moves, eligible: np.ndarray | bool = True) -> Step | None:
        gamma = np.where(eligible, tried.gamma, math.inf)
        if not np.isfinite(gamma).any():
            return None
        best = int(gamma.argmin())
        return self._take(Step(tried.point(best), self._last.lam, float(tried.loss[best]), "coordinate"))

    def _forward_step(self, theta: np.ndarray, loss: float, ceiling: float) -> Step | None:
        """Move to ``theta`` with the paper's λ update, held to [0, ``ceiling``]."""
        last = self._last
        growth = float(self._penalty.norm(theta) - self._penalty.norm(last.theta))
        # The margin keeps rounding from breaking Theorem 1 where it holds with equality.
        gain = last.loss - loss - self.settings.xi - 1e-13 * max(1.0, abs(loss))
        lam = min(ceiling, gain / growth) if growth > 0 and gain > 0 else 0.0
        return self._if_gains(Step(theta, lam, loss, "forward"))

    def _printed_step(self, epsilon: float) -> Step | None:
        last, m = self._last, self.layout.n_entries

        def candidates(penalty: Penalty, count: int) -> moves.Moves:
            if self.settings.exhaustive:
                return self._try(moves.every_move(count, epsilon))
            return self._try(moves.screened_moves(self.objective, self._here(), penalty, count, epsilon))

        tried = candidates(self._penalty, len(last.theta))
        if (step := self._coordinate_step(tried)) or last.lam == 0:
            return step
        found = steepest_step(self.objective, self._penalty, last.theta, self.settings.xi)
        if found and (step := self._if_gains(Step(found[0], last.lam, found[1], "gradient"))):
            return step
        if not self.settings.exhaustive:
            tried = candidates(replace(self._penalty, lam=0.0), m)
        losses = np.where(tried.coordinate < m, tried.loss, math.inf)
        if len(losses) and losses.min() < last.loss:
            return self._forward_step(tried.point(int(losses.argmin())), float(losses.min()), last.lam)
        return self._forward_step(last.theta, last.loss, last.lam)

    def _tuned_step(self) -> Step | None:
        """The gradient step converges, so it goes first, and coordinate moves only change the support."""
        last, exhaustive = self._last, self.settings.exhaustive
        # A descent that gained much may have run out of iterations, and its rest would be credited to a move.
        unfinished = last.kind == "gradient" and self._gamma(self.steps[-2]) - self._gamma(last) > 1
        if last.kind in ("coordinate", "forward") or (unfinished and not self.objective.judges_single_moves):
            end = self._descend(last.theta, self._penalty, self._secants, _DESCENT_ITERATIONS)
            if step := self._take(Step(end.theta, last.lam, end.value, "gradient")):
                return step
        if last.lam == 0 and self._past_the_best():
            return None
        if 0 < last.lam < math.inf:
            leaving = self._try(moves.leaving_moves(self.layout, last.theta, exhaustive))
            if step := self._coordinate_step(leaving):
                return step
        joining = self._try(moves.joining_moves(self.objective, self._here(), exhaustive, self._is_brief))
        # While the penalty shrinks S, idle inputs can stand in for the shrinkage, and could not leave later.
        # So until λ = 0 an entry joins only if it lowers the BIC.
        worthy = joining.loss < last.loss - 0.5 * math.log(self.layout.n_rows)
        if self.objective.judges_single_moves and (
            step := self._coordinate_step(joining, worthy | (last.lam == 0))
        ):
            return step
        return self._tuned_forward_step(joining)

    def _tuned_forward_step(self, joining: moves.Moves) -> Step | None:
        last = self._last
        theta, loss = self._best_addition(joining)
        shrinkage = self._gamma(last) - last.loss
        decay = _BRIEF_DECAY if self._is_brief else _LAMBDA_DECAY
        lower = decay * last.lam if shrinkage > _NEGLIGIBLE_PENALTY or last.lam == math.inf else 0.0
        needed = 0.5 * math.log(self.layout.n_rows) if 0 < last.lam < math.inf else self.settings.xi
        if last.loss - loss > needed:
            return self._forward_step(theta, self._exact_loss(theta, loss), lower)
        return self._if_gains(Step(last.theta, lower, last.loss, "forward")) if last.lam < math.inf else None

    def _best_addition(self, joining: moves.Moves) -> tuple[np.ndarray, float]:
        if not len(joining.loss):
            return self._last.theta, self._last.loss
        if self.objective.judges_single_moves:
            best = int(joining.loss.argmin())
            return joining.point(best), float(joining.loss[best])
        # The larger move of each entry, once the other parameters have followed it. They follow at the
        # present λ, or undoing the shrinkage would pass for the entry's own gain.
        largest = {index: i for i, index in enumerate(joining.coordinate.tolist())}
        penalty = self._penalty if self._last.lam < math.inf else None
        ends = [
            self._descend(joining.point(i), penalty, list(self._secants), _FOLLOWING_ITERATIONS)
            for i in largest.values()
        ]
        end = min(ends, key=lambda end: end.value)
        return end.theta, end.value

    def _descend(
        self, theta: np.ndarray, penalty: Penalty | None, secants: Secants, iterations: int
    ) -> Evaluation:
        # Variational parameters converge slowly, so that small promises add up to much.
        xi = self.settings.xi / (1 if self.objective.judges_single_moves else 1000)
        xi *= _BRIEF_TOLERANCE if self._is_brief else 1
        return descend(
            self.objective, theta, tolerance=xi, max_iterations=iterations, penalty=penalty, secants=secants
        )

    def _past_the_best(self) -> bool:
        """Whether several entries have joined since the lowest BIC, so that the rest cannot win."""
        m = self.layout.n_entries
        best = min(self.steps, key=lambda step: bic(step, m, self.layout.n_rows))
        joined = int(np.count_nonzero(self._last.theta[:m]) - np.count_nonzero(best.theta[:m]))
        return joined >= (1 if self.is_followed and self._is_brief else _PATIENCE)
