"""Terms are global, so a local predictor leaves their coefficients to all of the rows."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from sparsegp._data.devices import elements_per_chunk
from sparsegp._data.partition import chunk_blocks, partition
from sparsegp._posterior.process import LeftOut, Measurable, Posterior, Process, whiten

_BLOCK_ROWS = 400
# The least certain combinations of coefficients, whose doubt the local predictor carries. More cost time.
_DOUBTFUL_COMBINATIONS = 48


class PooledPosterior:
    """Fits the coefficients by generalised least squares over blocks. A local predictor does the rest."""

    def __init__(
        self, process: Process, Z: Tensor, y: Tensor, make: Callable[[Process, Tensor, Tensor], Posterior]
    ) -> None:
        assert process.features is not None
        self._features = features = process.features
        kernel, count = process.with_features(None), features(Z[:1]).shape[-1]
        gram = Z.new_zeros(count + 1, count + 1)
        for rows in chunk_blocks(partition(process.position(Z), max(1, len(Z) // _BLOCK_ROWS)).blocks):
            both = torch.cat([features(Z[rows]), y[rows, None] - process.mean], dim=-1)
            whitened = whiten(kernel.factor(Z[rows]), both).flatten(0, 1)
            gram += whitened.mT @ whitened
        precisions, axes = torch.linalg.eigh(gram[:count, :count])
        variances = 1 / (1 + precisions.clamp_min(0))
        self._Z, self._leverage = Z, (1 - variances).sum() / len(Z)
        self._coefficients = axes @ (variances * (axes.mT @ gram[:count, count]))
        # By the variance that each combination leaves in the fit itself.
        sizes = (features(Z[:: max(1, len(Z) // 2000)]) @ axes).square().mean(dim=0)
        root = (axes * variances.sqrt())[:, (variances * sizes).argsort(descending=True, stable=True)]
        # The other combinations can still be in doubt at an odd query, so their variance is added as it is.
        self._root, self._other_root = root.tensor_split([_DOUBTFUL_COMBINATIONS], dim=1)
        self._local = make(process.with_features(self._doubts), Z, y - self._predict_terms(Z, False)[0])

    def predict(self, queries: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self._local.predict(queries, with_variance)
        term_mean, term_variance = self._predict_terms(queries, with_variance)
        return mean + term_mean, variance + term_variance if with_variance else variance

    def covariance(self, queries: Tensor) -> Tensor:
        other = self._features(queries) @ self._other_root
        return self._local.covariance(queries).addmm_(other, other.mT)

    def leave_out(self) -> LeftOut:
        """Each row still has its say in the coefficients, which their mean leverage makes up for."""
        rows, errors, variances = cast(Measurable, self._local).leave_out()
        return LeftOut(
            rows, errors / (1 - self._leverage), variances + self._predict_terms(self._Z[rows], True)[1]
        )

    def _doubts(self, points: Tensor) -> Tensor:
        return self._features(points) @ self._root

    def _predict_terms(self, points: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        """The mean of the terms, and the part of their variance that the local predictor does not carry."""
        root = self._other_root if with_variance else self._other_root[:, :0]
        means, variances = [], []
        for part in points.split(max(1, elements_per_chunk(points.device) // len(self._coefficients))):
            features = self._features(part)
            means.append(features @ self._coefficients)
            variances.append((features @ root).square().sum(dim=-1))
        return torch.cat(means), torch.cat(variances)
