"""Leave-one-out errors, for any y and with any rows set aside, from the factors of one covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.workers import map_batches


class LeaveOneOut(NamedTuple):
    """How well each row is predicted from the others. The rows run along the last dimension.

    For a covariance of ``scale`` times P⁻¹, ``pulls`` is P y and ``precisions`` is the diagonal of P.
    See section 5.4.2 of Rasmussen and Williams, *Gaussian Processes for Machine Learning*.
    """

    pulls: Tensor
    precisions: Tensor
    scale: float = 1.0

    @property
    def errors(self) -> Tensor:
        return self.pulls / self.precisions

    @property
    def variances(self) -> Tensor:
        """Of the errors, as the model expects them."""
        return self.scale / self.precisions

    @property
    def standardised(self) -> Tensor:
        """Each error over its expected standard deviation."""
        return self.pulls / (self.precisions * self.scale).sqrt()


class Blocks:
    """Blocks with these ``precisions``, which share a mean of any size and standard normal coefficients.

    For each chunk, ``features`` has the functions of those coefficients, (blocks, features, n).
    """

    def __init__(self, precisions: list[Tensor], features: list[Tensor]) -> None:
        self._precisions, self._sizes = precisions, [P.shape[:2].numel() for P in precisions]
        features = [own.transpose(0, 1).flatten(1) for own in features]
        self._features = torch.nn.functional.pad(torch.cat(features, dim=1), (0, 0, 0, 1), value=1.0)
        self._last: tuple[Tensor, Tensor] | None = None

    def leave_out(self, y: Tensor, aside: Tensor) -> LeaveOneOut:
        """For ``y`` of shape (rows,) or (responses, rows). The rows marked ``aside`` predict no others."""
        (pulls, precisions, _), spread = self._within_blocks(y, aside), self._spread(aside)
        pulls = pulls - (y.masked_fill(aside, 0) @ spread.mT) @ spread
        doubts = spread.square().sum(dim=0)
        # Doubt in the coefficients adds to the variance of a row aside, and leaves its error as it is.
        widening = torch.where(aside, 1 + doubts / precisions, 1.0)
        kept = (precisions - doubts).maximum(1e-9 * precisions)
        return LeaveOneOut(pulls / widening, torch.where(aside, precisions / widening, kept))

    def _spread(self, aside: Tensor) -> Tensor:
        """Qᵀ of `coupling`, given the kept rows. A review asks for the same rows many times."""
        if self._last is None or not torch.equal(self._last[0], aside):
            pulls = self._within_blocks(self._features, aside).pulls
            A = self._features.masked_fill(aside, 0) @ pulls.mT
            A.diagonal()[:-1] += 1
            self._last = (
                aside,
                torch.linalg.solve_triangular(torch.linalg.cholesky_ex(A).L, pulls, upper=False),
            )
        return self._last[1]

    def _within_blocks(self, y: Tensor, aside: Tensor) -> LeaveOneOut:
        chunks = zip(self._precisions, y.split(self._sizes, dim=-1), aside.split(self._sizes), strict=True)
        pulls, precisions, _ = zip(*map_batches(lambda chunk: _leave_out(*chunk), chunks), strict=True)
        return LeaveOneOut(torch.cat(pulls, dim=-1), torch.cat(precisions))


def _leave_out(P: Tensor, responses: Tensor, aside: Tensor) -> LeaveOneOut:
    """`LeaveOneOut` for one chunk. A row set aside is as good as absent once the others predict its y."""
    aside = aside.view(P.shape[:2])
    y = responses.reshape(-1, *aside.shape).permute(1, 2, 0)
    pulls, precisions = P @ y.masked_fill(aside[..., None], 0), P.diagonal(dim1=1, dim2=2)
    if count := int(aside.sum(dim=1).max()):
        # Picks each block's rows, padded with zero columns to the same number.
        first = aside.to(P.dtype).argsort(dim=1, descending=True, stable=True)[:, :count]
        picker = torch.nn.functional.one_hot(first, P.shape[-1]).mT.to(P.dtype) * aside[..., None]
        is_own = aside.gather(1, first)
        cross = (P.take_along_dim(first[..., None], dim=1) * is_own[..., None]).mT
        own = cross.take_along_dim(first[..., None], dim=1) * is_own[..., None]
        padding = ~is_own + 1e-12 * own.diagonal(dim1=1, dim2=2)
        covariance = torch.linalg.inv_ex(own + torch.diag_embed(padding)).inverse
        predicted = -covariance @ (picker.mT @ pulls)
        variances = (picker @ covariance.diagonal(dim1=1, dim2=2)[..., None]).abs()
        kept = (precisions - (cross @ covariance * cross).sum(dim=-1)).maximum(1e-9 * precisions)
        pulls = torch.where(aside[..., None], (y - picker @ predicted) / variances, pulls + cross @ predicted)
        precisions = torch.where(aside, 1 / variances[..., 0], kept)
    return LeaveOneOut(pulls.permute(2, 0, 1).reshape(responses.shape), precisions.flatten())
