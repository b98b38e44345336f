"""How well the predictor does on training rows, each held out in turn."""

from typing import cast

import torch
from torch import Tensor

from sparsegp._model.average import Average
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise
from sparsegp._posterior import posterior
from sparsegp._posterior.process import Embedding, LeftOut, Measurable


def hold_out(
    average: Average,
    X: Tensor,
    marginals: Marginals,
    noise: Noise,
    observations: tuple[Tensor, Tensor],
    aside: Tensor | None = None,
    share: float = 1.0,
) -> LeftOut:
    """The errors of the default predictor, on all rows or on a fair sample. Rows ``aside`` predict no others.

    ``marginals`` are those of the average's inputs, and ``share`` is as for `count_neighbours`.
    """
    inputs, (y, keys) = average.inputs, observations
    own = Average(
        average.winner.renumber(inputs), average.broad and average.broad.renumber(inputs), average.weight
    )
    embedding = Embedding(own, marginals, noise)
    points, aside = (
        embedding.points(X[:, list(inputs)], keys),
        torch.zeros_like(y).bool() if aside is None else aside,
    )
    kept, others = (~aside).nonzero()[:, 0], aside.nonzero()[:, 0]
    predictor = posterior("auto", embedding.process, points[kept], y[kept], share=share)
    rows, errors, variances = cast(Measurable, predictor).leave_out()
    others = others[:: round(len(kept) / len(rows))]
    mean, variance = predictor.predict(points[others], with_variance=True)
    variance = variance.clamp_min(0) + embedding.process.noise(points[others])
    return LeftOut(
        torch.cat([kept[rows], others]),
        torch.cat([errors, y[others] - mean]),
        torch.cat([variances, variance]),
    )
