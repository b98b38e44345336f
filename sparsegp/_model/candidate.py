"""One model under comparison."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from sparsegp._model.noise import Noise
from sparsegp._model.profiles import Profile
from sparsegp._model.terms import Levels, Term, Trend

_FIRST_BLEND = 0.5


class FittedTerm(NamedTuple):
    term: Term
    columns: tuple[int, ...]
    weights: Tensor
    shared: Tensor


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kernel on a projection of some columns, any further terms, and the parameters of both.

    An axis-aligned candidate (ARD) has a diagonal ``S``. With no columns and no terms it is the empty model.
    """

    columns: tuple[int, ...]
    S: Tensor
    """Shape (rank, len(columns))."""
    hyper: Tensor
    """log signal variance, log noise variance, mean, then the parameters of the profile, noise and terms."""
    profile: Profile
    axis_aligned: bool
    loss: float = float("nan")
    information: Tensor | None = field(default=None, repr=False)
    """On the host, the curvature of L among all of `theta` or its entries alone. Zero where they are zero."""
    terms: tuple[Term, ...] = ()
    warped: bool = False
    """Whether the kernel sees each column blended with its quantile."""
    extras: tuple[Tensor, ...] = ()
    """A vector over the columns for the blend, if warped, and for the weights of each term with any."""
    noise: Noise = field(default_factory=Noise)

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
        return [term.columns[0] for term in self.levels if term.columns[0] not in others]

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
    def shape(self) -> Tensor:
        """The profile's own parameters."""
        return self.hyper[3 : 3 + len(self.profile.start)]

    @property
    def noise_span(self) -> slice:
        """Where `hyper` has the parameters of the noise's shared errors. Those of the terms follow."""
        return slice(start := 3 + len(self.profile.start), start + len(self.noise.bounds))

    @property
    def fitted_terms(self) -> list[FittedTerm]:
        weights = iter(self.extras[self.warped :])
        shared = self.hyper[self.noise_span.stop :].split([len(term.bounds) for term in self.terms])
        return [
            FittedTerm(term, term.columns, own.new_ones(len(term.columns)), own)
            if term.columns
            else FittedTerm(term, self.columns, next(weights), own)
            for term, own in zip(self.terms, shared, strict=True)
        ]

    @property
    def entries(self) -> Tensor:
        """A row for each column: its entries of S, and then its extras."""
        own = self.S.diagonal()[:, None] if self.axis_aligned else self.S.mT
        return torch.column_stack([own, *self.extras]) if self.extras else own

    @property
    def column_size(self) -> int:
        return (1 if self.axis_aligned else self.rank) + len(self.extras)

    @property
    def theta(self) -> Tensor:
        """The flat parameters."""
        return torch.cat([self.entries.flatten(), self.hyper])

    @cached_property
    def on_host(self) -> Self:
        """A fitted model's copy for small sums and branches, each of which would wait for a GPU."""
        return replace(self.at(self.theta.cpu()), loss=self.loss, information=self.information)

    def to(self, device: torch.device) -> Self:
        """A fitted model, from the host."""
        moved = replace(self.at(self.theta.to(device)), loss=self.loss, information=self.information)
        vars(moved)["on_host"] = self
        return moved

    @property
    def sizes(self) -> Tensor:
        """For each column, the norm of its entries of S and its weights."""
        return torch.column_stack([self.S.mT, *self.extras[self.warped :]]).norm(dim=1)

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

    def entry_positions(self) -> tuple[Tensor, Tensor]:
        """The row and the column of S for each of its own entries, in the order of `theta`."""
        size = self.column_size - len(self.extras)
        entries = torch.arange(len(self.columns) * size, device=self.S.device)
        column = entries // max(size, 1)
        return column if self.axis_aligned else entries % max(size, 1), column

    def replace(self, **changes: object) -> Self:
        """A copy with other parameters, whose loss is not known."""
        return replace(self, loss=float("nan"), information=None, **changes)  # type: ignore[arg-type]

    def at(self, theta: Tensor) -> Self:
        entries, hyper = theta.split([len(theta) - len(self.hyper), len(self.hyper)])
        return self._with_entries(entries.reshape(len(self.columns), self.column_size), hyper=hyper)

    def with_signal(self, share: float) -> Self:
        """This model, or if it has no kernel a start with this share of its noise as signal."""
        if self.columns:
            return self
        hyper = self.hyper.clone()
        hyper[0], hyper[1] = hyper[1] + math.log(share), hyper[1] + math.log(1 - share)
        return self.replace(hyper=hyper)

    def to_dense(self, S: Tensor) -> Self:
        """A start at ``S`` whose entries are all free. One that is exactly zero would never move."""
        extras = tuple(torch.where(extra == 0, 1e-6, extra) for extra in self.extras)
        return self.replace(S=torch.where(S == 0, 1e-6, S), axis_aligned=False, extras=extras)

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
        if not columns and self.extras:
            for term in (term for term in self.terms if not term.columns):
                model = model.without_term(term)
            return model.replace(warped=False, extras=(), axis_aligned=True)
        return model if columns else model.replace(axis_aligned=True)

    def drop(self, positions: list[int]) -> Self:
        """Drop the columns at these positions, and any rank that is left over."""
        return self.keep([i for i in range(len(self.columns)) if i not in positions])

    def drop_input(self, column: int) -> Self:
        """Drop a column from the kernel and from every term."""
        model = self.drop([self.columns.index(column)]) if column in self.columns else self
        for term in (term for term in self.terms if column in term.columns):
            model = model.with_term_on(term, [j for j in term.columns if j != column])
        return model

    def add_columns(self, columns: list[int], entries: Tensor) -> Self:
        """Append columns, given their `entries`, or one value for all. A new column's warp starts halfway."""
        shape = len(columns), self.column_size
        rows = (entries.reshape(shape) if entries.dim() else entries.expand(shape)).clone()
        if self.warped:
            rows[:, -len(self.extras)] = _FIRST_BLEND
        return self._with_entries(torch.cat([self.entries, rows]), columns=(*self.columns, *columns))

    def with_warps(self) -> Self:
        return self.replace(
            warped=True, extras=(self.S.new_full((len(self.columns),), _FIRST_BLEND), *self.extras)
        )

    def with_term(self, term: Term, shared: list[float], weight: float = 1.0) -> Self:
        extras = (
            self.extras if term.columns else (*self.extras, self.S.new_full((len(self.columns),), weight))
        )
        hyper = torch.cat([self.hyper, self.hyper.new_tensor(shared)])
        return self.replace(terms=(*self.terms, term), extras=extras, hyper=hyper)

    def without_term(self, term: Term) -> Self:
        kept = [fitted for fitted in self.fitted_terms if fitted.term != term]
        weights = (fitted.weights for fitted in kept if not fitted.term.columns)
        return self.replace(
            terms=tuple(fitted.term for fitted in kept),
            extras=(*self.extras[: self.warped], *weights),
            hyper=torch.cat([self.hyper[: self.noise_span.stop], *(fitted.shared for fitted in kept)]),
        )

    def with_term_on(self, term: Term, columns: Sequence[int]) -> Self:
        """``term``, which has columns of its own, on these instead, or gone if there are none."""
        if not columns:
            return self.without_term(term)
        moved = replace(term, columns=tuple(columns))
        return self.replace(terms=tuple(moved if other == term else other for other in self.terms))

    def renumber(self) -> Self:
        """The same model of a table whose columns are `inputs`, in that order."""
        number = {column: i for i, column in enumerate(self.inputs)}
        terms = tuple(replace(term, columns=tuple(number[j] for j in term.columns)) for term in self.terms)
        return replace(self, columns=tuple(range(len(self.columns))), terms=terms, information=None)

    def _with_entries(self, entries: Tensor, **changes: object) -> Self:
        own, extras = entries.split([entries.shape[1] - len(self.extras), len(self.extras)], dim=1)
        S = torch.diag(own[:, 0]) if self.axis_aligned else own.mT
        return self.replace(S=S, extras=extras.unbind(dim=1), **changes)


def principal_rows(S: Tensor) -> Tensor:
    """The rotation of ``S`` whose rows are orthogonal, longest first."""
    if not S.numel():
        return S[:0]
    _, lengths, directions = torch.linalg.svd(S, full_matrices=False)
    return lengths[:, None] * directions
