"""Leave-one-out errors under a fixed covariance, for any y and with any rows set aside."""

from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._search.samples.table import TableSample


class Errors(NamedTuple):
    errors: Tensor
    """Of shape (rows, responses). Each row is predicted from the other kept rows of its block."""
    variances: Tensor
    """Of shape (rows,)."""


class LeaveOneOut:
    """Results, and the arguments of `errors`, are in the order of ``rows``. Each block has its own mean."""

    def __init__(self, sample: TableSample, model: Candidate) -> None:
        self.chunks = sample.chunks
        self.rows = sample.rows
        self._precisions = []
        for inverse, _ in sample.solutions(model):
            sums = inverse.sum(dim=-1, keepdim=True)
            self._precisions.append(inverse - sums * (sums.mT / sums.sum(dim=1, keepdim=True)))

    def errors(self, responses: Tensor, aside: Tensor) -> Errors:
        sizes = [chunk.numel() for chunk in self.chunks]
        parts = [
            _errors(P, y.view(*P.shape[:2], -1), mask.view(P.shape[:2]))
            for P, y, mask in zip(self._precisions, responses.split(sizes), aside.split(sizes), strict=True)
        ]
        return Errors(
            *(torch.cat([part.flatten(0, 1) for part in kind]) for kind in zip(*parts, strict=True))
        )


def _errors(P: Tensor, y: Tensor, aside: Tensor) -> tuple[Tensor, Tensor]:
    """A row set aside is as good as absent once its y is replaced by what the others predict."""
    pulls, precisions = P @ y.masked_fill(aside[..., None], 0), P.diagonal(dim1=1, dim2=2)
    if not (count := int(aside.sum(dim=1).max())):
        return pulls / precisions[..., None], 1 / precisions
    # Picks each block's rows, padded with zero columns to the same number.
    first = aside.to(P.dtype).argsort(dim=1, descending=True, stable=True)[:, :count]
    picker = torch.nn.functional.one_hot(first, P.shape[-1]).mT.to(P.dtype) * aside[..., None]
    cross = P @ picker
    own = picker.mT @ cross
    padding = 1 - picker.sum(dim=1) + 1e-12 * own.diagonal(dim1=1, dim2=2)
    covariance = torch.linalg.inv_ex(own + torch.diag_embed(padding)).inverse
    predicted = -covariance @ (picker.mT @ pulls)
    precisions = (precisions - (cross @ covariance * cross).sum(dim=-1)).maximum(1e-9 * precisions)
    errors = torch.where(
        aside[..., None], y - picker @ predicted, (pulls + cross @ predicted) / precisions[..., None]
    )
    variances = (picker @ covariance.diagonal(dim1=1, dim2=2)[..., None])[..., 0]
    return errors, torch.where(aside, variances.abs(), 1 / precisions)
