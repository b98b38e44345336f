"""A user's model as it stands at one time: its parameters, its objective and the start of its path."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor, nn

from sparsegp._checks.memory import AUTOGRAD_MATRICES
from sparsegp._checks.warnings import warn
from sparsegp._data.devices import check_model_device
from sparsegp._data.shards import check_process_group, total, total_count
from sparsegp._gpytorch.autograd import ClosureObjective
from sparsegp._gpytorch.exact import ExactObjective
from sparsegp._gpytorch.gradients import exploit_low_rank
from sparsegp._gpytorch.standard import StandardObjective, fastest_form
from sparsegp._objectives.base import Objective, generic_point, to_device, to_host
from sparsegp._objectives.modes import giving_the_prior
from sparsegp._objectives.parameters import ModelParameters
from sparsegp._objectives.sharded import ShardedObjective
from sparsegp.kernel import SparseProjectionKernel


@dataclass(frozen=True)
class Loss:
    """How the model's loss is computed: by ``closure``, or else as an exact GP's."""

    closure: Callable[[], Tensor] | None
    n_rows: int | None
    n_blocks: int
    distributed: bool
    labelled: tuple[np.ndarray, np.ndarray] | None = None
    """The rows behind the closure and their targets, as `check_rows` gives them."""


class Binding:
    """``own`` evaluates the model itself, in this process. ``objective`` is the fastest form of all of L."""

    own: ExactObjective | ClosureObjective
    objective: Objective
    quick: Objective
    """The same L to about a hundredth, for trials."""

    def __init__(self, model: nn.Module, loss: Loss) -> None:
        self.parameters, self.loss = ModelParameters(model), loss
        for kernel in self.parameters.kernels:
            _check_kernel(kernel)
        with self.borrowed():
            if loss.closure is not None and loss.n_rows is not None:
                self.own = ClosureObjective(self.parameters, loss.closure, loss.n_rows)
                self.objective = self.quick = self.own
                self.origin = self.own.origin
            else:
                self._bind_exact(model)
            self._data = [tensor.clone() for tensor in self._present_data()]
            self._probe = generic_point(self.own.layout, self.own.origin, 1.0)
            self._probed, again = self.own.losses(np.stack([self._probe] * 2)).tolist()
            self._repeats = _same(self._probed, again)
            if not self._repeats and loss.closure is not None and self._draws_rows():
                raise ValueError(
                    "the closure gives the kernel new rows each time, so FSEG cannot compare its steps. "
                    "For minibatches, call the kernel's initialize_from_data(X, y), and train with Adam. "
                    "For dropout or sampling, fix the seed"
                )
        if not self._repeats:
            warn(
                "the model's loss is random, so FSEG cannot compare its steps: put dropout in eval mode, and "
                "fix the seed of any sampling"
            )

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Trial points pass through the model. Whatever happens, it gets its parameters and modes back."""
        with giving_the_prior(self.parameters.model):
            before = self.parameters.read()
            try:
                yield
            finally:
                self.parameters.write(before)

    def summed(self, local: Objective) -> Objective:
        return ShardedObjective(local, self.own.device) if self.loss.distributed else local

    def is_current(self) -> bool:
        """Whether the data, the trainable parameters and all else behind L are still as they were."""
        tensors, known = ModelParameters(self.parameters.model).tensors, self.parameters.tensors
        with self.borrowed():
            data = self._present_data()
            current = (
                [id(tensor) for tensor in tensors] == [id(tensor) for tensor in known]
                and len(data) == len(self._data)
                and all(map(_identical, data, self._data))
                # A closure's data, fixed noise, priors and frozen parameters show only in the loss.
                and (not self._repeats or _same(self.own.losses(self._probe[None])[0], self._probed))
            )
        return not total_count(not current, self.own.device, self.loss.distributed)

    def _bind_exact(self, model: nn.Module) -> None:
        if not isinstance(model, ExactGP):
            raise TypeError(
                f"{type(model).__name__} is not an ExactGP. Pass its loss as "
                "FSEG(model, closure=..., n_rows=...), or fit the members of a model list one by one"
            )
        distributed = self.loss.distributed
        if distributed:
            check_process_group(self.parameters.kernels[0].S.device)
        own = ExactObjective(self.parameters, self.loss.n_blocks, distributed)
        self.own = own = own if distributed else exploit_low_rank(own)
        fast = fastest_form(own)
        refused_anywhere = total_count(fast is own, own.device, distributed)
        if refused_anywhere:
            own.check_fits(AUTOGRAD_MATRICES)
        self.objective = self.quick = self.summed(own if refused_anywhere else fast)
        if isinstance(fast, StandardObjective) and not refused_anywhere:
            self.quick = self.summed(fast.in_mixed_precision())
        is_first = not distributed or torch.distributed.get_rank() == 0
        self.origin = to_host(total(to_device(own.origin * is_first, own.device), distributed))

    def _draws_rows(self) -> bool:
        first, second = ([x for own in self.own.watch_inputs() for x in own] for _ in range(2))
        return not all(map(_identical, first, second))

    def _present_data(self) -> list[Tensor]:
        model, masks = self.parameters.model, [kernel.mask for kernel in self.parameters.kernels]
        if not isinstance(model, ExactGP) or model.train_inputs is None:
            return masks
        return [*masks, *(X.detach() for X in model.train_inputs), model.train_targets.detach()]


def _identical(first: Tensor, second: Tensor) -> bool:
    return (first.dtype, first.device) == (second.dtype, second.device) and torch.equal(first, second)


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-5)  # Sums in float32 depend on the number of threads.


def _check_kernel(kernel: SparseProjectionKernel) -> None:
    check_model_device(kernel.S.device)
    if kernel._mask_was_loaded:
        warn(
            f"load_state_dict brought a frozen support, so FSEG leaves {int((~kernel.mask).sum())} entries "
            "of S at zero: call the kernel's unfreeze_support() to select afresh, or freeze_support() to "
            "keep it"
        )
    for module in kernel.base_kernel.modules():
        if not getattr(module, "has_lengthscale", False):
            continue
        lengthscale = module.lengthscale.detach()
        remedy = "S carries the scale, so set base_kernel.lengthscale = 1"
        if not (lengthscale.square().reciprocal() + lengthscale).isfinite().all():
            raise ValueError(f"the base kernel's lengthscale has under- or overflowed: {remedy}")
        if (lengthscale.log10().abs() > 3).any():
            warn(f"the base kernel's lengthscale is far from 1, which FSEG's steps assume: {remedy}")
