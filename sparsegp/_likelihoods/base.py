"""What a fit and its predictions ask of a likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

from sparsegp._data.rows import REPLICATE, WEIGHT
from sparsegp._data.target import Target
from sparsegp._likelihoods.gate import Gate
from sparsegp._likelihoods.predictive import Calibration, HeldOut, Predictive
from sparsegp._likelihoods.rounding import round_to_float32
from sparsegp._likelihoods.warp import Warp
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import Noise
from sparsegp._model.parameters import UNBOUNDED, Block
from sparsegp._objectives.cells import Cells
from sparsegp._objectives.fitted import FittedModel
from sparsegp._objectives.fused import FusedObjective

Positions = Callable[[Tensor], Tensor]
"""From row numbers to points, by which rows are near or far."""


class Rows(Protocol):
    """Some of the target's rows, in chunks of blocks."""

    X: Tensor
    """Of all the rows."""
    chunks: list[Tensor]
    rows: Tensor
    n_rows: int
    distributed: bool

    @property
    def hashes(self) -> Tensor: ...


class Inspection(NamedTuple):
    """A fitted model on every row, as a likelihood reviews it."""

    fits: Iterator[FittedModel]
    """Each is on a part of the rows."""
    noise_variance: float
    aside: Tensor | None
    """The rows to set aside, or None if they are to be found."""
    metrics: Sequence[Positions] = ()
    """Large errors that lie together by one of these may be a feature that the model lacks."""
    gaps: Tensor | None = None
    """Marks the gaps in the model's inputs, if the rows that have any are to be weighed again."""
    is_final: bool = False
    """Whether the search has ended."""


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """How ``target`` depends on f.

    To the rest of the code, any likelihood is a *working response*: f plus normal noise of the form `noise`.
    For a Gaussian that is y itself, or its warp. `LatentLikelihood` is the base of the others.
    """

    target: Target
    warp: Warp | None = None
    """From y to the scale of f, if the two are related in that way."""
    gate: Gate | None = field(default=None, kw_only=True)
    """The chance that a row follows f at all, if the others are 0."""

    name: ClassVar[str]
    noise_bounds: ClassVar[tuple[float, float]]
    """Of the variance of the noise that is added to f."""
    settings: ClassVar[tuple[str, ...]] = ()
    """The names of its further fields, which a file keeps."""
    has_free_scale: ClassVar[bool] = False
    """Whether the working response is data, so that its whole covariance has a scale to fit."""
    is_censored: ClassVar[bool] = False
    """Whether y is wanted as it would be without its bounds, so that the recorded values understate it."""
    least_loss: ClassVar[float] = -math.inf
    """The L of a row that is predicted perfectly."""
    broad_weights: ClassVar[tuple[float, ...]] = (8 / 9, 2 / 3, 1 / 3, 1 / 9)
    """On offer to the broad GP. A class or a count tells little, so its winner is the more overfitted."""
    max_broad_columns: ClassVar[int] = 96
    """The most inputs of that GP's kernel: time, against the curves that a trend misses."""
    noise_kept: ClassVar[float] = 0.02
    """The least share of its noise that a model keeps when it is fitted again under `as_gaussian`."""

    @cached_property
    def noise(self) -> Noise:
        return Noise.of(self.target.known)

    @cached_property
    def blocks(self) -> list[Block]:
        """Its parameters: those of the noise, and an intercept for each of several outputs."""
        (low, high), count = self.noise_bounds, self.target.n_outputs
        intercepts = [Block("intercepts", [UNBOUNDED] * count, [0.0] * count)] * (count > 1)
        return [Block("log_noise", [(math.log(low), math.log(high))]), self.noise.block, *intercepts]

    @property
    def named_scale(self) -> tuple[float, str]:
        """The factor that takes f to a scale with a name, and that name."""
        return 1.0, "on a standardised latent scale of the target"

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        """Why it does not suit the user's y, if it does not."""
        return None

    @classmethod
    @abstractmethod
    def of(cls, target: Target) -> list[Self]:
        """Its forms for the user's target, among which the evidence chooses. A fit begins with the first."""

    def with_gate(self, fit: Callable[[Tensor], Gate]) -> Self:
        """With any ``gate`` fitted, by a function of the marks of the rows that pass it."""
        return self

    @abstractmethod
    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        """A maker of L on these rows, which takes the arguments of `FusedObjective` that concern X."""

    def _find_cells(self, sample: Rows, y: Tensor) -> Cells | None:
        """The sets of rows with the same inputs, in a sample of one block where only they share errors."""
        if set(self.noise.shared) - {"replicates"} or sample.chunks[0].shape[1] < len(sample.rows):
            return None
        if sample.distributed:  # The other processes' rows are further blocks.
            return None
        keys = self.target.keys[sample.rows]
        labels = keys[:, REPLICATE] if self.noise.shared else sample.hashes
        distinct, numbers = labels.unique(return_inverse=True)
        if len(distinct) == len(labels) and not self.noise.shared:
            return None
        return Cells(numbers, len(distinct), y[sample.rows], keys[:, WEIGHT])

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        """The empty model's parameters and L, with any prior. Without a closed form: a start, and None."""
        return {}, None

    def noise_floor(self, sample: Rows) -> float:
        """The least noise variance that any fit may claim."""
        return 0.0

    @abstractmethod
    def dispersion(self, sample: Rows, residuals: Callable[[], Tensor]) -> float:
        """The factor, 1 or more, by which the tails of a model's ``residuals`` inflate a likelihood ratio."""

    def price(self, sample: Rows) -> float:
        """What takes 2 L to the density of y in the user's units, so that likelihoods compare."""
        return 0.0

    def review(self, inspection: Inspection) -> tuple[Self, float]:
        """The likelihood as a fitted model would revise it, or itself, and the size of the change.

        That size is roughly the log of the factor on the unexplained variance.
        """
        return self, 0.0

    def weigh(self, factors: Tensor, rows: Tensor, sizes: Tensor) -> Self:
        """With each row's own noise times its factor. ``sizes`` are the standardised errors of ``rows``."""
        weights = round_to_float32(self.target.keys[:, WEIGHT] / factors)
        return replace(self, target=self.target.with_key(WEIGHT, weights))

    @abstractmethod
    def hold_out(self, fitted: FittedModel) -> Tensor:
        """Rows of the mean and the variance of each row's f given the other rows, and of its own noise."""

    @abstractmethod
    def observe(self, fits: Iterable[FittedModel]) -> Tensor:
        """Each output's working response and weights, (outputs, 2, rows), given a model on the kept rows."""

    @abstractmethod
    def calibrate(self, calibration: Calibration, held: HeldOut) -> Calibration:
        """Add what only it can measure of the errors on held-out rows."""

    @abstractmethod
    def predict(self, calibration: Calibration, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        """The distribution of new rows, from the moments of f there and the variance of the noise."""

    @abstractmethod
    def as_gaussian(self) -> "Likelihood":
        """The Gaussian likelihood of y itself, which the GPyTorch model has."""

    def describe(self, model: Candidate) -> list[str]:
        """Sentences for the summary, on how y was treated."""
        return []
