"""One model under comparison."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import torch
from torch import Tensor

from sparsegp._model.profiles import Profile


@dataclass(frozen=True, eq=False)
class Candidate:
    """A projection on some columns, with its covariance parameters.

    An axis-aligned candidate (ARD) has a diagonal ``S``. With no columns it is the empty model.
    """

    columns: tuple[int, ...]
    S: Tensor
    """Shape (rank, len(columns))."""
    hyper: Tensor
    """log signal variance, log noise variance, mean, then the profile's shape parameters."""
    profile: Profile
    axis_aligned: bool
    loss: float = float("nan")
    information: Tensor | None = field(default=None, repr=False)
    """The curvature of L among all of `theta` or its entries of S alone, zero for entries that are zero."""

    @property
    def rank(self) -> int:
        return len(self.S)

    @property
    def family(self) -> Literal["empty", "axis", "projection"]:
        return "empty" if not self.columns else "axis" if self.axis_aligned else "projection"

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """All but the values of its parameters."""
        return self.family, frozenset(self.columns), self.rank, self.profile.name

    @property
    def theta(self) -> Tensor:
        """The flat parameters. Entries go column by column, so each column's are contiguous."""
        return torch.cat([self.S.diagonal() if self.axis_aligned else self.S.mT.flatten(), self.hyper])

    @property
    def column_size(self) -> int:
        """How many entries of `theta` each column has."""
        return 1 if self.axis_aligned else self.rank

    @cached_property
    def occam_factors(self) -> list[float]:
        """For each principal row of a dense S, twice the log of how far the data narrows it down.

        This is Laplace's approximation, under a prior that gives a row its fitted length and no preferred
        direction. A fit to noise depends on S being just so, and pays for that here.
        """
        assert self.information is not None
        rank, k = self.S.shape
        left, lengths, _ = torch.linalg.svd(self.S, full_matrices=False)
        prior_root = left * lengths / k**0.5
        information = self.information[: rank * k, : rank * k].reshape(k, rank, k, rank)
        scaled = (
            torch.einsum("ar,iajb,bs->risj", prior_root, information, prior_root).flatten(2).flatten(0, 1)
        )
        scaled = scaled + torch.diag(1 + 1e-5 * scaled.diagonal())
        pivots = torch.linalg.cholesky_ex(scaled).L.diagonal().nan_to_num(1.0).clamp_min(1.0)
        return (2 * pivots.log()).view(-1, k).sum(dim=1).tolist()

    def entry_positions(self) -> tuple[Tensor, Tensor]:
        """The row and the column of S for each of its entries in `theta`."""
        entries = torch.arange(len(self.columns) * self.column_size, device=self.S.device)
        column = entries // max(self.column_size, 1)
        return column if self.axis_aligned else entries % max(self.rank, 1), column

    def changed(self, **changes: object) -> Self:
        """A copy with other parameters, whose loss is not known."""
        return replace(self, loss=float("nan"), information=None, **changes)  # type: ignore[arg-type]

    def at(self, theta: Tensor) -> Self:
        entries, hyper = theta.split([len(theta) - len(self.hyper), len(self.hyper)])
        S = torch.diag(entries) if self.axis_aligned else entries.reshape(len(self.columns), self.rank).mT
        return self.changed(S=S, hyper=hyper)

    def with_signal(self, share: float) -> Self:
        """This model, or for the empty one a start with this share of y's variance as signal."""
        if self.columns:
            return self
        hyper = self.hyper.clone()
        hyper[0], hyper[1] = math.log(share), math.log(1 - share)
        return self.changed(hyper=hyper)

    def dense(self, S: Tensor) -> Self:
        """A start at ``S`` whose entries are all free. One that is exactly zero would never move."""
        return self.changed(S=torch.where(S == 0, 1e-6, S), axis_aligned=False)

    def lowered(self, rank: int) -> Self:
        """A dense start on the leading principal rows."""
        return self.dense(principal_rows(self.S)[:rank])

    def zeroed(self, positions: list[int]) -> Self:
        """The same shape, with the columns at these positions set to zero."""
        S = self.S.clone()
        S[:, positions] = 0
        return self.changed(S=S)

    def without(self, positions: list[int]) -> Self:
        """Drop the columns at these positions, and any rank that is left over."""
        kept = [i for i in range(len(self.columns)) if i not in positions]
        S = self.S[kept][:, kept] if self.axis_aligned else self.S[:, kept]
        if len(S) > len(kept):
            S = principal_rows(S)[: len(kept)]
        return self.changed(columns=tuple(self.columns[i] for i in kept), S=S)

    def joined(self, columns: list[int], entries: Tensor) -> Self:
        """Append columns, given their entries in the order of `theta`."""
        if self.axis_aligned:
            S = torch.diag(torch.cat([self.S.diagonal(), entries]))
        else:
            S = torch.cat([self.S, entries.reshape(len(columns), self.rank).mT], dim=1)
        return self.changed(columns=(*self.columns, *columns), S=S)


def principal_rows(S: Tensor) -> Tensor:
    """The rotation of ``S`` whose rows are orthogonal, longest first."""
    if not S.numel():
        return S[:0]
    _, lengths, directions = torch.linalg.svd(S, full_matrices=False)
    return lengths[:, None] * directions
