"""FSEG as a PyTorch optimiser for a user's own GPyTorch model."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor, nn

from sparsegp._checks.arguments import check_integer, check_positive
from sparsegp._data.shards import check_process_group, total
from sparsegp._objectives.autograd import ClosureObjective
from sparsegp._objectives.base import Objective
from sparsegp._objectives.exact import ExactObjective
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp._objectives.standard import fastest_form
from sparsegp._optim.stagewise import Settings, Stagewise
from sparsegp.path import Path

__all__ = ["FSEG"]


class FSEG(torch.optim.Optimizer):
    """Forward stagewise selection with embedded gradient steps (Park et al., Algorithm 1).

    Starts at S = 0 and follows the minimum of Γ = L + λ Σ |S_ij|^r as λ falls. Every step lowers Γ by at
    least ``xi``, and entries that are not selected are exactly zero.

    Parameters
    ----------
    model : gpytorch.models.GP
        A model with a `SparseProjectionKernel`. Its mean, scales, noise, priors and constraints are used
        as they are. Inputs and targets of about unit spread suit the penalty and GPyTorch's defaults.
    epsilon : float, optional
        The paper's fixed step ε, which also selects its plain gradient step. By default the steps adapt.
    xi : float, optional
        The least gain ξ of a step: 0.01, or with ``epsilon`` the paper's 1e-6.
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
    distributed : bool
        Each process of the default ``torch.distributed`` group has its own rows in its own copy of the
        model, in ``n_blocks`` blocks. All take the same steps.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        epsilon: float | None = None,
        xi: float | None = None,
        max_steps: int = 1000,
        exhaustive: bool = False,
        r: float = 1.0,
        n_blocks: int = 1,
        closure: Callable[[], Tensor] | None = None,
        n_rows: int | None = None,
        distributed: bool = False,
    ) -> None:
        check_positive("epsilon", epsilon)
        check_positive("xi", xi)
        check_integer("max_steps", max_steps, minimum=1)
        check_integer("n_blocks", n_blocks, minimum=1)
        if not 0 < r <= 1:
            raise ValueError(f"r must be in (0, 1], got {r!r}")
        self._parameters = ModelParameters(model)
        self._settings = Settings(epsilon, xi or (Settings.xi if epsilon is None else 1e-6), r, exhaustive)
        self._max_steps = max_steps
        super().__init__(self._parameters.tensors, {})
        with self._training():
            if closure is None:
                if n_rows is not None:
                    raise ValueError("n_rows goes with a closure; an exact GP knows its own rows")
                self._objective, self._origin = self._exact_objective(n_blocks, distributed)
            else:
                if n_blocks > 1 or distributed:
                    raise ValueError("n_blocks and distributed apply to an exact GP, not to a closure")
                if n_rows is None:
                    raise ValueError("a closure needs n_rows, the number of rows that its loss averages over")
                check_integer("n_rows", n_rows, minimum=2)
                objective = ClosureObjective(self._parameters, closure, n_rows)
                self._objective, self._origin = objective, objective.origin
        self._search: Stagewise | None = None

    @property
    def path(self) -> Path:
        """The solutions so far."""
        return Path(self._started().steps, self._parameters, self._objective.layout.n_rows)

    @property
    def converged(self) -> bool:
        """Whether the path has ended."""
        return self._search is not None and self._search.finished

    def step(self, closure: None = None) -> float:  # type: ignore[override]
        """Take one step if the path has not ended, leave the model at its last point, and return L there."""
        if closure is not None:
            raise TypeError(
                "FSEG evaluates the loss itself; a closure is given once, as FSEG(model, closure=...)"
            )
        search = self._started()
        with self._training():
            search.step()
        self._parameters.load(search.steps[-1].theta)
        return search.steps[-1].loss

    def run(self) -> Path:
        """Follow the path to its end, and leave the model at the solution with the lowest BIC.

        Ctrl-C ends the run with a warning, at the best solution so far. Calling `run` again continues.
        """
        search = self._started()
        try:
            with self._training():
                search.run(self._max_steps)
        except KeyboardInterrupt:
            warnings.warn("FSEG was interrupted; the model is at the best solution so far", stacklevel=2)
        path = self.path
        path.load(path.best_index)
        return path

    def state_dict(self) -> dict[str, Any]:
        """The path so far, as tensors and plain values that ``torch.load(weights_only=True)`` accepts."""
        own = {"version": 1, "settings": asdict(self._settings), "search": self._started().state()}
        return {**super().state_dict(), "fseg": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved path, with its settings, on the same model and data."""
        own = state_dict.get("fseg", {})
        if own.get("version") != 1:
            raise ValueError("this is not the state of an FSEG optimiser of this or an earlier version")
        if len(own["search"]["steps"][0][0]) != len(self._origin):
            raise ValueError("the state was saved for a model with another number of parameters")
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "fseg"})
        search = self._started()
        self._settings = search.settings = Settings(**own["settings"])
        search.restore(own["search"])
        self._parameters.load(search.steps[-1].theta)

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer keeps only its own three attributes in a copy or a pickle.
        own = ("_parameters", "_settings", "_max_steps", "_objective", "_origin", "_search")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    def _exact_objective(self, n_blocks: int, distributed: bool) -> tuple[Objective, Tensor]:
        model = self._parameters.model
        if not isinstance(model, ExactGP):
            raise TypeError(
                f"{type(model).__name__} is not an ExactGP. Pass its loss as "
                "FSEG(model, closure=..., n_rows=...), or fit the members of a model list one by one"
            )
        if distributed:
            check_process_group()
        exact = ExactObjective(self._parameters, n_blocks, distributed)
        if not distributed:
            return fastest_form(exact), exact.origin
        first_origin = total(exact.origin * (torch.distributed.get_rank() == 0), True)
        return ShardedObjective(fastest_form(exact)), first_origin

    def _started(self) -> Stagewise:
        if self._search is None:
            layout = self._objective.layout
            with self._training():
                self._search = Stagewise(
                    self._objective, self._origin.clamp(layout.lower, layout.upper), self._settings
                )
        return self._search

    @contextmanager
    def _training(self) -> Iterator[None]:
        """Trial points pass through the model. Whatever happens, it gets its parameters and mode back."""
        model = self._parameters.model
        training = model.training
        model.train()
        before = self._parameters.read()
        try:
            yield
        finally:
            self._parameters.write(before)
            model.train(training)
