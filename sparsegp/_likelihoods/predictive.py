"""The distribution of y at new rows, and the quadrature that takes a normal variable through a link."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
# Takes values at the nodes to their coefficients in the orthonormal Hermite polynomials of degree 1 and up.
_TO_HERMITE = (
    np.polynomial.hermite_e.hermevander(_NODES, len(_NODES) - 1)
    * _NODE_WEIGHTS[:, None]
    / np.sqrt([float(math.factorial(degree)) for degree in range(len(_NODES))])
)[:, 1:]

Link = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Calibration:
    """How far predictions err beyond the GP's own standard deviations. A file has it as ``spread``."""

    inflation: float = 1.0
    """The factor on the GP's variance, for a row that is no gross error."""
    widening: float = 1.0
    """The further factor on the standard deviation that gross errors bring. A tail is apart from those."""
    sizes: list[float] = field(default_factory=list)
    """Evenly spaced quantiles of the absolute errors, gross ones included, unless the errors look normal."""
    mean_variance: float = 0.0
    """The doubt in the constant mean, which matters where rows share errors."""
    noisier: list[list[float]] = field(default_factory=list)
    """For each rival model of more noise: its probability, and the variance that each row then has on top."""
    error: float | None = None
    """The root mean square of the kept rows' leave-one-out errors, in the likelihood's units of y."""
    worst_error: float | None = None
    """The largest of them, for a y with piles. Format 3 lacks it."""
    whole_error: float | None = None
    whole_spread: float | None = None
    """If any rows were set aside: that error over all the rows, and the standard deviation of their y."""
    noise: float = 0.0
    """Where the noise is not one number: the root mean square of y's spread where f is known."""
    log_loss: float | None = None
    """For classes, over the rows when each is left out. ``error`` is then the share that is misclassified."""
    concordance: float | None = None
    """Harrell's C for times to an event, over the rows when each is left out."""
    sharpness: float = 1.0
    """The power of several classes' probabilities against the rest, before they are made to sum to 1."""
    leanings: list[list[float]] = field(default_factory=list)
    """For ordered classes, a row of levels and a row of slopes in f, which each log probability gains."""
    constant_std: float | None = None
    """For a warped y that no input moves: its own sd, which with its mean of 0 is better than the warp's."""
    is_proportion: bool = False
    """Whether the user's y lies from 0 to 1, where its intervals and samples are then cut off."""

    @property
    def rival_noise(self) -> float:
        """What the ``noisier`` models add to the variance."""
        return sum(chance * excess for chance, excess in self.noisier)


class HeldOut(NamedTuple):
    """The moments of f at some training ``rows`` when each is left out, with a row for each output."""

    rows: Tensor
    means: Tensor
    variances: Tensor
    noises: Tensor
    """The variance of each row's own noise."""
    chances: Tensor
    """That each row passes any gate."""
    is_gross: Tensor
    """Marks the rows aside that are neither codes nor a tail."""
    model: Candidate
    n_independent: float
    """How many independent rows would fix the mean as well as the table's do."""


class Predictive(ABC):
    """New rows, each of whose y follows from a normal variable with ``latent_mean`` and ``latent_std``.

    Results are in the likelihood's units of y. A ``root`` is L, where L Lᵀ is those variables' correlation.
    """

    latent_mean: Tensor
    latent_std: Tensor

    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each y."""

    @abstractmethod
    def interval(self, level: float) -> Tensor:
        """A row of lower ends and a row of upper ends, between which y lies with this probability."""

    @abstractmethod
    def mean_band(self, z: float) -> Tensor:
        """Three rows: the mean of y, and that mean were f lower and higher by ``z`` standard deviations."""

    @abstractmethod
    def covariance(self, root: Tensor) -> Tensor:
        """Of the rows' y. Its diagonal is the variance of `moments`."""

    @abstractmethod
    def sample(self, scores: Tensor, random: np.random.RandomState) -> Tensor:
        """A y for each standard score (draws, rows) of the latent variables. ``random`` draws the rest."""


def quadrature(mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss–Hermite nodes for each normal variable, along a further last dimension, and their weights."""
    return mean[..., None] + std[..., None] * mean.new_tensor(_NODES), mean.new_tensor(_NODE_WEIGHTS)


def link_moments(link: Link, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of ``link`` of each normal variable."""
    nodes, weights = quadrature(mean, std)
    centre = (values := link(nodes)) @ weights
    return centre, ((values - centre[..., None]).square() @ weights).sqrt()


def link_covariance(link: Link, mean: Tensor, std: Tensor, correlation: Tensor) -> Tensor:
    """The covariance of ``link`` of jointly normal variables.

    This is Mehler's series in the correlation, each of whose terms is positive semi-definite.
    """
    matrix = torch.zeros_like(correlation)
    for coefficients in (link(quadrature(mean, std)[0]) @ mean.new_tensor(_TO_HERMITE)).mT.flip(0):
        matrix.addr_(coefficients, coefficients).mul_(correlation)
    return matrix
