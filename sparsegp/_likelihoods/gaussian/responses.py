"""The principal components of many outputs, which one search can fit together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.covariance import ledoit_wolf
from torch import Tensor

from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.gaussian.likelihood import Gaussian
from sparsegp._likelihoods.rounding import round_to_float32
from sparsegp._model.parameters import Block
from sparsegp._objectives.base import to_host
from sparsegp._objectives.fused import FusedObjective
from sparsegp._objectives.responses import ResponsesObjective

# The most components, and the least share of the variance that one has: time, against the weakest outputs.
_MAX_COMPONENTS, _LEAST_SHARE = 32, 1e-6


@dataclass(frozen=True, eq=False)
class Responses(Gaussian):
    """Each is f plus normal noise, with its own f and the same covariance. It never predicts."""

    temper: float = 1.0
    """The factor on L, since responses whose errors are correlated repeat each other's evidence."""
    share: float = 1.0
    """Of the outputs' variance, that which the components hold."""

    name = "responses"
    settings: ClassVar = ("temper",)

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        """The target's columns should have like spreads."""
        values = to_host(target.values)
        left, lengths, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
        count = min(int((lengths**2 > _LEAST_SHARE * lengths @ lengths).sum()), _MAX_COMPONENTS)
        scores = (left * lengths * np.where((left**3).sum(axis=0) < 0, -1, 1))[:, :count]
        components = round_to_float32(target.values.new_tensor(scores / scores.std()))
        share = float(np.square(scores).sum() / (lengths @ lengths))
        return [cls(replace(target, values=components), share=share)]

    def allow_for(self, errors: Tensor) -> list[Self]:
        """Two forms in which no sum of responses with these errors (rows, responses) counts twice.

        The first is tempered, which suits an effect that runs with the errors. The second is whitened, which
        suits one that runs across them.
        """
        variances, axes = np.linalg.eigh(ledoit_wolf(to_host(errors))[0])
        white = self.target.values @ self.target.values.new_tensor(axes / np.sqrt(variances) @ axes.T)
        whitened = replace(self.target, values=round_to_float32(white / white.std()))
        temper = round(float(variances.mean() / variances[-1]), 3)
        return [replace(self, temper=temper), replace(self, target=whitened)]

    @cached_property
    def blocks(self) -> list[Block]:
        """The responses are centred, and need no intercepts."""
        return super().blocks[:2]

    def bind(self, sample: Rows) -> Callable[..., FusedObjective]:
        return partial(
            ResponsesObjective,
            targets=[self.target.values[rows].mT.contiguous() for rows in sample.chunks],
            noise=self.noise,
            keys=[] if self.noise.is_plain else [self.target.keys[rows] for rows in sample.chunks],
            n_further=len(self.noise.block.bounds),
            temper=self.temper,
        )

    def fit_empty(self, sample: Rows) -> tuple[dict[str, Any], float | None]:
        return {}, None
