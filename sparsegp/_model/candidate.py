"""One model under comparison."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from sparsegp._model.parameters import UNBOUNDED, Block, Parameters, Value
from sparsegp._model.profiles import Profile
from sparsegp._model.terms import Levels, Term, Trend

# In units of var(y). The cap on the signal closes the ridge along which S shrinks and the signal grows, where
# a refit only loses time. A smooth kernel has no such ridge, and needs a higher one for a noiseless function.
_SIGNAL_BOUNDS, _SMOOTH_SIGNAL_CAP = (1e-2, 1e2), 1e5
_ENTRY, _MEAN = Block("S"), Block("mean")
# A share of y's variance. A start with less is more often drawn to a fit of noise alone.
_FIRST_SIGNAL = 0.7
# The length of a row that fills S, as a share of the typical column's. A row of zeros could not grow.
_NEW_ROW = 0.05
_FIRST_BLEND = 0.5
_BLEND = Block("blend", [(1e-6, 1.0)], _FIRST_BLEND)  # At exactly 0 it could not move again.


class FittedTerm(NamedTuple):
    term: Term
    columns: tuple[int, ...]
    weights: Tensor
    shared: Tensor

    def scale_variance(self, factor: float) -> Self:
        return self._replace(weights=self.weights * math.sqrt(factor))


def declare_blocks(
    profile: Profile,
    of_likelihood: Sequence[Block],
    terms: Sequence[Term] = (),
    signal_bounds: tuple[float, float] = UNBOUNDED,
) -> list[Block]:
    """The blocks of `Candidate.parameters`, in the order of θ and of a saved file."""
    noise, *further = of_likelihood
    signal = Block("log_signal", [signal_bounds], -math.inf)
    shape = Block("shape", [UNBOUNDED] * len(profile.start), profile.start)
    return [signal, noise, _MEAN, shape, *further, *(term.block for term in terms)]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kernel on a projection of some columns, any further terms, and the parameters of both.

    An axis-aligned candidate (ARD) has a diagonal ``S``. With no columns and no terms it is the empty model.
    A *position* counts along ``columns``, as the columns of ``S`` do.
    """

    columns: tuple[int, ...]
    S: Tensor
    """Shape (rank, len(columns))."""
    parameters: Parameters
    """Those of `declare_blocks`: "log_signal", "mean" and "shape", the likelihood's, and each term's."""
    profile: Profile
    axis_aligned: bool
    loss: float = float("nan")
    information: Tensor | None = field(default=None, repr=False)
    """On the host, the curvature of L among all of `theta` or its entries alone. Zero where they are zero."""
    terms: tuple[Term, ...] = ()
    by_column: Mapping[str, Tensor] = field(default_factory=dict)
    """Blocks with a value for each column: any "blend", then the weights of each term that has any."""
    sites: tuple[object, Tensor] | None = field(default=None, repr=False)
    """A sample's identity, and the sites of a fit on it. A start inherits them, which saves it sweeps."""

    @classmethod
    def empty(cls, profile: Profile, of_likelihood: Sequence[Block], like: Tensor) -> Self:
        """The model with no inputs, at the starts of its blocks."""
        parameters = Parameters.of(declare_blocks(profile, of_likelihood), like)
        return cls((), like.new_zeros(0, 0), parameters, profile, axis_aligned=True)

    def blocks(self, of_likelihood: Sequence[Block], n_rows: int) -> list[Block]:
        """The declarations of all of `theta`, in its order."""
        low, high = _SIGNAL_BOUNDS
        high = _SMOOTH_SIGNAL_CAP if self.profile.name in ("matern52", "rbf") else high
        # With no columns the kernel is a constant, and stands for the doubt in the mean. Without that, a
        # trend in more inputs than rows could lower L without end, by fitting the centred y with no noise.
        signal = (math.log(low), math.log(high)) if self.columns else (-math.log(n_rows), -math.log(n_rows))
        column = [_ENTRY] * self.entries_per_column
        column += [_BLEND if name == "blend" else Block(f"weight in {name}") for name in self.by_column]
        return column * len(self.columns) + declare_blocks(self.profile, of_likelihood, self.terms, signal)

    @property
    def warped(self) -> bool:
        """Whether the kernel sees each column blended with its quantile."""
        return "blend" in self.by_column

    @property
    def signal_variance(self) -> float:
        return float(self.on_host.parameters["log_signal"].exp())

    @property
    def noise_variance(self) -> float:
        """Of the likelihood's working response, at a weight of 1. For a Gaussian, that response is y."""
        return float(self.on_host.parameters["log_noise"].exp())

    @property
    def rank(self) -> int:
        return len(self.S)

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        """The kernel's columns, and then those that only a term has."""
        return tuple(dict.fromkeys([*self.columns, *(j for term in self.terms for j in term.columns)]))

    @property
    def n_directions(self) -> int:
        """The rank as it is reported, with a row for a trend and for each of `by_levels_alone`."""
        return self.rank + sum(isinstance(term, Trend) for term in self.terms) + len(self.by_levels_alone)

    @property
    def levels(self) -> list[Levels]:
        return [term for term in self.terms if isinstance(term, Levels)]

    @property
    def by_levels_alone(self) -> list[int]:
        """The inputs that neither the kernel nor a trend has."""
        others = {
            *self.columns,
            *(j for term in self.terms if not isinstance(term, Levels) for j in term.columns),
        }
        return list(dict.fromkeys(j for term in self.levels for j in term.columns if j not in others))

    @property
    def family(self) -> Literal["empty", "levels", "trend", "axis", "projection"]:
        if not self.columns:
            return "trend" if len(self.terms) > len(self.levels) else "levels" if self.terms else "empty"
        return "axis" if self.axis_aligned else "projection"

    @property
    def form(self) -> tuple[str, ...]:
        """The family, and the names of all that the model has beside the paper's kernel.

        Levels are left out, since they come and go within a line of the search, as its columns do.
        """
        names = (term.name for term in self.terms if not isinstance(term, Levels))
        return self.family, *["warps"] * self.warped, *names

    @property
    def additions(self) -> list[str]:
        """The names of all that it has beside the kernel, as they are reported."""
        return list(dict.fromkeys([*["warps"] * self.warped, *(term.name for term in self.terms)]))

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """All but the values of its parameters."""
        return self.form, frozenset(self.columns), self.rank, self.profile.name, frozenset(self.terms)

    @property
    def fitted_terms(self) -> list[FittedTerm]:
        """Each term with its columns, their weights and its shared parameters."""
        return [
            FittedTerm(term, term.columns, self.S.new_ones(len(term.columns)), self.parameters[term.label])
            if term.columns
            else FittedTerm(term, self.columns, self.by_column[term.label], self.parameters[term.label])
            for term in self.terms
        ]

    @property
    def entries(self) -> Tensor:
        """A row for each column: its entries of S, and then its values of ``by_column``."""
        own = self.S.diagonal()[:, None] if self.axis_aligned else self.S.mT
        return torch.column_stack([own, *self.by_column.values()]) if self.by_column else own

    @property
    def entries_per_column(self) -> int:
        """Of S alone."""
        return 1 if self.axis_aligned else self.rank

    @property
    def column_size(self) -> int:
        """The length of a row of `entries`."""
        return self.entries_per_column + len(self.by_column)

    @property
    def theta(self) -> np.ndarray:
        """All parameters as the flat vector that every objective takes."""
        host = self.on_host
        return torch.cat([host.entries.flatten(), host.parameters.values]).numpy()

    @property
    def on_host(self) -> Self:
        """For small sums and branches, each of which would wait for a GPU. A table's search stays there."""
        return self if self.S.is_cpu else self._host_copy

    @cached_property
    def _host_copy(self) -> Self:
        return self._move(torch.device("cpu"))

    def to(self, device: torch.device) -> Self:
        """Move a fitted model from the host to ``device``."""
        if device == self.S.device:
            return self
        vars(moved := self._move(device))["_host_copy"] = self
        return moved

    def _move(self, device: torch.device) -> Self:
        flat = torch.cat([self.entries.flatten(), self.parameters.values]).to(device)
        return replace(self._unflatten(flat), loss=self.loss, information=self.information)

    @property
    def sizes(self) -> Tensor:
        """For each column, the norm of its entries of S and its weights."""
        weights = (values for name, values in self.by_column.items() if name != "blend")
        return torch.column_stack([self.S.mT, *weights]).norm(dim=1)

    @cached_property
    def occam_factors(self) -> list[float]:
        """For each principal row of a dense S, twice the log of how far the data narrows it down.

        This is Laplace's approximation, under a prior that gives a row its fitted length and no preferred
        direction. A fit to noise depends on S being just so, and pays for that here.
        """
        assert self.information is not None
        rank, k = self.S.shape
        left, lengths, _ = torch.linalg.svd(self.on_host.S, full_matrices=False)
        prior_root = left * lengths / k**0.5
        size = self.column_size
        information = self.information[: size * k, : size * k].reshape(k, size, k, size)[:, :rank, :, :rank]
        scaled = (
            torch.einsum("ar,iajb,bs->risj", prior_root, information, prior_root).flatten(2).flatten(0, 1)
        )
        scaled = scaled + torch.diag(1 + 1e-5 * scaled.diagonal())
        pivots = torch.linalg.cholesky_ex(scaled).L.diagonal().nan_to_num(1.0).clamp_min(1.0)
        return (2 * pivots.log()).view(-1, k).sum(dim=1).tolist()

    def entry_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of `entries`, flattened. A value of ``by_column`` is a row alone."""
        k, size, count = len(self.columns), self.entries_per_column, len(self.by_column)
        rows = np.arange(k)[:, None] if self.axis_aligned else np.tile(np.arange(size), (k, 1))
        alone = self.rank + np.arange(k * count).reshape(k, count)
        return np.hstack([rows, alone]).ravel(), np.arange(k).repeat(size + count)

    def replace(self, **changes: object) -> Self:
        """A copy with other parameters, whose loss is not known."""
        return replace(self, loss=float("nan"), information=None, **changes)  # type: ignore[arg-type]

    def with_values(self, **values: Value) -> Self:
        """A copy in which these blocks of ``parameters`` have new values."""
        return self.replace(parameters=self.parameters.replace(values))

    def at(self, theta: np.ndarray) -> Self:
        """The model of this shape whose `theta` is the given one."""
        return self._unflatten(self.S.new_tensor(theta))

    def _unflatten(self, theta: Tensor) -> Self:
        entries, rest = theta.split([len(theta) - self.parameters.size, self.parameters.size])
        entries = entries.reshape(len(self.columns), self.column_size)
        return self._with_entries(entries, parameters=self.parameters.at(rest))

    def with_profile(self, profile: Profile, of_likelihood: Sequence[Block]) -> Self:
        """A start with another base kernel, whose shape may have another size."""
        parameters = Parameters.of(declare_blocks(profile, of_likelihood, self.terms), self.S)
        kept = {name: self.parameters[name] for name in self.parameters if name != "shape"}
        return self.replace(profile=profile, parameters=parameters.replace(kept))

    def without_curves(self) -> Self:
        """Without its warps, and any terms that have the kernel's columns."""
        model = self
        for term in (term for term in self.terms if not term.columns):
            model = model.without_term(term)
        return model.replace(by_column={})

    def with_signal(self, share: float = _FIRST_SIGNAL) -> Self:
        """This model, or if it has no kernel a start with this share of its noise as signal."""
        if self.columns:
            return self
        whole = self.parameters["log_noise"]
        return self.with_values(log_signal=whole + math.log(share), log_noise=whole + math.log(1 - share))

    def to_dense(self, S: Tensor) -> Self:
        """A start at ``S`` whose entries are all free. One that is exactly zero would never move."""
        by_column = {name: torch.where(own == 0, 1e-6, own) for name, own in self.by_column.items()}
        return self.replace(S=torch.where(S == 0, 1e-6, S), axis_aligned=False, by_column=by_column)

    def to_full(self, columns: Sequence[int]) -> Self:
        """A start whose S has full rank on ``columns``. It is triangular, as rotations do nothing."""
        least = _NEW_ROW * float(self.S.norm()) / math.sqrt(len(self.columns))
        model = self.add_columns([j for j in columns if j not in self.columns], self.S.new_zeros(()))
        rows = torch.cat([model.S, torch.diag(self.S.new_full((len(model.columns),), least))])
        dense = model.to_dense(torch.linalg.qr(rows).R)
        return dense.replace(S=dense.S.triu())

    def truncate(self, rank: int) -> Self:
        """A dense start on the leading principal rows."""
        return self.to_dense(principal_rows(self.S)[:rank])

    def zero(self, positions: list[int]) -> Self:
        """The same shape, with the columns at these positions set to zero."""
        entries = self.entries.clone()
        entries[positions] = 0
        return self._with_entries(entries)

    def keep(self, positions: Sequence[int]) -> Self:
        """Only the columns at these positions, in this order."""
        columns = tuple(self.columns[i] for i in positions)
        model = self._with_entries(self.entries[list(positions)], columns=columns)
        if model.rank > len(columns):
            model = model.replace(S=principal_rows(model.S)[: len(columns)])
        return model if columns else model.without_curves().replace(axis_aligned=True)

    def drop(self, positions: list[int]) -> Self:
        """Drop the columns at these positions, and any rank that is left over."""
        return self.keep([i for i in range(len(self.columns)) if i not in positions])

    def drop_input(self, column: int) -> Self:
        """Drop a column from the kernel and from every term."""
        model = self.drop([self.columns.index(column)]) if column in self.columns else self
        for term in (term for term in self.terms if column in term.columns):
            rest = [] if isinstance(term, Levels) else [j for j in term.columns if j != column]
            model = model.with_term_on(term, rest)
        return model

    def add_columns(self, columns: list[int], entries: Tensor) -> Self:
        """Append columns, given their `entries`, or one value for all. A new column's warp starts halfway."""
        shape = len(columns), self.column_size
        rows = (entries.reshape(shape) if entries.dim() else entries.expand(shape)).clone()
        if self.warped:
            rows[:, self.entries_per_column] = _FIRST_BLEND
        return self._with_entries(torch.cat([self.entries, rows]), columns=(*self.columns, *columns))

    def with_warps(self) -> Self:
        blend = self.S.new_full((len(self.columns),), _FIRST_BLEND)
        return self.replace(by_column={"blend": blend, **self.by_column})

    def with_term(self, term: Term, shared: list[float], weight: float = 1.0) -> Self:
        """Add ``term`` at these shared parameters. If it has the kernel's columns, each gets ``weight``."""
        weights = {} if term.columns else {term.label: self.S.new_full((len(self.columns),), weight)}
        return self.replace(
            terms=(*self.terms, term),
            parameters=self.parameters.append(term.label, shared),
            by_column={**self.by_column, **weights},
        )

    def adjust_for(self, covariates: Sequence[Term]) -> Self:
        """Add those of these terms that it lacks. They have no parameters, so `theta` stays as it is."""
        model = self
        for term in (term for term in covariates if term not in self.terms):
            model = model.with_term(term, [])
        return model

    def without_term(self, term: Term) -> Self:
        return self.replace(
            terms=tuple(other for other in self.terms if other != term),
            parameters=self.parameters.drop(term.label),
            by_column={name: own for name, own in self.by_column.items() if name != term.label},
        )

    def with_term_on(self, term: Term, columns: Sequence[int]) -> Self:
        """``term``, which has columns of its own, on these instead, or gone if there are none."""
        if not columns:
            return self.without_term(term)
        moved = replace(term, columns=tuple(columns))
        return self.replace(terms=tuple(moved if other == term else other for other in self.terms))

    def flip_signs(self, signs: Tensor) -> Self:
        """The same model of a table whose columns are multiplied by these signs."""
        S = self.S if self.axis_aligned else self.S * signs[list(self.columns)]
        return replace(self, S=S, terms=tuple(term.flip_signs(signs) for term in self.terms))

    def renumber(self, table: Sequence[int]) -> Self:
        """The same model of a table that has only these columns, in this order."""
        number = {column: i for i, column in enumerate(table)}
        terms = tuple(replace(term, columns=tuple(number[j] for j in term.columns)) for term in self.terms)
        labels = {old.label: new.label for old, new in zip(self.terms, terms, strict=True)}
        columns, parameters = tuple(number[j] for j in self.columns), self.parameters.rename(labels)
        return replace(
            self, columns=columns, terms=terms, parameters=parameters, information=None, sites=None
        )

    def _with_entries(self, entries: Tensor, **changes: object) -> Self:
        own, rest = entries.split([entries.shape[1] - len(self.by_column), len(self.by_column)], dim=1)
        S = torch.diag(own[:, 0]) if self.axis_aligned else own.mT
        by_column = dict(zip(self.by_column, rest.unbind(dim=1), strict=True))
        return self.replace(S=S, by_column=by_column, **changes)


def principal_rows(S: Tensor) -> Tensor:
    """The rotation of ``S`` whose rows are orthogonal, longest first."""
    if not S.numel():
        return S[:0]
    _, lengths, directions = torch.linalg.svd(S, full_matrices=False)
    return lengths[:, None] * directions
