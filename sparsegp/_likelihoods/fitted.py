"""A likelihood once its model is final: the rows that predict, and the way from f to a new y."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor
from torch.special import ndtr

from sparsegp._data.rows import WEIGHT
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Likelihood
from sparsegp._likelihoods.classes import Labels
from sparsegp._likelihoods.gate import WithZeros
from sparsegp._likelihoods.gaussian.likelihood import Gaussian
from sparsegp._likelihoods.intervals import IntervalLikelihood
from sparsegp._likelihoods.predictive import Calibration, Predictive
from sparsegp._likelihoods.tail import Tail, WithTail
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import NOISELESS, SIMULATOR_ERROR
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale


@dataclass(frozen=True, eq=False)
class FittedLikelihood:
    """``family`` has the kept rows of this process alone. Only one output at a time predicts: see `split`."""

    family: Likelihood
    sites: Tensor
    """What `Likelihood.observe` gave for those rows."""
    shifts: tuple[float, ...]
    """For each output, what a prediction adds to f, so that the mean of y is right over the table."""
    calibration: Calibration = field(default_factory=Calibration)
    noise_scale: NoiseScale = field(default_factory=NoiseScale)
    """How a new row's own noise varies with its inputs. The weights of ``sites`` already have it."""
    tail: Tail | None = None
    """What the rows that were set aside add to a prediction, if they may be real."""

    @property
    def target(self) -> Target:
        return self.family.target

    @property
    def is_linear(self) -> bool:
        """Whether y itself is f plus the noise. Otherwise its mean moves with the variance of f."""
        return self.family.has_free_scale and self.family.warp is None

    @property
    def is_of_classes(self) -> bool:
        """Whether it predicts labels, and no quantity."""
        return isinstance(self.family, Labels)

    @property
    def class_shares(self) -> Tensor:
        """Of the rows' weight, for each class. A quantity has none."""
        weights = self.target.weights
        return weights @ self.family.marks / weights.sum() if isinstance(self.family, Labels) else weights[:0]

    @property
    def is_of_quantity(self) -> bool:
        """Whether the recorded values are the quantity that it predicts."""
        return not (self.is_of_classes or self.family.is_censored)

    def predict_classes(self, outputs: list[Predictive]) -> Tensor:
        """The log probabilities, with a row for each class."""
        means, stds = (
            torch.stack(own) for own in zip(*((u.latent_mean, u.latent_std) for u in outputs), strict=True)
        )
        return self.log_probabilities(means, stds)

    def log_probabilities(self, means: Tensor, stds: Tensor) -> Tensor:
        """The same, from the moments of u, with a row for each output."""
        return cast(Labels, self.family).log_probabilities(means, stds, self.calibration)

    def predict_above(self, new: Predictive, values: Tensor) -> Tensor:
        """For a y that rises with u, the probability of its being above each value, in a column each."""
        limits = cast(IntervalLikelihood, self.family).to_latent(values)
        return ndtr((new.latent_mean[:, None] - limits) / new.latent_std[:, None])

    @property
    def noise_curves(self) -> tuple[NoiseCurve, ...]:
        """Of the inputs that move the noise's size, the rate of its tail, or the chance of a zero."""
        of_tail, gate = self.tail.odds.curves if self.tail else (), self.family.gate
        return self.noise_scale.curves + of_tail + (gate.curves if gate else ())

    def rates(self, X: Tensor, f: Tensor) -> Tensor:
        """Each row's chance of passing any gate, or of being in any tail. No likelihood has both."""
        if gate := self.family.gate:
            return gate.chances(X, f)
        return self.tail.rates(X) if self.tail else X.new_zeros(len(X))

    def mix(self, usual: Predictive, rates: Tensor) -> Predictive:
        """What `predict` gave, with any zeros or tail at these `rates`."""
        if self.family.gate:
            return WithZeros(usual, rates, len(self.target))
        return WithTail(usual, self.tail, rates) if self.tail else usual

    @property
    def slope_variance(self) -> float:
        """Of what the `rates` add to the slope of y in any one standardised input."""
        if not self.family.gate:
            return self.tail.slope_variance if self.tail else 0.0
        y = self.target.y
        share = float((y > 0).double().mean())
        return float(y.square().mean()) * (1 - share) / len(y)

    @property
    def noise_columns(self) -> list[int]:
        return [curve.column for curve in self.noise_curves]

    @cached_property
    def working(self) -> Gaussian:
        """The likelihood of the working response, on which f is conditioned."""
        ((response, weights),) = self.sites
        target = self.target.with_key(WEIGHT, weights)
        return Gaussian(replace(target, values=response[:, None], bounds=None, centre=0.0, scale=1.0))

    def split(self, average: Average) -> list[tuple["FittedLikelihood", Average]]:
        """The likelihood and the model of each output."""
        if len(self.sites) == 1:
            return [(self, average)]

        def narrow(model: Candidate, i: int) -> Candidate:
            named = model.parameters.replace({"mean": model.parameters["intercepts"][i]})
            return replace(model, parameters=named.drop("intercepts"))

        found = []
        for i, values in enumerate(self.target.values.split(1, dim=1)):
            family = replace(self.family, target=replace(self.target, values=values))
            own = Average(
                narrow(average.winner, i), average.broad and narrow(average.broad, i), average.weight
            )
            found.append(
                (replace(self, family=family, sites=self.sites[i, None], shifts=(self.shifts[i],)), own)
            )
        return found

    def predict(self, model: Candidate, mean: Tensor, variance: Tensor, noise: Tensor) -> Predictive:
        """`Likelihood.predict` for the usual rows, from the posterior of f under ``model``."""
        mean = self.limit_extrapolation(model, mean) + self.shifts[0]
        return self.family.predict(self.calibration, mean, variance, noise)

    def conditional_mean(self, f: Tensor, noise: Tensor, X: Tensor | None = None) -> Tensor:
        """The mean of y where f is known. It counts any zeros or tail if the rows' inputs are given."""
        plain = Calibration(self.calibration.inflation)
        usual = self.family.predict(plain, f + self.shifts[0], torch.zeros_like(f), noise)
        return (usual if X is None else self.mix(usual, self.rates(X, f))).moments()[0]

    def limit_extrapolation(self, model: Candidate, f: Tensor) -> Tensor:
        """`Warp.limit_extrapolation`, unless a bound ends the long tail or a simulator has earned trust."""
        warp, bounds, error = self.family.warp, self.target.bounds, self.calibration.error
        if warp is None or (bounds is not None and bounds[int(warp.bend > 0)].isinf().any()):
            return f
        is_simulator = model.noise_variance < NOISELESS and (error or math.inf) ** 2 < SIMULATOR_ERROR
        return f if is_simulator else warp.limit_extrapolation(f)

    def noise_std(self, model: Candidate) -> float:
        """In the user's units, the root mean square over the rows of y's spread where f is known."""
        if self.calibration.noise:
            return self.target.scale * self.calibration.noise
        warp = self.family.warp
        stretch = 1.0 if warp is None else float(warp.slope(self.target.y).pow(-2).mean().sqrt())
        return self.target.scale * stretch * math.sqrt(model.noise_variance)

    def describe(self, model: Candidate) -> list[str]:
        """Sentences for the summary, on how y was treated."""
        uneven = "The noise varies with the inputs, and so do the intervals (heteroscedastic likelihood)."
        return self.family.describe(model) + [uneven] * bool(self.noise_scale.curves)
