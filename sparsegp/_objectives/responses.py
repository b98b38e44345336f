"""L and its derivatives for several normal responses with one covariance, which is factorised once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._objectives.coupling import Solved
from sparsegp._objectives.fitted import Factor, FittedModel
from sparsegp._objectives.fused import Entries, Factorised, FusedObjective, Points
from sparsegp._objectives.gaussian import sketch


class ResponsesObjective(FusedObjective):
    """Its targets have the shape (blocks, responses, n). L is the sum of theirs, times ``temper``.

    L and its gradient are exact, and the curvature is that of a `sketch` of the responses.
    """

    def __init__(self, *arguments: Any, temper: float, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.temper, self._is_scalable = temper, False

    def factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        """Yield each chunk's factor for one response after another. They share their matrices."""
        factors = list(super().factorise(theta, precise))
        for i in range(self.n_responses):
            for factor, (_, y) in zip(factors, self.chunks, strict=True):
                a = factor.a[:, i, None]
                misfit = (a * (y[:, i, None] - theta[self._mean])).sum()
                yield replace(factor, a=a, sums=torch.stack([misfit, factor.sums[1] / self.n_responses]))

    def observe(self, fitted: FittedModel) -> Iterator[tuple[Tensor, Tensor | None]]:
        roots = [root for _, root in super().observe(fitted)]
        for i in range(self.n_responses):
            yield from zip((y[:, i] for _, y in self.chunks), roots, strict=True)

    def _moves(self, points: Points, part: Factorised, a: Tensor, entries: Entries) -> Tensor:
        solved, found = part.solved, []
        for own, residual in zip(sketch(a).split(1, 1), sketch(solved.residual).split(1, 1), strict=True):
            alone = part._replace(solved=Solved(solved.solver, residual, solved.whitened))
            found.append(super()._moves(points, alone, own, entries))
        return torch.cat(found, dim=1)

    def _arrange(self, products: Tensor, part: Factorised, n_entries: int) -> Tensor:
        count, mean = sketch(part.solved.residual).shape[1], n_entries + 2
        whole = products.view(count, len(products) // count, count, -1).diagonal(dim1=0, dim2=2).sum(dim=-1)
        whole[mean, mean] *= self.n_responses / count
        return whole
