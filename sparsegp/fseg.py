"""FSEG as a PyTorch optimiser for a user's own GPyTorch model."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sparsegp._checks.arguments import check_choice, check_integer, check_positive
from sparsegp._checks.warnings import warn
from sparsegp._gpytorch.binding import Binding, Loss
from sparsegp._gpytorch.gradients import GradientObjective
from sparsegp._gpytorch.selection import select
from sparsegp._gpytorch.start import check_rows
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._optim.stagewise import Settings, Stagewise, Step, ending_in
from sparsegp.path import Path

__all__ = ["FSEG"]

_STATE_VERSION = 3


class FSEG(torch.optim.Optimizer):
    """Forward stagewise selection with embedded gradient steps (Park et al., Algorithm 1).

    Starts at S = 0 and follows the minimum of Γ = L + λ Σ |S_ij|^r as λ falls. Every step lowers Γ by at
    least ``xi``, and entries that are not selected are exactly zero. Where the path ends, the estimator's
    search and rule choose the inputs and the rows of S, and their result is the last step.

    If the model's data or trainable parameters change, the next `step` or `run` starts a new path.

    Parameters
    ----------
    model : gpytorch.models.GP
        A model with a `SparseProjectionKernel`. Its mean, scales, noise, priors and constraints are used
        as they are. Inputs and targets of about unit spread suit the penalty and GPyTorch's defaults.
    criterion : {"auto", "bic"}
        "auto" goes on from the path with the search, for which the kernel's rank is a limit. "bic" is the
        paper's rule: the point of the path with the lowest BIC.
    epsilon : float, optional
        The paper's fixed step ε, which also selects its plain gradient step and its rule. By default the
        steps adapt.
    xi : float, optional
        The least gain ξ of a step: 0.01, or with ``epsilon`` the paper's 1e-6. Giving it also asks for a
        finer path, which takes about twice as long.
    max_steps : int
        The paper's T_max. `run` warns if it is reached.
    exhaustive : bool
        Evaluate every coordinate move, not only those that the gradient favours.
    r : float
        The penalty's exponent, in (0, 1].
    n_blocks : int
        Above 1, L is a sum over this many blocks of nearby rows, and costs time linear in their number.
    closure : callable, optional
        For a model that is not an exact GP. Returns the loss per row, as ``-VariationalELBO(...)`` does,
        on the same data every time, and does not call ``backward``.
    n_rows : int, optional
        The number of rows behind ``closure``.
    labelled : pair of X and y, optional
        The rows behind ``closure``, as they reach the kernel, and their numbers or classes. The inputs are
        then chosen as by `SparseProjectionKernel.initialize_from_data`, which is far quicker and finds more
        of them. No path is followed, so ``path`` has only its start and that result.
    distributed : bool
        Each process of the default ``torch.distributed`` group has its own rows in its own copy of the
        model, in ``n_blocks`` blocks. All take the same steps.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        criterion: str = "auto",
        epsilon: float | None = None,
        xi: float | None = None,
        max_steps: int = 1000,
        exhaustive: bool = False,
        r: float = 1.0,
        n_blocks: int = 1,
        closure: Callable[[], Tensor] | None = None,
        n_rows: int | None = None,
        labelled: tuple[Any, Any] | None = None,
        distributed: bool = False,
    ) -> None:
        check_choice("criterion", criterion, ("auto", "bic"))
        check_positive("epsilon", epsilon)
        check_positive("xi", xi)
        check_integer("max_steps", max_steps, minimum=1)
        check_integer("n_blocks", n_blocks, minimum=1)
        if not 0 < r <= 1:
            raise ValueError(f"r must be in (0, 1], got {r!r}")
        if closure is None:
            if n_rows is not None:
                raise ValueError("n_rows goes with a closure; an exact GP knows its own rows")
        else:
            if n_blocks > 1 or distributed:
                raise ValueError("n_blocks and distributed apply to an exact GP, not to a closure")
            if n_rows is None:
                raise ValueError("a closure needs n_rows, the number of rows that its loss averages over")
            check_integer("n_rows", n_rows, minimum=2)
        if labelled is not None and (closure is None or criterion != "auto" or epsilon is not None):
            raise ValueError(
                "labelled goes with a closure and the default search, without criterion or epsilon"
            )
        rows = None if labelled is None else _check_labelled(model, labelled)
        is_brief = epsilon is None and xi is None and not exhaustive
        xi = xi or (Settings.xi if epsilon is None else 1e-6)
        self._settings = Settings(epsilon, xi, r, exhaustive, is_brief)
        self._criterion, self._max_steps = criterion, max_steps
        self._binding = Binding(model, Loss(closure, n_rows, n_blocks, distributed, rows))
        self._stagewise: Stagewise | None = None
        self._selected: Step | None = None
        super().__init__(self._binding.parameters.tensors, {})

    @property
    def path(self) -> Path:
        """The solutions so far."""
        steps, parameters = self._steps(), self._binding.parameters
        chosen = None if self._selected is None else len(steps) - 1
        return Path(steps, parameters, self._binding.objective.layout.n_rows, chosen)

    @property
    def converged(self) -> bool:
        """Whether the path has ended."""
        return self._stagewise is not None and self._stagewise.finished and not self._search_is_due

    def step(self, closure: None = None) -> float:  # type: ignore[override]
        """Take one step if the path has not ended, leave the model at its last point, and return L there."""
        if closure is not None:
            raise TypeError(
                "FSEG evaluates the loss itself; a closure is given once, as FSEG(model, closure=...)"
            )
        self._follow_the_model()
        stagewise = self._started()
        with self._binding.borrowed():
            stagewise.step()
            self._search_if_due()
        last = self._steps()[-1]
        self._binding.parameters.load(last.theta)
        return last.loss

    def run(self) -> Path:
        """Follow the path to its end, and leave the model at the chosen solution, ``path.best``.

        Ctrl-C ends the run with a warning, at the lowest BIC so far. Calling `run` again continues.
        """
        self._follow_the_model()
        stagewise = self._started()
        try:
            with self._binding.borrowed():
                stagewise.run(self._max_steps)
                self._search_if_due()
        except KeyboardInterrupt:
            warn("FSEG was interrupted; the model is at the best solution so far")
        path = self.path
        path.load(path.best_index)
        return path

    def state_dict(self) -> dict[str, Any]:
        """The path so far, as tensors and plain values that ``torch.load(weights_only=True)`` accepts."""
        own = {
            "version": _STATE_VERSION,
            "settings": asdict(self._settings),
            "search": self._started().state(),
            "criterion": self._criterion,
            "selected": self._selected and self._selected.pack(),
        }
        return {**super().state_dict(), "fseg": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved path, with its settings, on the same model and data. Other data is refused."""
        own = state_dict.get("fseg", {})
        if own.get("version") not in range(1, _STATE_VERSION + 1):
            raise ValueError("this is not the state of an FSEG optimiser of this or an earlier version")
        self._follow_the_model()
        self._check_same_problem(Step.unpack(own["search"]["steps"][-1]))
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "fseg"})
        stagewise = self._started()
        self._settings = stagewise.settings = Settings(**own["settings"])
        stagewise.restore(own["search"])
        self._criterion, selected = own.get("criterion", self._criterion), own.get("selected")
        stagewise.is_followed = self._searches
        self._selected = selected and Step.unpack(selected)
        self._binding.parameters.load(self._steps()[-1].theta)

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer keeps only its own three attributes in a copy or a pickle.
        own = ("_binding", "_settings", "_criterion", "_max_steps", "_stagewise", "_selected")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    @property
    def _searches(self) -> bool:
        return self._criterion == "auto" and self._settings.epsilon is None

    @property
    def _search_is_due(self) -> bool:
        return self._searches and self._started().finished and self._selected is None

    def _search_if_due(self) -> None:
        if self._search_is_due:
            steps = self._started().steps
            self._selected = select(self._binding, steps[0].theta, steps[self.path.best_index].theta)

    def _steps(self) -> list[Step]:
        steps = self._started().steps
        if self._selected is None:
            return steps
        return ending_in(steps, self._selected, self._settings, self._binding.parameters.n_entries)

    def _started(self) -> Stagewise:
        if self._stagewise is None:
            self._follow_the_model()
            binding, layout = self._binding, self._binding.objective.layout
            with binding.borrowed():
                origin = binding.origin.clip(layout.lower, layout.upper)
                self._stagewise = Stagewise(binding.objective, origin, self._settings, binding.quick)
            self._stagewise.is_followed = self._searches
            # Observed gradients show S directly, so a search needs no path to it.
            has_start = self._searches and isinstance(binding.own, GradientObjective)
            self._stagewise.finished |= has_start or binding.loss.labelled is not None
        return self._stagewise

    def _follow_the_model(self) -> None:
        if not self._binding.is_current():
            self._binding = Binding(self._binding.parameters.model, self._binding.loss)
            self.param_groups[0]["params"] = self._binding.parameters.tensors
            self._stagewise = self._selected = None

    def _check_same_problem(self, saved: Step) -> None:
        binding = self._binding
        if len(saved.theta) != len(binding.origin):
            raise ValueError("the state was saved for a model with another number of parameters")
        with binding.borrowed():
            loss = binding.objective.losses(saved.theta[None])[0]
        # Another device or precision moves L by less than this.
        if not abs(loss - saved.loss) <= 1e-3 * (abs(loss) + binding.objective.layout.n_rows):
            raise ValueError(
                f"the state was saved for other data or another model: its last point had L = "
                f"{saved.loss:.6g}, and here it has {loss:.6g}"
            )


def _check_labelled(model: nn.Module, labelled: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(labelled, tuple | list) and len(labelled) == 2):
        raise ValueError("labelled must be a pair: the rows X, and their targets y")
    kernel, *others = ModelParameters(model).kernels
    if others:
        raise ValueError("labelled is for a model with one SparseProjectionKernel, and this one has several")
    return check_rows(kernel, *labelled)
