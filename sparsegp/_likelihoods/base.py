"""What the search, the rule, the predictions and the file ask of a likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.rows import GROUP, TIME, RowFacts
from sparsegp._data.shards import gathered
from sparsegp._likelihoods.predictive import Calibration, Predictive
from sparsegp._likelihoods.tail import Tail, find_codes, mark_real
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise, plain_keys
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale
from sparsegp._model.parameters import Block
from sparsegp._objectives.fitted import FittedModel
from sparsegp._objectives.fused import FusedObjective


class Rows(Protocol):
    """The part of the search's `TableSample` that a likelihood sees."""

    chunks: list[Tensor]
    rows: Tensor
    n_rows: int
    distributed: bool

    @property
    def rounding(self) -> float: ...
    @property
    def hashes(self) -> Tensor: ...
    @property
    def empty(self) -> Candidate: ...
    def inputs(self, columns: Sequence[int]) -> list[Tensor]: ...
    def marginals(self, columns: Sequence[int]) -> Marginals: ...
    def factorise(self, model: Candidate) -> FittedModel: ...
    def factorise_average(self, average: Average) -> FittedModel: ...
    def residuals(self, model: Candidate) -> Tensor: ...


class Data(Protocol):
    """The part of the search's `Table` that a likelihood sees."""

    @property
    def X(self) -> Tensor: ...
    @property
    def fills(self) -> dict[int, float]: ...
    @property
    def adjusted(self) -> list[int]: ...
    @property
    def has_inputs(self) -> bool: ...
    @property
    def n_blocks(self) -> int: ...
    def cover(self, model: Candidate, is_quick: bool = True) -> Iterator[Rows]: ...


Refit = Callable[["Likelihood", Candidate], FittedModel]
"""Fits a model again under another likelihood of the same table, and factorises it on the first `cover`."""


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """One table's y, and how it depends on f. The user's y is ``centre + scale * y``.

    To the rest of the code, any likelihood is a *working response*: f plus normal noise of the form
    ``noise``. For a Gaussian that is y itself, or its warp. `LatentLikelihood` is the base of the others.
    """

    y: Tensor
    keys: Tensor | None = None
    """What ``noise`` needs to know of each row, unless it is plain."""
    noise: Noise = field(default_factory=Noise)
    distributed: bool = False
    """Whether ``y`` is this process's share alone."""
    centre: float = 0.0
    scale: float = 1.0
    aside: Tensor | None = None
    """Marks any rows that lie far from the fit, and are left out of that of f."""
    recorded: np.ndarray | None = None
    """The user's y, if ``y`` has a stand-in for each of those rows."""
    robust: bool = False
    """Whether `review` may set rows aside."""
    calibration: Calibration = field(default_factory=Calibration)
    noise_scale: NoiseScale = field(default_factory=NoiseScale)
    """How a new row's own noise varies with its inputs. The weights in ``keys`` already have it."""
    tail: Tail | None = None
    """Once frozen: what the rows ``aside`` add to a prediction, if they may be real."""
    allows_tail: bool = True

    name: ClassVar[str]
    is_normal: ClassVar[bool] = False
    """Whether every model has the same working response. Otherwise each has sites of its own."""
    broad_weights: ClassVar[tuple[float, ...]] = (8 / 9, 2 / 3, 1 / 3, 1 / 9)
    """On offer to the broad GP. A class or a count tells little, so its winner is the more overfitted."""
    max_broad_columns: ClassVar[int] = 96
    """The most inputs of that GP's kernel: time, against the curves that a trend misses."""
    noise_kept: ClassVar[float] = 0.02
    """The least share of its noise that a model keeps when it is fitted again under `as_gaussian`."""

    # Fitting

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        """Why it does not suit the user's y, if it does not."""
        return None

    @classmethod
    @abstractmethod
    def of(
        cls,
        y: np.ndarray,
        facts: RowFacts,
        device: torch.device,
        *,
        has_gaps: bool,
        robust: bool,
        distributed: bool,
    ) -> Self:
        """The likelihood of the user's y, in a table whose inputs may have gaps."""

    @property
    def n_responses(self) -> int:
        """How many functions f it needs. They share one covariance."""
        return 1

    @property
    def variants(self) -> list[Self]:
        """The forms of it that the evidence should choose among, itself first."""
        return [self]

    @property
    @abstractmethod
    def blocks(self) -> list[Block]:
        """Its parameters: "log_noise" for the working response, ``noise.block``, and then any others."""

    @abstractmethod
    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        """A maker of L on these rows, which takes the arguments of `FusedObjective` that concern X."""

    def identity(self, rows: Tensor) -> tuple[object, ...]:
        """All that L on these rows depends on, for the keys of a checkpoint."""
        return self.name, self.y[rows], self.row_keys[rows]

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        """The empty model's parameters and L, with any prior. Without a closed form: a start, and None."""
        return {}, None

    def measure_explicable(self, sample: Rows) -> float:
        """The most that 1 − exp(2 ΔL / N) can be, for a model that lowers the empty one's L by −ΔL."""
        return 1.0

    def rounding_variance(self, sample: Rows) -> float:
        """The variance that rounding y to its own steps would add. A sample keeps it as ``rounding``."""
        return 0.0

    def noise_floor(self, sample: Rows) -> float:
        """The least noise variance that any fit may claim."""
        return 0.0

    def without_floor(self) -> Self:
        """The same likelihood, once its `noise_floor` has proved false."""
        return self

    def dispersion(self, sample: Rows, model: Candidate) -> float:
        """The factor, 1 or more, by which the tails of the model's residuals inflate a likelihood ratio."""
        return 1.0

    def review(
        self,
        table: Data,
        model: Candidate,
        others: Sequence[Candidate] | None,
        is_final: bool,
        refit: Refit,
    ) -> tuple[Self, float]:
        """The likelihood as a fitted model would revise it, or itself, and the size of the change.

        That size is roughly the log of the factor on the unexplained variance. ``others`` are rivals that
        may explain rows which ``model`` does not. If it is None, the same rows stay aside.
        """
        return self, 0.0

    @property
    def is_warped(self) -> bool:
        """Whether a model must be fitted again to serve under `as_gaussian`, as one of a warped y must."""
        return False

    @abstractmethod
    def as_gaussian(self) -> "Likelihood":
        """The Gaussian likelihood of the GPyTorch model. It is of y itself, wherever y is a quantity."""

    def price(self, sample: Rows) -> float:
        """What to add to a model's score under the rule, so that it compares with one of the density of y."""
        return 0.0

    def normalise(self, sample: Rows) -> float:
        """`price`, and whatever else takes 2 L to the density of y in the user's units."""
        return self.price(sample)

    @property
    def is_plain(self) -> bool:
        """Whether the working response is y or its warp, with one independent noise."""
        return self.is_normal and self.noise.is_plain

    @property
    def weighs_gaps(self) -> bool:
        """Whether rows with gaps in their inputs have been given less weight."""
        return False

    def with_drift(self, rows: Tensor) -> Self:
        """The same likelihood, with noise that also drifts along these rows in their order."""
        keys = self.row_keys.clone()
        keys[rows, TIME] = torch.linspace(0, 1, len(rows), dtype=keys.dtype, device=keys.device)
        noise = replace(self.noise, shared=(*self.noise.shared, "rough drift", "smooth drift"))
        return replace(self, keys=keys, noise=noise)

    def with_groups(self, groups: Tensor) -> Self:
        """The same likelihood, with an error that the rows of each of these groups share."""
        keys = self.row_keys.clone()
        keys[:, GROUP] = groups
        return replace(self, keys=keys, noise=replace(self.noise, shared=(*self.noise.shared, "groups")))

    @property
    def row_keys(self) -> Tensor:
        """``keys``, or those of plain rows."""
        return plain_keys(self.y) if self.keys is None else self.keys

    @cached_property
    def kept(self) -> Tensor:
        """The numbers of the rows that are not ``aside``."""
        return (
            torch.arange(len(self.y), device=self.y.device)
            if self.aside is None
            else (~self.aside).nonzero()[:, 0]
        )

    @cached_property
    def codes(self) -> Tensor:
        """Marks the rows whose y may stand for a gap. It does so in those that are ``aside``."""
        return torch.from_numpy(find_codes(self.y.cpu().numpy(), -self.centre / self.scale)).to(self.y.device)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest y of the kept rows, over all processes."""
        signed = torch.stack([-self.y, self.y])
        signed = signed if self.aside is None else signed.masked_fill(self.aside, -math.inf)
        negated_low, high = gathered(signed.amax(dim=1), self.distributed).amax(dim=0).tolist()
        return -negated_low, high

    @property
    def varies(self) -> bool:
        return self.extremes[0] < self.extremes[1]

    # Predicting

    @property
    def noise_curves(self) -> tuple[NoiseCurve, ...]:
        """Of the inputs that move the noise's size, or the rate of its tail."""
        return self.noise_scale.curves + (self.tail.odds.curves if self.tail else ())

    @property
    def noise_columns(self) -> list[int]:
        return [curve.column for curve in self.noise_curves]

    def find_tail(self, rows: Tensor, errors: Tensor, spread: float, n_rows: int) -> Tail | None:
        """Among these ``rows`` aside, of ``n_rows`` in all. The others' errors have this ``spread``."""
        sizes, own = torch.stack([self.y[rows] + self.centre / self.scale, errors]).cpu().numpy()
        is_real = mark_real(sizes, own, spread) & self.allows_tail
        return Tail.of(rows.cpu().numpy()[is_real], own[is_real], n_rows)

    @abstractmethod
    def freeze(
        self, table: Data, average: Average, counts: Tensor, n_rows: int, n_fitted: float
    ) -> tuple[Self, Average]:
        """The likelihood and the model that predict. That likelihood has this process's kept rows alone.

        Each row stands for ``counts`` copies, and all processes have ``n_rows`` between them. Making the
        model flattered its errors as much as fitting ``n_fitted`` values would.
        """

    def split(self, average: Average) -> list[tuple["Likelihood", Average]]:
        """A frozen likelihood and its model for each response. The methods below are for one alone."""
        return [(self, average)]

    @property
    @abstractmethod
    def observations(self) -> tuple[Tensor, Tensor]:
        """The working response and its keys, on which f is conditioned. They may need `freeze` first."""

    @property
    def named_scale(self) -> tuple[float, str]:
        """The factor that takes f to a scale with a name, and that name."""
        return 1.0, "on a standardised latent scale of the target"

    def hold_sites(self) -> "Likelihood":
        """The normal likelihood of the `observations`."""
        return self

    @abstractmethod
    def predict(self, average: Average, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        """The distribution of new rows, from the moments of f there and the variance of the working noise."""

    @property
    def mean_needs_variance(self) -> bool:
        """Whether the mean of y moves with the variance of f, as it does through any link that bends."""
        return True

    @abstractmethod
    def conditional_mean(self, model: Candidate, f: Tensor, noise: Tensor) -> Tensor:
        """The mean of y where f is known."""

    def limit_extrapolation(self, model: Candidate, f: Tensor) -> Tensor:
        """The posterior mean ``f``, held back where it is so far out that it would give a wild y."""
        return f

    @abstractmethod
    def noise_std(self, model: Candidate) -> float:
        """The typical standard deviation of y where f is known, in the user's units."""

    def describe(self, model: Candidate) -> list[str]:
        """Sentences for the summary, on how y was treated."""
        return []

    # Saving

    @abstractmethod
    def save(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A frozen likelihood's fields for the header of a file, and its arrays."""

    @classmethod
    @abstractmethod
    def load(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """Rebuild a frozen likelihood from a file's header and arrays."""
