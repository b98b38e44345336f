"""Train and eval modes. GPyTorch's mean "prior or posterior"; those of other layers are the user's choice."""

from collections.abc import Iterator
from contextlib import contextmanager

import gpytorch
from gpytorch.models import ExactGP
from torch import nn


@contextmanager
def modes_restored(model: nn.Module) -> Iterator[None]:
    """Afterwards, every submodule is in the mode that it had."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        yield
    finally:
        # Through `train`, parents first, since BoTorch's models swap their inputs there.
        for module, training in modes:
            if module.training != training:
                module.train(training)


@contextmanager
def giving_the_prior(model: nn.Module) -> Iterator[None]:
    """The model in training mode, with layers such as batch normalisation left as the user set them."""
    with modes_restored(model):
        if not model.training:
            kept = [module for module in model.modules() if not module.training and _is_layer(module, model)]
            model.train()
            for module in kept:
                module.training = False
        yield


def _is_layer(module: nn.Module, model: nn.Module) -> bool:
    if module is model:
        return False
    if isinstance(module, ExactGP):  # A fitted GP inside another, such as a mean, keeps predicting.
        return True
    from_botorch = any(base.__module__.startswith("botorch.") for base in type(module).__mro__)
    return not (isinstance(module, gpytorch.Module) or from_botorch)
