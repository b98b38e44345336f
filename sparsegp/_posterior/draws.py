"""Whole functions drawn from a posterior, which can be read at more points than a covariance could hold."""

from collections.abc import Callable

import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._posterior.process import Process

# The interpolation's nugget, as shares of the posterior's variance and of the prior's. More would smooth
# the draws, and less would magnify rounding.
_OF_POSTERIOR, _OF_PRIOR = 1e-3, 1e-12


def root_of(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = ``covariance``, less any negative eigenvalues that rounding has left in it."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if not (failed | factor.diagonal().isnan().any()):  # CUDA can report success for NaN.
        return factor
    del factor
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt() @ vectors.mT  # Symmetric, so each row keeps its own normal.


def drawn_errors(
    process: Process, anchors: Tensor, covariance: Tensor, normals: Tensor
) -> Callable[[Tensor], Tensor]:
    """From points to draws of the function less its posterior mean, one for each column of ``normals``.

    They are drawn with the posterior's ``covariance`` at the anchors, and kriged from there, so they lack
    only what varies between anchors.
    """
    prior = process.among(anchors)
    nugget = _OF_POSTERIOR * covariance.diagonal().mean().clamp_min(0) + _OF_PRIOR * prior.diagonal().max()
    prior.diagonal().add_(nugget)
    expansion = process.expansion(anchors, torch.linalg.solve(prior, root_of(covariance) @ normals))
    size = max(1, elements_per_chunk(anchors.device) // len(anchors))

    def errors(points: Tensor) -> Tensor:
        values = points.new_empty(len(points), normals.shape[1])  # In place, for the reason in `streamed`.
        for part, out in zip(points.split(size), values.split(size), strict=True):
            out.copy_(expansion(part))
        return values

    return errors
